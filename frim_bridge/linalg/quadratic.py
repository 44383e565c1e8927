"""A log-likelihood that is quadratic in the scores, and the normal posterior that it gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.linalg import elimination
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.packed import fewest_rows, scatter_by_pattern
from frim_bridge.model.families import NOISE_SD
from frim_bridge.model.scales import LogScales


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The sum over visits of (2 b'u - u'A u - squares) / (2 noise variance), where u has the scores in its curve.

    gram: (patterns, components, components), the A's. Visits observed alike share a `pattern`.
    linear: (visits, components), the b's.
    weight: (subjects,), how many subjects each stands for in determinants; 1 unless compressed.
    observations: how many there are, if the noise variance is unknown; else 0, and that variance is 1.
    """

    layout: Layout
    gram: FloatArray
    pattern: IntArray
    linear: FloatArray
    weight: FloatArray
    squares: float = 0.0
    observations: float = 0

    @property
    def parameters(self) -> tuple[str, ...]:
        """The family's parameters that it leaves unknown."""
        return (NOISE_SD,) if self.observations else ()

    @cached_property
    def flat_linear(self) -> FloatArray:
        return self.layout.collect(self.linear)

    @cached_property
    def units(self) -> FloatArray:
        """(components,): how many scores of each component are stood for."""
        return self.layout.weighted_units(self.weight)


class Normal:
    """The posterior of the scores given the log SD of each component, and that of the noise."""

    def __init__(self, quadratic: Quadratic, log_sd: FloatArray, log_noise_sd: FloatArray | float = 0.0) -> None:
        if len(log_sd) != quadratic.gram.shape[1]:
            raise ValueError(f"There are {quadratic.gram.shape[1]} components, but {len(log_sd)} SDs.")
        self.quadratic, self.log_sd, self.log_noise_sd = quadratic, log_sd, float(log_noise_sd)
        layout = quadratic.layout
        self.prior = np.exp(-2 * log_sd)
        self.precision = float(np.exp(-2 * self.log_noise_sd))
        split = sum(layout.components[:-1])
        groups = np.zeros((len(layout.nodes) - len(quadratic.pattern), split, split))
        self.factor = elimination.Factor(
            np.empty_like(quadratic.gram), groups, quadratic.pattern, layout.nodes, layout.first_nodes
        )
        self._shrinkage = elimination.factorize(
            quadratic.gram, quadratic.weight, self.prior, self.precision, self.factor
        )
        #: The posterior mean in standardised coordinates, in which the posterior covariance is the identity.
        self.center = self._apply(elimination.WHITEN, self.precision * quadratic.flat_linear)

    def _apply(self, operation: int, flat: FloatArray) -> FloatArray:
        elimination.for_each_subject(
            operation, self.factor, self.quadratic.layout.offsets, flat, np.empty(len(self.prior))
        )
        return flat

    def whiten(self, gradient: FloatArray) -> FloatArray:
        """From a gradient in the flat scores to that in standardised coordinates."""
        return self._apply(elimination.WHITEN, gradient.copy())

    def color(self, standard: FloatArray) -> FloatArray:
        """From a change in standardised coordinates to that in the flat scores."""
        return self._apply(elimination.COLOR, standard.copy())

    def solved(self, gradients: FloatArray) -> FloatArray:
        """The covariance times each row of (n, scores) `gradients`."""
        rows = np.array(gradients, order="C")
        elimination.solve_rows(self.factor, self.quadratic.layout.offsets, rows, np.empty(len(self.prior)))
        return rows

    def scores(self, standard: FloatArray | float = 0.0) -> FloatArray:
        """The flat scores that lie `standard` from the mean: a draw, if that is standard normal."""
        return self._apply(elimination.COLOR, self.center + standard)

    def standardize(self, scores: FloatArray) -> FloatArray:
        """The inverse of `scores`."""
        return self._apply(elimination.STANDARDIZE, scores.copy()) - self.center

    def mean(self) -> FloatArray:
        """(visits, components): the mean of the scores in each visit's curve."""
        return self.scores().take(self.quadratic.layout.index)

    def covariance(self, total: FloatArray | None = None) -> FloatArray:
        """(visits, components, components): their covariance, added to `total` if that is given."""
        if total is None:
            total = np.zeros((len(self.quadratic.pattern), *self.quadratic.gram.shape[1:]))
        elimination.add_covariances(self.factor, total)
        return total

    @property
    def log_volume(self) -> float:
        """log(posterior SD / prior SD), summed over all scores."""
        return self._shrinkage

    def _unexplained(self) -> float:
        return self.precision * self.quadratic.squares - float(self.center @ self.center)

    def log_marginal(self) -> float:
        """The log-likelihood with the scores integrated out, up to a constant."""
        return self._shrinkage - self._unexplained() / 2 - self.quadratic.observations * self.log_noise_sd

    def marginal_gradient(self) -> LogScales:
        """The gradient of `log_marginal` in each log SD: the expected squares in its unit, less their number."""
        quadratic, layout = self.quadratic, self.quadratic.layout
        variances = np.einsum("vkk->vk", self.covariance()) * quadratic.weight[layout.subject, None]
        squares = self.scores() ** 2
        squares[layout.index] += variances
        gradient = np.bincount(layout.component, squares) * self.prior - quadratic.units
        if not quadratic.observations:
            return LogScales(gradient)
        return LogScales(gradient, {NOISE_SD: self._unexplained() - gradient.sum() - quadratic.observations})


def compress(quadratic: Quadratic) -> Quadratic:
    """An equivalent `Quadratic` for `log_marginal`, whose size does not grow with the complete visits.

    Rotating independent, identically distributed scores changes nothing. A subject's c visits of one pattern become
    their sum and c - 1 contrasts, which do not involve the subject's scores. Then a few rows stand for the contrasts
    of a pattern, and a few for all the subjects who have one row of the same kind. That needs just two levels.
    """
    layout, (patterns, size) = quadratic.layout, quadratic.gram.shape[:2]
    cells, cell, counts = np.unique(layout.subject * patterns + quadratic.pattern, False, True, True)
    if layout.middle or len(layout.components) != 2 or counts.max() < 2:
        return quadratic
    split, (owner, pattern), repeated = layout.components[0], np.divmod(cells, patterns), counts[cell] > 1
    sums = np.zeros((len(cells), size))
    np.add.at(sums, cell, quadratic.linear)
    contrasts = (quadratic.linear - (sums / counts[:, None])[cell])[repeated]
    contrasts[:, :split] = 0
    sums[:, split:] /= np.sqrt(counts)[:, None]

    # A row's kind is its pattern and how many visits it sums, which is 0 for a contrast.
    kinds, kind = np.unique(np.r_[counts * patterns + pattern, quadratic.pattern[repeated]], return_inverse=True)
    summed, of_pattern = np.divmod(kinds, patterns)
    scales = np.where(np.arange(size) < split, np.sqrt(summed)[:, None], 1)
    gram, rows = quadratic.gram[of_pattern] * scales[:, :, None] * scales[:, None, :], np.vstack([sums, contrasts])
    is_alone = np.r_[np.bincount(owner)[owner] == 1, np.ones(len(contrasts), bool)]
    stands_for = np.bincount(kind, np.r_[is_alone[: len(cells)], 1 - 1 / counts[cell][repeated]])
    alone, linear = fewest_rows(
        kind[is_alone], rows[is_alone], scatter_by_pattern(kind[is_alone], rows[is_alone], len(kinds))
    )
    # Contrasts span only the visit's components, so most of their rows are 0. One row of each kind counts determinants.
    kept = linear.any(axis=1) | np.isin(np.arange(len(alone)), np.unique(alone, return_index=True)[1])
    alone, linear = alone[kept], linear[kept]
    sizes = np.unique(owner[~is_alone[: len(cells)]], return_counts=True)[1]
    return Quadratic(
        Layout(np.cumsum(np.r_[0, sizes, np.ones(len(alone), int)]), layout.components),
        gram,
        np.r_[kind[~is_alone], alone],
        np.vstack([rows[~is_alone], linear]),
        np.r_[np.ones(len(sizes)), stands_for[alone] / np.bincount(alone)[alone]],
        quadratic.squares,
        quadratic.observations,
    )
