"""A hurdle model's outcome as a whole: its mean, and new observations, from joint draws of the two parts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.curves.both_parts import BothParts
from frim_bridge.curves.posterior import RequestedCurves
from frim_bridge.curves.quantiles import count_limits, limits
from frim_bridge.curves.remainder_curves import requested_curves
from frim_bridge.curves.request import Request
from frim_bridge.model.families import Hurdle
from frim_bridge.model.residuals import NOISE
from frim_bridge.system.numerics import require_finite


class _Drawn(NamedTuple):
    """One curve's (real points, draws) of both linear predictors, and the variance of a lognormal amount's noise."""

    number: int
    real: slice | BoolArray
    presence: FloatArray
    amount: FloatArray
    noise: FloatArray
    rng: np.random.Generator


class CombinedCurves:
    """Each visit's curve on the `request`'s scale, which is not the link's."""

    def __init__(self, both: BothParts, hurdle: Hurdle, request: Request) -> None:
        assert request.scale != "link", "Ask for one of the parts."
        self.request, self.hurdle = request, replace(hurdle, amount=both.blocks[1].model.family)
        self.presence, self.amount = (
            requested_curves(both.side(side), replace(request, scale="link")) for side in (0, 1)
        )
        self.shape = len(self.presence.rows), self.presence.points.shape[-1]

    def _drawn(self) -> Iterator[_Drawn]:
        noise = np.broadcast_to(_noise_variances(self.amount), self.shape)
        for (number, presence, _), (_, amount, rng) in zip(self.presence.each(), self.amount.each(), strict=True):
            real = self.presence.real_points(number)
            yield _Drawn(number, real, presence, amount, noise[number, real, None], rng)

    def each(self) -> Iterator[tuple[int, slice | BoolArray, FloatArray]]:
        """Each curve's number, its real points, and its (real points, draws)."""
        for number, real, presence, amount, noise, rng in self._drawn():
            if self.request.scale == "observation":
                values = self.hurdle.sample(presence, amount, noise, rng)
            else:
                values = self.hurdle.moments(presence, amount, noise)[0]
            require_finite(values)
            yield number, real, values

    def summary(self) -> FloatArray:
        """(4, curves, points): the mean, the variance, and the lower and the upper limit."""
        out, prob, band = np.zeros((4, *self.shape)), self.request.prob, self.request.band
        for number, real, presence, amount, noise, rng in self._drawn():
            means, variances = self.hurdle.moments(presence, amount, noise)
            variance = means.var(axis=1)
            if self.request.scale == "observation":
                variance += variances.mean(axis=1)
                lower, upper = count_limits(self.hurdle.sample(presence, amount, noise, rng), prob, band)
                if self.hurdle.is_discrete:
                    lower, upper = np.ceil(lower), np.floor(upper)
            else:
                # The log of the mean is nearly normal, as a simultaneous band of so many SDs needs.
                logs = np.log(np.maximum(means, 1e-300)).astype(np.float32)
                lower, upper = np.exp(limits(logs, logs.mean(1, dtype=float), logs.std(1, dtype=float), prob, band))
            out[:, number, real] = means.mean(axis=1), variance, lower, upper
        return out


def _noise_variances(curves: RequestedCurves) -> FloatArray:
    """Their posterior means, which broadcast to (curves, points). A family without noise never uses them."""
    model, typical = curves.block.model, np.exp(2 * curves.block.scales.noise).mean()
    if model.remainder is None or not model.family.has_noise:
        return np.asarray(typical)
    scales = model.unrounded_log_scales[:, NOISE] + model.scale_posterior.covariance[:, NOISE, NOISE] / 2
    return np.asarray(
        typical * model.remainder.process.variances_at(curves.points)[..., NOISE] * np.exp(scales)[:, None]
    )
