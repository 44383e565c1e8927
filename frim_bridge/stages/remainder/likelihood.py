"""The likelihood of the residual process, with the scores of the visits' own components integrated out.

Components and a remainder can stand in for each other. With the scores held, each would keep what it has.
"""

from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.kernels.jit import kernel
from frim_bridge.linalg.state_space import Columns, Filter


@dataclass(frozen=True, eq=False)
class VisitLikelihood:
    """each: (visits,), the log-likelihood. scores: (columns, components, visits), in units of their SDs.

    Those are a root of the scores' posterior covariance, and then minus their mean given each series of the data.
    """

    each: FloatArray
    scores: FloatArray

    @classmethod
    def of(cls, kalman: Filter, functions: FloatArray, data: FloatArray) -> "VisitLikelihood":
        """The components' `functions` are for scores of variance 1. The squares of the series of `data` add up."""
        (products, determinant), count = kalman.products(functions, data), functions.shape[2]
        products[range(count), range(count)] += 1
        scores, pivots = _orthogonalize(products, count), np.einsum("kkv->kv", products)
        scores[:count] /= np.sqrt(pivots[:count, None])
        return cls((determinant - pivots[count:].sum(axis=0) - np.log(pivots[:count]).sum(axis=0)) / 2, scores)

    def residuals(self, functions: FloatArray, data: FloatArray) -> Columns:
        """Series whose squares add up to the posterior expectation of the residuals'. They give the gradient."""
        return Columns(functions, np.roll(self.scores, data.shape[2], axis=0).T, data)

    def slopes(self) -> FloatArray:
        """(visits, components): those of the log-likelihood in the log of each component's variance."""
        return np.asarray((np.einsum("nkv,nkv->vk", self.scores, self.scores) - 1) / 2)


@kernel
def _orthogonalize(products: FloatArray, count: int) -> FloatArray:
    """Take from each column its regression on the earlier ones among the first `count`, by their `products`.

    Give the weight that each then has on those. The diagonal of `products` is left with their sums of squares.
    """
    size, _, visits = products.shape
    weights, slope = np.zeros((size, count, visits)), np.empty(visits)
    for j in range(count):
        for v in range(visits):
            weights[j, j, v] = 1.0
        for k in range(j + 1, size):
            for v in range(visits):
                slope[v] = products[k, j, v] / products[j, j, v]
            for m in range(j + 1):
                for v in range(visits):
                    weights[k, m, v] -= slope[v] * weights[j, m, v]
            for m in range(j + 1, k + 1):
                for v in range(visits):
                    products[k, m, v] -= slope[v] * products[m, j, v]
    return weights
