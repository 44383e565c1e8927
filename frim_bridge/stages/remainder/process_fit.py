"""The ranges, the typical variances and the profiles of the process: their posterior mode, and the doubt about it.

The mode is that of the variances' logs. So a source that the data do not call for is shrunk to a fraction of what they
cannot rule out, and not to 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.optimize import minimize

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.linalg.correlated import Series
from frim_bridge.linalg.state_space import DEGREES, SQUARES, Filter
from frim_bridge.model.population import Model
from frim_bridge.model.residuals import PROCESSES, PROFILE_LIMIT, SOURCES, VARIANCE_SHAPE, ResidualProcess
from frim_bridge.stages.remainder.likelihood import VisitLikelihood
from frim_bridge.stages.remainder.visits import fisher_information

#: Which sources each free profile acts on: all of them, and then the noise and the rough part alone.
PROFILE_EFFECTS = np.array([[1.0, 1, 1], [0, 0, 1], [1, 0, 0]])
#: Beforehand, the log ranges have hyperbolic secant densities about these shares of the domain, with this scale.
#: It was chosen by trying values: docs/computation.md says on what.
USUAL_RANGES, RANGE_SCALE = np.array([0.05, 0.3]), 0.5
#: Components can stand in for a source whose range is over about these shares of the domain, and are what users can
#: read. So the prior is also multiplied by (1 + such variance / scale)^-tail. These were chosen by trying values.
BROAD_RANGES, BROAD_SCALE, BROAD_TAIL = np.array([0.2, 0.1]), 0.02, 5.0
#: Close points tell a source's variance over its range to this power, and little else. So that ratio is searched.
RANGE_POWERS = np.array([1.0, 3, 0])
#: The flat vector has the ranges, the intensities, and then the components' log variances and the profiles.
RANGES, INTENSITIES, OF_PROCESS = slice(0, 2), slice(2, 5), 5
#: The outer levels' scores and the working observations are held during a search, so it goes at most this far.
LONGEST_STEP = 4.0
#: A working observation can be nearly linear, and then rewards any variance, where the real one would not. So with
#: those a search raises the remainder's variance at no point by more than this factor.
LARGEST_GROWTH = 4.0
#: Of the outcome's variance, or on the link scale: the least that a source can have.
LEAST_VARIANCE = 1e-7
#: The least and the greatest strength of the profiles' penalty on their squared slope, over a domain of length 1.
STRENGTH_LIMITS = (1e-3, 1e4)


class Improved(NamedTuple):
    """variances: of the visit's components, relative to the dispersion. strengths: of the profiles' penalties."""

    process: ResidualProcess
    variances: FloatArray
    strengths: FloatArray
    log_density: float


class ProcessFit:
    """The posterior density of the process and of the variances of the visit's components, in one flat vector.

    The profiles are held as coefficients of waves of mean 0 and mean square 1, in which their penalty is diagonal.
    `strengths` has the penalty's for each of `PROFILE_EFFECTS`. `unit` is the mean of the variances' priors.
    `functions` and `data` are those of `VisitLikelihood`, but for scores of any variance.
    """

    def __init__(
        self, model: Model, rows: IntArray, series: Series, functions: FloatArray, data: FloatArray, unit: float
    ) -> None:
        process, basis, family = model.process, model.process.basis, model.family
        self.process, self.series, self.functions, self.data, self.unit = process, series, functions, data, unit
        self.components = slice(OF_PROCESS, OF_PROCESS + model.population.components[-1])
        self.scales, self.free = np.exp(model.mean_log_scales[rows]), np.array([1.0, 1.0, family.has_noise])
        self.is_exact = family.is_quadratic
        self.effects = PROFILE_EFFECTS * self.free
        slopes, waves = eigh(basis.integral(1), basis.integral(0))
        self.slopes, self.waves = slopes[1:], waves[:, 1:]
        self.splines = basis.sparse_rows(series.anchors)
        self.tempering = 1 / process.volatility.design_effect(process.step)
        self.span = float(np.ptp(model.curves.span))
        self.usual = np.log(self.span * USUAL_RANGES)
        # A nearly white remainder could not be told from the noise, from a shape, or from a binary link's scale.
        # Poisson and binomial counts have none of these, so there it may be as rough as the overdispersion needs.
        roughest = 0.7 if family.has_noise else 0.2 if model.can_be_overdispersed else 2.0
        self.shortest, self.least = process.step * np.array([roughest, 1.5]), LEAST_VARIANCE * unit * self.free

    def pack(self, process: ResidualProcess, variances: FloatArray) -> FloatArray:
        log_ranges = np.log(np.maximum(process.ranges - self.shortest, 0.01 * self.shortest))
        amplitudes = self.waves.T @ process.basis.integral(0) @ process.profiles @ np.linalg.pinv(self.effects)
        logs = np.log(np.maximum(process.variances - self.least, self.least))
        intensities = logs - RANGE_POWERS * np.log(np.r_[self.shortest + np.exp(log_ranges), 1])
        return np.concatenate([log_ranges, intensities, np.log(variances), amplitudes.ravel()])

    def _ranges_and_variances(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The variances are those beyond the `least`."""
        ranges = self.shortest + np.exp(x[RANGES])
        return ranges, np.exp(x[INTENSITIES]) * np.r_[ranges, 1] ** RANGE_POWERS

    def unpack(self, x: FloatArray) -> ResidualProcess:
        (ranges, variances), profiles = self._ranges_and_variances(x), self.waves @ self._amplitudes(x) @ self.effects
        return replace(self.process, ranges=ranges, variances=self.least + variances, profiles=profiles)

    def _amplitudes(self, x: FloatArray) -> FloatArray:
        return x[self.components.stop :].reshape(len(self.slopes), len(self.effects))

    def _to_log_variances(self, x: FloatArray) -> FloatArray:
        """(sources, OF_PROCESS): the slopes of the log variances."""
        of_ranges = np.eye(len(SOURCES), 2) * RANGE_POWERS[RANGES] / (1 + self.shortest * np.exp(-x[RANGES]))
        return np.hstack([of_ranges, np.diag(self.free)])

    def filter(self, process: ResidualProcess) -> Filter:
        profiles = (self.splines @ process.profiles).reshape(*self.series.anchors.shape, -1)
        return self.series.filter_at(process.ranges, process.variances_for(profiles), self.scales)

    def _log_process_prior(self, x: FloatArray) -> float:
        (ranges, variances), z = self._ranges_and_variances(x), (x[RANGES] - self.usual) / RANGE_SCALE
        variances, reach = variances / self.unit, ranges**2 / (ranges**2 + self.span**2 * BROAD_RANGES**2)
        of_broad = BROAD_TAIL * np.log1p(variances[PROCESSES] @ reach / BROAD_SCALE)
        return float(
            VARIANCE_SHAPE * self.free @ (np.log(variances) - variances) - np.logaddexp(z, -z).sum() - of_broad
        )

    def log_prior(self, x: FloatArray, strengths: FloatArray) -> tuple[float, FloatArray]:
        """With its gradient. The components' is left to the chain."""
        value, penalty = self._log_process_prior(x), self.slopes[:, None] * strengths * self._amplitudes(x)
        own = [(self._log_process_prior(x + step) - value) / 1e-6 for step in 1e-6 * np.eye(OF_PROCESS, len(x))]
        gradient = np.r_[own, 0 * x[self.components], -penalty.ravel()]
        return value - float(np.vdot(penalty, self._amplitudes(x))) / 2, gradient

    def log_likelihood(self, x: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """With its gradient: each visit's in all but the profiles, and then that in the profiles."""
        process, functions = self.unpack(x), self.functions * np.exp(x[self.components] / 2)
        # The slopes in the variances follow from the sources, and those in the ranges from a small step in each.
        filters = [self.filter(process), *(self.filter(self.unpack(x + step)) for step in 1e-6 * np.eye(2, len(x)))]
        found, *moved = (VisitLikelihood.of(kalman, functions, self.data) for kalman in filters)
        sources = self.series.sources(filters[0], found.residuals(functions, self.data))
        by_range = [(own.each - found.each) / 1e-6 for own in moved]
        at_anchors = sources.by_point() if len(self.series.anchors) == 1 else sources.at_points(slice(None))
        by_variance, by_point = (
            (own[..., SQUARES] - own[..., DEGREES]).reshape(-1, len(SOURCES)) / 2
            for own in (sources.by_visit(), at_anchors)
        )
        by_variance *= self.free * (1 - self.least / process.variances)
        uncut = np.abs(self.splines @ process.profiles) < PROFILE_LIMIT
        by_amplitude = self.waves.T @ (self.splines.T @ (uncut * by_point)) @ self.effects.T
        by_visit = np.column_stack([*by_range, by_variance, found.slopes()])
        return (
            self.tempering * float(found.each.sum()),
            self.tempering * by_visit,
            self.tempering * by_amplitude.ravel(),
        )

    def information(self, x: FloatArray, by_visit: FloatArray) -> FloatArray:
        """About all but the profiles: the scatter of the visits' gradients, and what the priors add."""
        slopes, centred = self._to_log_variances(x), by_visit - by_visit.mean(axis=0)
        # At the mode, the curvature in a log variance exceeds its information by the slope of its prior.
        of_process = VARIANCE_SHAPE * slopes.T @ slopes + np.diag(np.r_[np.full(2, RANGE_SCALE**-2 / 2), 1 - self.free])
        return np.asarray(centred.T @ centred + block_diag(of_process, np.eye(len(x[self.components]))))

    def _growth(self, before: FloatArray, after: FloatArray) -> float:
        """The largest factor between these two on the remainder's variance."""
        old, new = (own.variances_for(self.splines @ own.profiles) for own in map(self.unpack, (before, after)))
        return float(np.max(new[:, PROCESSES].sum(axis=1) / old[:, PROCESSES].sum(axis=1)))

    def improve(self, ranges: FloatArray, variances: FloatArray, strengths: FloatArray, steps: int) -> Improved:
        """Up to `steps` of L-BFGS, from the model's process with these `ranges` and the components' `variances`."""
        start = self.pack(replace(self.process, ranges=ranges), variances)
        at, found = start, self.log_likelihood(start)
        information = self.information(start, found[1])
        fisher = self.tempering * fisher_information(self.filter(self.unpack(start))).sum(axis=0)
        # A wave of mean square 1 is about as well determined as a constant in the same sources.
        of_wave = np.einsum("ej,jk,ek->e", self.effects, fisher, self.effects)
        precision = of_wave + self.slopes[:, None] * strengths
        # The search is in units of the standard errors, in which the problem is nearly round.
        axes = block_diag(np.linalg.inv(np.linalg.cholesky(information)).T, np.diag((precision.ravel() + 1) ** -0.5))

        def position(z: FloatArray) -> FloatArray:
            return np.asarray(start + LONGEST_STEP * np.tanh(axes @ z / LONGEST_STEP))

        def loss(z: FloatArray) -> tuple[float, FloatArray]:
            nonlocal at, found
            if z.any():
                at, found = position(z), self.log_likelihood(position(z))
            (value, by_visit, by_amplitude), (prior, of_prior) = found, self.log_prior(at, strengths)
            gradient = (np.r_[by_visit.sum(axis=0), by_amplitude] + of_prior) * (1 - ((at - start) / LONGEST_STEP) ** 2)
            return -value - prior, -gradient @ axes

        best = minimize(
            loss,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": steps, "maxfun": steps, "gtol": 0.2, "ftol": 0},
        )
        x = position(best.x)
        while not self.is_exact and self._growth(start, x) > LARGEST_GROWTH:
            x = start + 0.8 * (x - start)
        # MacKay's update: a strength is the number of waves that the data determine, over their penalty.
        determined, penalty = np.sum(of_wave / precision, axis=0), self.slopes @ self._amplitudes(x) ** 2
        strengths = np.clip((determined + 1e-9) / (penalty + 1e-13), *STRENGTH_LIMITS)
        # The chains add the doubt about the components, given the process. So this is the doubt given them.
        slopes, information = self._to_log_variances(at), self.information(at, found[1])[:OF_PROCESS, :OF_PROCESS]
        process = replace(self.unpack(x), doubt=slopes @ np.linalg.solve(information, slopes.T))
        return Improved(process, np.exp(x[self.components]), strengths, -float(best.fun))
