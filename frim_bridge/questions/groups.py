"""The mean of a summary in the populations from which groups of subjects came.

The curves' posterior says what these subjects did, and nothing about others. So to each draw Student's argument is
added: the chance error of a group's mean is a random combination of its subjects' departures from that mean. A subject
has one multiplier in all its groups, which makes comparisons within subjects paired. For curves that are known exactly
this is the t interval of the subjects' means, with Welch's degrees of freedom between groups of different subjects.
In a survey the means are weighted, and the multipliers and the degrees of freedom follow the design.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.population.variance.sample import Sample
from frim_bridge.questions.coefficient_bands import satterthwaite


@dataclass(eq=False)
class GroupSums:
    """Sums over a group's subjects of their (n, draws) `values`, of their (draws,) `multipliers`, and of the products.

    `squares` is the sum of the values' squares, averaged over n. Values are relative to the first one, the `origin`.
    All but the `count` are weighted, and the weights add up to `weight`.
    """

    origin: FloatArray
    values: FloatArray
    squares: FloatArray
    multipliers: FloatArray
    products: FloatArray
    weight: float
    count: int = 1

    @classmethod
    def of(cls, values: FloatArray, multipliers: FloatArray, weight: float) -> "GroupSums":
        return cls(
            values, np.zeros_like(values), np.zeros_like(multipliers), multipliers, np.zeros_like(values), weight
        )

    def add(self, other: "GroupSums") -> None:
        offset = other.origin - self.origin
        self.squares = (
            self.squares + other.squares + np.mean(offset * (2 * other.values + other.weight * offset), axis=0)
        )
        self.values = self.values + other.values + other.weight * offset
        self.products = self.products + other.products + other.multipliers * offset
        self.weight += other.weight
        self.multipliers, self.count = self.multipliers + other.multipliers, self.count + other.count

    @property
    def mean(self) -> FloatArray:
        return self.origin + self.values / self.weight

    @property
    def error(self) -> FloatArray:
        """Normal, with the estimated covariance of the mean."""
        departures = self.products - self.multipliers * self.values / self.weight
        return np.asarray(departures / self.weight * np.sqrt(self.count / (self.count - 1)))

    @property
    def variance(self) -> float:
        """That of `error`, if the weights are equal."""
        scatter = self.squares - np.mean(self.values**2, axis=0) / self.weight
        return max(float(scatter.mean()) / (self.weight * (self.count - 1)), 1e-100)


def combination(
    groups: list[GroupSums],
    members: BoolArray,
    weights: FloatArray,
    finish: Callable[[FloatArray], FloatArray],
    rng: np.random.Generator,
    sample: Sample | None,
) -> tuple[float, FloatArray]:
    """The estimate and the draws of the groups' summaries times `weights`. `members` is (groups, subjects).

    `finish` takes a group's (n, draws) mean to its summary.
    """
    used = [(weights[number], groups[number]) for number in np.flatnonzero(weights)]
    degrees = np.array([group.count - 1 for _, group in used], dtype=float)
    if members[weights != 0].sum(axis=0).max() > 1:
        freedom = float(degrees.min())
    else:
        variances = np.array([weight**2 * group.variance for weight, group in used])
        freedom = float(satterthwaite(variances[:, None], degrees)[0])
    if sample is not None:
        freedom = min(freedom, *(sample.degrees_of(own) for own in members[weights != 0]))
    count = len(groups[0].multipliers)
    # Evenly spaced quantiles leave less Monte Carlo error in the tails than random ones.
    scale = np.sqrt(freedom / chdtri(freedom, (rng.permutation(count) + 0.5) / count))
    estimate = sum(weight * finish(group.mean).mean() for weight, group in used)
    # Each error goes in with either sign, so that an interval is not off centre by chance.
    signs = [
        sum(weight * finish(group.mean + sign * scale * group.error) for weight, group in used) for sign in (-1, 1)
    ]
    return float(estimate), np.concatenate(signs)
