"""The posterior of the log SDs with the scores integrated out, and a proposal that nearly matches it."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.optimize import Bounds, minimize
from scipy.special import ndtr

from frim_bridge.arrays import FloatArray
from frim_bridge.choices import PriorName
from frim_bridge.linalg.marginal import log_marginals
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.scales import LogScales
from frim_bridge.system.parallel import checkpoint, in_threads

#: The mode is sought within this many factors of e of the priors' scale.
SEARCH_RANGE = 14.0
#: The proposal's map is piecewise linear between these standard normal values, and linear beyond them.
NODES = np.linspace(-4, 4, 65)

#: Work that yields rows of log SDs, is sent their log densities, and in the end gives its result.
Walk = Generator[FloatArray, FloatArray, FloatArray]


@dataclass(frozen=True)
class Prior:
    """The prior of each log SD: half-Cauchy on (unit / SD)^2, or half-normal on SD / unit."""

    kind: PriorName
    unit: float

    def log_density(self, log_sd: FloatArray) -> FloatArray:
        x = log_sd - np.log(self.unit)
        return np.asarray(-np.logaddexp(2 * x, -2 * x) if self.kind == "half-cauchy" else x - np.exp(2 * x) / 2)

    def slope(self, log_sd: FloatArray) -> FloatArray:
        x = log_sd - np.log(self.unit)
        return np.asarray(-2 * np.tanh(2 * x) if self.kind == "half-cauchy" else 1 - np.exp(2 * x))


@dataclass(frozen=True, eq=False)
class SdPosterior:
    """The log posterior density of the log SDs under a quadratic likelihood, as a function of their flat vector."""

    quadratic: Quadratic
    prior: Prior

    def _normal(self, log_sd: FloatArray) -> Normal:
        scales = LogScales.from_flat(log_sd, self.quadratic.parameters)
        return Normal(self.quadratic, scales.components, scales.noise)

    def walk(self, walks: Sequence[Walk]) -> FloatArray:
        """The results of several `walks`. They go in step, since a few densities cost little more than one."""
        waiting, results = {own: next(own) for own in walks}, {}
        while waiting:
            checkpoint()
            points, ends = np.vstack(list(waiting.values())), np.cumsum([len(own) for own in waiting.values()])
            scales = LogScales.from_flat(points, self.quadratic.parameters)
            densities = log_marginals(self.quadratic, scales.components, scales.noise)
            densities += self.prior.log_density(points).sum(axis=1)
            for (own, rows), end in zip(list(waiting.items()), ends, strict=True):
                try:
                    waiting[own] = own.send(densities[end - len(rows) : end])
                except StopIteration as ended:
                    results[own] = ended.value
                    del waiting[own]
        return np.array([results[own] for own in walks])

    def with_gradient(self, log_sd: FloatArray) -> tuple[float, FloatArray]:
        checkpoint()
        normal = self._normal(log_sd)
        value = normal.log_marginal() + float(self.prior.log_density(log_sd).sum())
        return value, normal.marginal_gradient().flat() + self.prior.slope(log_sd)

    def _precise_sd(self) -> FloatArray:
        """The posterior SDs if the scores were known."""
        observations = np.asarray(float(self.quadratic.observations))
        counts = LogScales(self.quadratic.units, dict.fromkeys(self.quadratic.parameters, observations)).flat()
        return np.asarray(1 / np.sqrt(2 * counts))

    def mode(self, start: FloatArray) -> FloatArray:
        scale, middle = self._precise_sd(), np.log(self.prior.unit)
        start = np.clip(start, middle - SEARCH_RANGE, middle + SEARCH_RANGE)

        def objective(x: FloatArray) -> tuple[float, FloatArray]:
            value, gradient = self.with_gradient(start + scale * x)
            return -value, -gradient * scale

        bounds = (middle + np.array([-SEARCH_RANGE, SEARCH_RANGE]) - start[:, None]) / scale[:, None]
        best = minimize(
            objective,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*bounds.T),
            options={"ftol": 0, "gtol": 1e-3, "maxiter": 200, "maxcor": 30},
        )
        return np.asarray(start + scale * best.x)

    def axes(self, mode: FloatArray) -> FloatArray:
        """The symmetric square root of the Laplace covariance, whose columns lie near the coordinate axes."""
        step, gradient = 1e-3, self.with_gradient(mode)[1]
        hessian = gradient - np.array(
            [own[1] for own in in_threads(self.with_gradient, mode + step * np.eye(len(mode)))]
        )
        curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / (2 * step))
        return np.asarray(vectors / np.sqrt(np.maximum(curvatures, 0.5)) @ vectors.T)


class Transport:
    """A map from standard normal z to log SDs that follows the density's skew along each Laplace axis.

    Samplers use it for proposals only, so its errors cost efficiency and never accuracy.
    """

    def __init__(self, marginal: SdPosterior, start: FloatArray) -> None:
        self.mode = marginal.mode(start)
        self.axes = marginal.axes(self.mode)
        self._inverse_axes = np.linalg.inv(self.axes)
        self._table = marginal.walk([_quantiles(self.mode, axis) for axis in self.axes])
        self._slopes = np.diff(self._table) / (NODES[1] - NODES[0])
        self._rows = np.arange(len(self.mode))

    def forward(self, z: FloatArray) -> tuple[FloatArray, Any]:
        """The log SDs at z or at each of its rows, and the log of the map's Jacobian up to a constant."""
        piece = NODES[1:-1].searchsorted(z)
        slopes = self._slopes[self._rows, piece]
        along = self._table[self._rows, piece] + slopes * (z - NODES[piece])
        return self.mode + along @ self.axes, np.log(slopes).sum(axis=-1)

    def inverse(self, log_sd: FloatArray) -> FloatArray:
        along = (log_sd - self.mode) @ self._inverse_axes
        piece = np.sum(self._table[:, 1:-1] < along[:, None], axis=1)
        return np.asarray(NODES[piece] + (along - self._table[self._rows, piece]) / self._slopes[self._rows, piece])


def _quantiles(mode: FloatArray, axis: FloatArray) -> Walk:
    """The quantiles, at `NODES`, of the density along one line through the mode."""
    (peak,) = yield mode[None]
    roots = {0.0: 0.0}
    for direction in (-1.0, 1.0):
        distance, root, step = 0.0, 0.0, 1.5
        for _ in range(12):
            distance += step
            drop = np.nan_to_num(peak - (yield (mode + direction * distance * axis)[None])[0], nan=50)
            # The signed root of the fall is linear for a normal density, and so interpolates well.
            rise = max(np.sqrt(2 * np.clip(drop, 0, 50)) - root, 0.05)
            root += rise
            roots[direction * distance] = direction * root
            step *= np.clip(1.5 / rise, 0.5, 1.5)
            if root > 4.3:
                break
    points = np.array(sorted(roots))
    fine = np.linspace(points[0], points[-1], 2000)
    density = np.exp(-(PchipInterpolator(points, [roots[point] for point in points])(fine) ** 2) / 2)
    cumulative = CubicSpline(fine, density).antiderivative()(fine)
    return np.asarray(np.interp(ndtr(NODES), cumulative / cumulative[-1], fine))


class Proposal:
    """Crank-Nicolson steps in z, which leave N(`center`, I) unchanged. At `step` 1 they are independent draws."""

    def __init__(self, size: int, target_acceptance: float) -> None:
        self.center = np.zeros(size)
        self.step = 1.0
        self.target_acceptance = target_acceptance
        self._seen = 0

    def propose(self, z: FloatArray, rng: np.random.Generator) -> tuple[FloatArray, float]:
        """A new z, and the log of the Hastings ratio."""
        old = z - self.center
        new = np.sqrt(1 - self.step**2) * old + self.step * rng.standard_normal(len(z))
        return self.center + new, float(new @ new - old @ old) / 2

    def adapt(self, acceptance: float) -> None:
        self._seen += 1
        self.step = min(self.step * float(np.exp((acceptance - self.target_acceptance) / np.sqrt(self._seen))), 1.0)

    def repeats(self, acceptance: float, autocorrelation: float, most: int) -> int:
        """How many steps bring the autocorrelation of z down to `autocorrelation`."""
        kept = 1 - acceptance * (1 - np.sqrt(1 - self.step**2))
        return int(np.clip(np.ceil(np.log(autocorrelation) / np.log(np.clip(kept, 1e-6, 1 - 1e-6))), 1, most))


def acceptance_probability(log_ratio: float) -> float:
    """min(1, exp(log_ratio)), and 0 where the density could not be computed."""
    return float(np.exp(min(log_ratio, 0.0))) if np.isfinite(log_ratio) else 0.0
