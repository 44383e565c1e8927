"""The ranges, the typical variances and the profiles of the process, by penalised maximum likelihood."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import Bounds, minimize

from frim_bridge.arrays import FloatArray
from frim_bridge.linalg.correlated import Series
from frim_bridge.linalg.state_space import Filter
from frim_bridge.model.residuals import NOISE, PROCESSES, PROFILE_LIMIT, ResidualProcess
from frim_bridge.stages.remainder.visits import fisher_information
from frim_bridge.system.parallel import checkpoint

#: Which sources each free profile acts on: all of them, and then the noise and the rough part alone.
PROFILE_EFFECTS = np.array([[1.0, 1, 1], [0, 0, 1], [1, 0, 0]])
#: Close points tell a part's variance over its range to this power, and little else. So that ratio is searched.
RANGE_POWERS = np.array([1.0, 3, 0])
#: The least and the greatest strength of the profiles' penalty on their squared slope, over a domain of length 1.
STRENGTH_LIMITS = (1e-3, 1e4)


@dataclass(frozen=True, eq=False)
class Limits:
    """Bounds on the (2,) ranges and the (sources,) variances: (lowest, highest) in the first axis."""

    ranges: FloatArray
    variances: FloatArray


class ProcessFit:
    """The likelihood of `columns` as a function of one flat vector: log ranges, log intensities, and profiles.

    The profiles are held as coefficients of waves of mean 0 and mean square 1, in which their penalty is diagonal.
    `strengths` has the penalty's for each of `PROFILE_EFFECTS`.
    """

    def __init__(
        self, process: ResidualProcess, series: Series, columns: FloatArray, log_scales: FloatArray, has_noise: bool
    ) -> None:
        self.process, self.series, self.columns, self.scales = process, series, columns, np.exp(log_scales)
        self.free = np.array([1.0, 1.0, has_noise])
        self.effects = PROFILE_EFFECTS * self.free
        basis = process.basis
        slopes, waves = eigh(basis.integral(1), basis.integral(0))
        self.slopes, self.waves = slopes[1:], waves[:, 1:]
        self.splines = basis.rows(np.nan_to_num(series.anchors.ravel(), nan=basis.breaks[0]))
        self.tempering = 1 / process.volatility.design_effect(process.step)

    def pack(self, process: ResidualProcess) -> FloatArray:
        log_ranges = np.log(process.ranges)
        amplitudes = self.waves.T @ process.basis.integral(0) @ process.profiles @ np.linalg.pinv(self.effects)
        intensities = np.log(process.variances) - RANGE_POWERS * np.r_[log_ranges, 0]
        return np.concatenate([log_ranges, intensities, amplitudes.ravel()])

    def unpack(self, x: FloatArray) -> ResidualProcess:
        variances, profiles = np.exp(x[2:5] + RANGE_POWERS * np.r_[x[:2], 0]), self.waves @ self._amplitudes(x)
        return replace(self.process, ranges=np.exp(x[:2]), variances=variances, profiles=profiles @ self.effects)

    def _amplitudes(self, x: FloatArray) -> FloatArray:
        return x[5:].reshape(len(self.slopes), len(self.effects))

    def filter(self, process: ResidualProcess) -> Filter:
        profiles = (self.splines @ process.profiles).reshape(*self.series.anchors.shape, -1)
        return self.series.filter_at(process.ranges, process.variances_for(profiles), self.scales)

    def log_likelihood(self, x: FloatArray) -> float:
        return self.tempering * self.filter(self.unpack(x)).log_likelihood(self.columns)

    def objective(self, x: FloatArray, strengths: FloatArray) -> tuple[float, FloatArray]:
        """The penalised log-likelihood and its gradient, which is exact but for the two ranges."""
        checkpoint()
        process = self.unpack(x)
        kalman = self.filter(process)
        value, sources = self.tempering * kalman.log_likelihood(self.columns), kalman.sources(self.columns)
        by_point = self.tempering * (sources.squares - sources.degrees) / 2
        by_point = (by_point.sum(axis=0) if len(self.series.anchors) == 1 else by_point).reshape(-1, len(self.free))
        by_range = [(self.log_likelihood(x + step) - value) / 1e-5 for step in 1e-5 * np.eye(2, len(x))]
        penalty = self.slopes[:, None] * strengths * self._amplitudes(x)
        uncut = np.abs(self.splines @ process.profiles) < PROFILE_LIMIT
        by_amplitude = self.waves.T @ (self.splines.T @ (uncut * by_point)) @ self.effects.T - penalty
        gradient = np.r_[by_range, self.free * by_point.sum(axis=0), by_amplitude.ravel()]
        return value - float(np.vdot(penalty, self._amplitudes(x))) / 2, gradient

    def improve(self, strengths: FloatArray, limits: Limits, steps: int) -> tuple[ResidualProcess, FloatArray, float]:
        """Take up to `steps` of L-BFGS. Return the process, the next strengths, and the penalised log-likelihood."""
        kalman = self.filter(self.process)
        fisher = self.tempering * fisher_information(kalman, kalman.degrees().sum(axis=1)).sum(axis=0)
        # A wave of mean square 1 is about as well determined as a constant in the same sources.
        of_wave = np.einsum("ej,jk,ek->e", self.effects, fisher, self.effects)
        precision = of_wave + self.slopes[:, None] * strengths
        # A range is learnt from the stretches that are as long as it is.
        of_range = np.diag(fisher)[PROCESSES] * np.minimum(self.process.step / self.process.ranges * [1, 8], 1)
        errors = 1 / np.sqrt(np.r_[of_range + 4, np.diag(fisher) + 4, precision.ravel()])
        x, value = self._maximize(strengths, errors, limits, steps)
        # MacKay's update: a strength is the number of waves that the data determine, over their penalty.
        determined, penalty = np.sum(of_wave / precision, axis=0), self.slopes @ self._amplitudes(x) ** 2
        strengths = np.clip((determined + 1e-9) / (penalty + 1e-13), *STRENGTH_LIMITS)
        process = self.unpack(x)
        return replace(process, variances=np.clip(process.variances, *limits.variances)), strengths, value

    def _maximize(
        self, strengths: FloatArray, errors: FloatArray, limits: Limits, steps: int
    ) -> tuple[FloatArray, float]:
        """L-BFGS in units of rough standard `errors`, in which the problem is nearly round."""
        start = self.pack(self.process)

        def loss(z: FloatArray) -> tuple[float, FloatArray]:
            value, gradient = self.objective(start + errors * z, strengths)
            return -value, -gradient * errors

        low, high = (self._bounds(start, limits) - start) / errors
        best = minimize(
            loss,
            np.clip(np.zeros(len(start)), low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(low, high),
            options={"maxiter": steps, "maxfun": 2 * steps, "gtol": 0.2, "ftol": 0, "maxcor": 20},
        )
        return start + errors * best.x, -float(best.fun)

    def _bounds(self, start: FloatArray, limits: Limits) -> FloatArray:
        """The ranges' limits, and a trust region for the rest: the scores and the working data are held meanwhile."""
        bounds = start + np.array([[-1.0], [1.0]]) * np.r_[1.5, 1.5, 3 * self.free, np.full(len(start) - 5, 2)]
        bounds[:, :2] = np.clip(bounds[:, :2], *np.log(limits.ranges))
        bounds[0, 2 + NOISE] = min(max(bounds[0, 2 + NOISE], np.log(limits.variances[0, NOISE])), bounds[1, 2 + NOISE])
        return np.asarray(bounds)
