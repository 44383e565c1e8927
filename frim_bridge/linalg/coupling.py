"""The posterior of two sets of scores that are correlated within each group, from each set's own posterior.

With the scores in units of their SDs, the prior covariance of one visit's is [[I, C], [C', I]] = R R', where C is 0
between different levels. The scores are R w for independent standard normal w. Since R keeps to the levels, w has a
`Normal` like any other. Its components are those of both sets, a level at a time.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.linalg.quadratic import Normal, Quadratic


class Pair:
    """The evidence of two `normals` with the same groups, side by side. Each has its `columns` of the components."""

    def __init__(self, normals: tuple[Normal, Normal]) -> None:
        self.layouts = [normal.quadratic.layout for normal in normals]
        counts = np.array([layout.components for layout in self.layouts])
        self.layout = replace(self.layouts[0], components=tuple(counts.sum(axis=0).tolist()))
        side = np.repeat(np.tile([0, 1], counts.shape[1]), counts.T.ravel())
        self.columns: list[IntArray] = [np.flatnonzero(side == own) for own in (0, 1)]
        visits, size = self.layout.index.shape
        self.sd, self.gram, self.linear = np.empty(size), np.zeros((visits, size, size)), np.empty((visits, size))
        for normal, own in zip(normals, self.columns, strict=True):
            quadratic, sd = normal.quadratic, np.exp(normal.log_sd)
            self.gram[:, own[:, None], own] = normal.precision * np.outer(sd, sd) * quadratic.gram[quadratic.pattern]
            self.sd[own], self.linear[:, own] = sd, normal.precision * sd * quadratic.linear

    def given(self, correlation: FloatArray) -> tuple[Normal, FloatArray]:
        """The posterior of w, and R, for this C."""
        prior = np.eye(len(self.sd))
        prior[np.ix_(*self.columns)] = correlation
        root = np.linalg.cholesky(prior + prior.T - np.eye(len(prior)))
        visits, subjects = np.arange(len(self.gram)), np.ones(len(self.layout.starts) - 1)
        quadratic = Quadratic(self.layout, root.T @ self.gram @ root, visits, self.linear @ root, subjects)
        return Normal(quadratic, np.zeros(len(root))), root

    def joined(self, by_visit: list[FloatArray]) -> FloatArray:
        """The flat vector, in units of the SDs, of each set's (visits, components) scores."""
        flat = np.empty(self.layout.size)
        for scores, own in zip(by_visit, self.columns, strict=True):
            flat[self.layout.index[:, own]] = scores / self.sd[own]
        return flat


class Coupling:
    """The affine map that takes the normal posterior of independent sets to that of correlated ones.

    Applied to exact draws of each set, it keeps what they have of the SDs' uncertainty and of skewness.
    """

    def __init__(self, pair: Pair, correlation: FloatArray) -> None:
        self.pair, self.apart = pair, pair.given(np.zeros_like(correlation))[0]
        self.together, root = pair.given(correlation)
        self.to_scores = pair.sd[:, None] * root

    def move(self, by_visit: list[FloatArray]) -> list[FloatArray]:
        """Map each set's (visits, components) scores."""
        moved = self.together.scores(self.apart.standardize(self.pair.joined(by_visit)))[self.pair.layout.index]
        return [moved @ self.to_scores[own].T for own in self.pair.columns]

    def move_draws(self, draws: list[DrawArray]) -> list[DrawArray]:
        """Map each set's (scores, draws)."""
        indices, out = [layout.index for layout in self.pair.layouts], [np.ascontiguousarray(own.T) for own in draws]
        for both in zip(*out, strict=True):
            moved = self.move([flat[index] for flat, index in zip(both, indices, strict=True)])
            for flat, index, scores in zip(both, indices, moved, strict=True):
                flat[index] = scores
        return [np.ascontiguousarray(own.T) for own in out]

    def move_covariances(self, covariances: list[FloatArray]) -> FloatArray:
        """The joint covariance of each visit's scores, from each set's own (visits, components, components)."""
        apart = np.zeros_like(self.pair.gram)
        for covariance, own in zip(covariances, self.pair.columns, strict=True):
            apart[:, own[:, None], own] = covariance / np.outer(self.pair.sd[own], self.pair.sd[own])
        return np.asarray(self._of_visits @ apart @ self._of_visits.mT)

    @cached_property
    def _of_visits(self) -> FloatArray:
        """The map's linear part for each visit. Both roots are triangular, from the subject inwards."""
        before, after = (np.linalg.cholesky(normal.covariance()) for normal in (self.apart, self.together))
        return np.asarray(self.to_scores @ after @ np.linalg.inv(before))
