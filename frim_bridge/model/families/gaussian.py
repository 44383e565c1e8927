"""Measurements with normal noise."""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.families.base import NOISE_SD, CanonicalFamily
from frim_bridge.model.families.links import Identity
from frim_bridge.model.families.neighbours import CROWDED, FEWEST_RUNS, Neighbours

#: Logs that are skewed further to the left than this are better taken for those of gamma values.
LEFT_SKEWED = -0.4


class Gaussian(CanonicalFamily):
    """p(y) = exp(-(y - mean)^2 / (2 noise_sd^2)) / sqrt(2 pi noise_sd^2), with mean = eta."""

    name = "gaussian"
    link = Identity()
    needs = "numbers"
    parameters = (NOISE_SD,)
    is_quadratic = True
    lme4_family = "gaussian"
    stan_code = 0

    def cumulant(self, eta: FloatArray) -> FloatArray:
        return np.square(eta) / 2

    def moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        return eta, np.ones_like(eta)

    def skew(self, eta: FloatArray) -> float:
        return 0.0

    def sample(self, eta: FloatArray, noise_sd: FloatArray | float, rng: np.random.Generator) -> FloatArray:
        return eta + noise_sd * rng.standard_normal(eta.shape)

    def empirical(self, total: FloatArray, count: FloatArray) -> FloatArray:
        return total / count

    def objections(self, data: Neighbours) -> list[str]:
        y, found = data.values, []
        if len(y) >= FEWEST_RUNS and np.isin(y, (0, 1)).all():
            return ['The outcome is 0 or 1, which is far from normal: family="binomial" suits it.']
        for side, bound in (("below", y.min()), ("above", y.max())):
            if (tied := y == bound).mean() < CROWDED or tied.sum() < FEWEST_RUNS:
                continue
            if side == "above" or bound != 0:
                remedy = 'No family has censoring. To fit whether a value is at the bound, use family="binomial".'
            elif (y == np.floor(y)).all():
                remedy = 'Counts suit family="negbinomial", or with very many zeros "hurdle_negbinomial".'
            else:
                remedy = 'On the untransformed outcome, family="hurdle_gamma" or "hurdle_lognormal" suits that.'
            found.append(
                f"{tied.mean():.0%} of the values are exactly {bound:g}, and none is {side}. A Gaussian fit will "
                f"predict values {side} it. {remedy}"
            )
        return found


class LogOfPositive(Gaussian):
    """The log of a lognormal outcome."""

    @property
    def is_on_log_scale(self) -> bool:
        return True

    def objections(self, data: Neighbours) -> list[str]:
        if (skewness := data.skewness()) > LEFT_SKEWED:
            return []
        return [
            f"The logs of the positive values are skewed to the left ({skewness:.1f}), so a lognormal fit will "
            'overstate their mean and their largest values: family="hurdle_gamma" suits.'
        ]
