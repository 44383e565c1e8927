"""Whether a term's curves are 0 everywhere, from the subjects' influence.

Three tests are joined by the harmonic mean of their p-values (Wilson 2019). A shift of the whole curve shows in its
average, any other broad effect in its mean square, and a brief one in the largest pointwise F.

A term with several curves has an ANOVA-type statistic (Brunner, Dette and Munk 1997): the sum of their squares over the
sum of their variances. It inverts no estimated covariance, which few subjects would make unstable.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from frim_bridge.arrays import FloatArray
from frim_bridge.population.estimates import with_unseen
from frim_bridge.population.influence import Influence
from frim_bridge.population.random_field import angles, chance_anywhere, excursions
from frim_bridge.questions.curve_test import mean_square_test
from frim_bridge.questions.hypotheses import Hypothesis

TINY = 1e-300


@dataclass(frozen=True, eq=False)
class RobustTerm:
    """mean: (curves, points). errors: the (curves, points, rank) root of their covariance.

    degrees, tail_degrees: (points,), for one curve, by the two rules of `InfluenceCovariance`.
    """

    mean: FloatArray
    errors: FloatArray
    degrees: FloatArray
    tail_degrees: FloatArray

    @classmethod
    def of(cls, influence: Influence, hypothesis: Hypothesis, points: FloatArray) -> "RobustTerm":
        """The rows are made independent under the working covariance, which undoes their coding."""
        influence, (rows, emphasis) = influence.unpenalised, hypothesis
        rows = emphasis[:, None] * np.linalg.solve(
            np.linalg.cholesky(rows @ influence.working_covariance @ rows.T), rows
        )
        parts = [np.array(own) for own in zip(*(influence.errors(row[None], points) for row in rows), strict=True)]
        seen, unseen = (np.maximum(np.sum(own**2, axis=(0, 2)), TINY) for own in parts)
        degrees = (
            influence.degrees(rows[:, None], points, tail) / _box_degrees(np.diag(emphasis**2))
            for tail in (False, True)
        )
        return cls(
            rows @ influence.estimate.at(points).T,
            np.dstack(parts),
            *(with_unseen(own, seen, unseen, influence.freedom.most) for own in degrees),
        )

    @property
    def variances(self) -> FloatArray:
        """(points,), summed over the curves."""
        return np.asarray(np.maximum(np.sum(self.errors**2, axis=(0, 2)), TINY))

    @property
    def f(self) -> FloatArray:
        """The statistic at each point."""
        return np.asarray(np.sum(self.mean**2, axis=0) / self.variances)

    def test(self, weights: FloatArray) -> tuple[float, float]:
        """A weighted mean of the pointwise F, and the p-value. The points count by their `weights`."""
        errors, degrees = self.errors, float(1 / (weights @ (1 / self.degrees)))
        curves = _box_degrees(np.einsum("asr,s,bsr->ab", errors, weights / self.variances, errors, optimize=True))
        covariance = np.tensordot(errors, errors, ((0, 2), (0, 2))) / len(errors)
        statistic, broad = mean_square_test(self.mean, curves, covariance, max(curves * degrees, 1), weights)
        return statistic, _joined([self._average_test(weights, degrees), broad, self._largest_test(curves)])

    def _average_test(self, weights: FloatArray, degrees: float) -> float:
        errors = weights @ self.errors
        curves, f = _box_degrees(errors @ errors.T), np.sum((self.mean @ weights) ** 2) / np.sum(errors**2)
        return float(fdtrc(curves, max(curves * degrees, 1), f))

    def _largest_test(self, curves: float) -> float:
        """For one curve, it rejects just when the simultaneous band excludes 0."""
        degrees = np.maximum(curves * self.tail_degrees, 1)
        least = max(float(fdtrc(curves, degrees, self.f).min()), TINY)
        return chance_anywhere(excursions(least, curves, degrees, angles(np.hstack(list(self.errors)))))


def _box_degrees(covariance: FloatArray) -> float:
    """How many independent curves of equal variance those with this `covariance` are worth (Box 1954)."""
    return float(np.sum((covariance / np.trace(covariance)) ** 2) ** -1)


def _joined(p_values: list[float]) -> float:
    """A harmonic mean is a little too small. For two independent tests the factor mends that, to second order."""
    h = float(1 / np.mean(1 / np.maximum(p_values, TINY)))
    return float(h * (1 - h * np.log(h)))
