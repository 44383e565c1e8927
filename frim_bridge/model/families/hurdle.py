"""Outcomes with two parts: whether there is any, and if so how much."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.model.families.base import Family, Outcome
from frim_bridge.model.families.binomial import Binomial
from frim_bridge.model.families.links import LARGEST_LOG_MEAN, Log
from frim_bridge.model.families.poisson import Counts

PartName = Literal["presence", "amount"]
PARTS: tuple[PartName, PartName] = ("presence", "amount")


@dataclass(frozen=True)
class Hurdle(Outcome):
    """p(0) = 1 - chance, and p(y) = chance x the `amount`'s density for y > 0. logit(chance) is the presence's eta.

    With `on_log_scale` the amount's family is that of log(y). `without_zeros` names what to use if there is no zero.
    """

    name: str
    amount: Family
    without_zeros: str
    on_log_scale: bool = False

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return self.amount.is_discrete

    @property
    def needs(self) -> str:  # type: ignore[override]
        return Counts.needs if self.is_discrete else "numbers from 0 up"

    def family(self, part: PartName) -> Family:
        return self.amount if part == PARTS[1] else Binomial()

    def values(self, part: PartName, y: FloatArray) -> FloatArray:
        """The outcome of one part. A zero says nothing about the amount, which is then missing."""
        if part == PARTS[0]:
            return np.asarray(np.sign(y))
        positive = np.where(y > 0, y, np.nan)
        return np.log(positive) if self.on_log_scale else positive

    def label(self, part: PartName, response: str) -> str:
        """What `values` are called."""
        if part == PARTS[0]:
            return f"{response} > 0"
        return f"log({response}) if positive" if self.on_log_scale else f"{response} if positive"

    def moments(self, presence: FloatArray, amount: FloatArray, noise: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The outcome's mean and variance, from each part's eta. `noise` is the variance on a log scale."""
        chance = Binomial().mean(presence)
        if self.on_log_scale:
            mean = Log().inverse(amount + noise / 2)
            variance = mean**2 * np.expm1(np.minimum(noise, LARGEST_LOG_MEAN))
        else:
            mean, variance = self.amount.moments(amount)
        return chance * mean, chance * (variance + (1 - chance) * mean**2)

    def sample(
        self, presence: FloatArray, amount: FloatArray, noise: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Draw outcomes, for the arguments of `moments`."""
        y = Binomial().sample(presence, 1.0, rng)
        some = y > 0
        drawn = self.amount.sample(amount[some], np.broadcast_to(np.sqrt(noise), y.shape)[some], rng)
        y[some] = Log().inverse(drawn) if self.on_log_scale else drawn
        return y

    def invalid(self, y: FloatArray) -> dict[str, BoolArray]:
        return self.amount.invalid(y) if self.is_discrete else {"negative values": y < 0}
