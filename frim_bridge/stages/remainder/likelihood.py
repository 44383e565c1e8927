"""The likelihood of the residual process, with the scores of the visits' own components integrated out.

Components and a remainder can stand in for each other. With the scores held, each would keep what it has.
"""

from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.linalg.state_space import Filter


@dataclass(frozen=True, eq=False)
class VisitLikelihood:
    """each: (visits,), the log-likelihood. mean, root: (visits, components, n), of the standardised scores."""

    each: FloatArray
    mean: FloatArray
    root: FloatArray

    @classmethod
    def of(cls, kalman: Filter, columns: FloatArray, sds: FloatArray) -> "VisitLikelihood":
        """`columns` has the components' functions, and then series whose squares add up to those of the data."""
        whitened, count = kalman.whiten(columns), len(sds)
        scale = np.r_[sds, np.ones(columns.shape[2] - count)]
        products = whitened.mT @ whitened * np.outer(scale, scale)
        root = np.linalg.inv(np.linalg.cholesky(products[:, :count, :count] + np.eye(count))).mT
        explained = root.mT @ products[:, :count, count:]
        squares = np.einsum("vkk->v", products[:, count:, count:]) - np.einsum("vkn,vkn->v", explained, explained)
        determinant = np.log(np.where(kalman.weight > 0, kalman.precision, 1)).sum(axis=1)
        shrinkage = np.log(np.einsum("vkk->vk", root)).sum(axis=1)
        return cls((determinant - squares) / 2 + shrinkage, root @ explained, root)

    def residuals(self, columns: FloatArray, sds: FloatArray) -> FloatArray:
        """Series whose squares add up to the posterior expectation of the residuals'. They give the gradient."""
        found = columns[:, :, : len(sds)] @ (sds[:, None] * np.dstack([-self.mean, self.root]))
        found[:, :, : self.mean.shape[2]] += columns[:, :, len(sds) :]
        return np.asarray(found)

    def slopes(self) -> FloatArray:
        """(visits, components): those of the log-likelihood in the log of each component's variance."""
        return np.asarray((np.sum(self.mean**2, axis=2) + np.sum(self.root**2, axis=2) - 1) / 2)
