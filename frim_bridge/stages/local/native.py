"""The nested random-intercept GLMM of one bin, in time linear in its visits. `mixed` fits all others.

Relative to the dispersion, the visits' random parts have covariance V = g1 Z Z' + g2 I, where Z assigns
visits to subjects. Both criteria are minimised over log(g + floor): that is well scaled, and reaches g = 0.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.model.families.base import positive_curvature
from frim_bridge.stages.local import mixed
from frim_bridge.stages.local.nested import Nested as Nested
from frim_bridge.stages.local.result import BinFit, BinProblem

LARGEST_RATIO = 1e12
LARGEST_LINK_VARIANCE = 1e4


def subject_starts(subject: IntArray) -> IntArray:
    """Where each subject's visits begin."""
    return np.flatnonzero(np.diff(subject, prepend=-1))


def fit_bin(problem: BinProblem) -> BinFit:
    """Fit by REML if the log-likelihood is quadratic, and by the Laplace approximation otherwise."""
    if problem.beyond_intercepts is not None:
        return mixed.fit_bin(problem)
    return _Reml(problem).fit() if problem.family.is_quadratic else _Laplace(problem).fit()


def _minimize(
    criterion: Callable[[FloatArray, FloatArray], tuple[float, FloatArray, FloatArray]],
    free: int,
    ratios: FloatArray,
    floors: FloatArray,
    units: FloatArray,
    largest: float,
) -> tuple[FloatArray, FloatArray, bool]:
    """Minimise criterion(x, ratios), which returns a deviance and its two gradients, from x = 0 and `ratios`.

    `units` counts the subjects and visits; scaling by its root makes a step of 1 about a standard error.
    """
    scales = np.sqrt(units) / 2

    def unpack(point: FloatArray) -> tuple[FloatArray, FloatArray]:
        return point[2:], floors * np.expm1(point[:2] / scales)

    def objective(point: FloatArray) -> tuple[float, FloatArray]:
        x, at = unpack(point)
        value, by_x, by_ratios = criterion(x, at)
        return value, np.concatenate([by_ratios * (at + floors) / scales, by_x])

    result = minimize(
        objective,
        np.r_[scales * np.log1p(ratios / floors), np.zeros(free)],
        jac=True,
        method="L-BFGS-B",
        bounds=[*((0, top) for top in scales * np.log1p(largest / floors)), *[(None, None)] * free],
        options={"ftol": 0, "gtol": 2e-6, "maxiter": 300, "maxcor": 20, "maxls": 12},
    )
    slope = np.r_[np.where(result.x[:2] > 0, result.jac[:2], np.minimum(result.jac[:2], 0)), result.jac[2:]]
    return *unpack(result.x), bool(np.abs(slope).max() < 1e-2)


class _Reml:
    """Minimises log |I + W V| + log |X' P X| + (N - p) log(r' P r + within), with r the residual visit means."""

    def __init__(self, problem: BinProblem) -> None:
        self.problem = problem
        self.starts = subject_starts(problem.subject)
        self.columns = np.vstack([problem.matrix.T, problem.total / problem.count])
        self.weighted = self.columns * problem.count
        self.degrees = problem.count.sum() - problem.matrix.shape[1]

    def deviance(self, unused: FloatArray, ratios: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        nested = Nested(self.problem.subject, self.starts, self.problem.count, ratios)
        whitened = nested.damp(self.weighted)
        moments = whitened @ self.columns.T
        inverse = np.linalg.inv(moments[:-1, :-1])
        self.coefficients = inverse @ moments[:-1, -1]
        contrast = np.append(-self.coefficients, 1)
        self.pull = contrast @ whitened
        self.squares = max(contrast @ moments @ contrast + self.problem.within, 1e-300)
        metric = self.degrees / self.squares * contrast * contrast[:, None]
        metric[:-1, :-1] += inverse
        fits = [np.vdot(metric @ part, part) for part in (nested.by_subject(whitened), whitened)]
        value = nested.log_determinant() - np.linalg.slogdet(inverse)[1] + self.degrees * np.log(self.squares)
        return value, unused, nested.traces() - fits

    def _by_anova(self) -> FloatArray:
        """The ratios that the residuals' mean squares give, which with equal counts are nearly REML's.

        None is less than its standard error, since a search that starts at 0 can stall there.
        """
        problem, means, sizes = self.problem, self.columns[-1], np.bincount(self.problem.subject)
        noise = problem.within / max(problem.count.sum() - len(means), 1)
        if noise <= 0:
            return np.ones(2)
        of_subjects = np.bincount(problem.subject, means) / sizes
        within = np.sum((means - of_subjects[problem.subject]) ** 2) / max(len(means) - len(sizes), 1)
        squares = np.array([of_subjects.var() * len(sizes) / max(len(sizes) - 1, 1), within]) / noise
        ratios = squares - [squares[1] * np.mean(1 / sizes), np.mean(1 / problem.count)]
        errors = squares * np.sqrt(2 / np.array([len(sizes), len(means)]))
        return np.asarray(np.clip(ratios, errors, LARGEST_RATIO))

    def fit(self) -> BinFit:
        problem = self.problem
        units = np.array([len(self.starts), len(problem.count)])
        floors = units / problem.count.sum()
        unused, ratios, converged = _minimize(self.deviance, 0, self._by_anova(), floors, units, LARGEST_RATIO)
        self.deviance(unused, ratios)
        noise_sd = float(np.sqrt(self.squares / self.degrees))
        return _result(self.coefficients, self.pull, problem.subject, ratios, noise_sd, converged)


class _Laplace:
    """Minimises -2 loglik(eta) + u' V u + log |I + W V|, where eta = offset + X beta + V u is at its conditional mode.

    As in lme4, W has the Fisher weights. Unless the link is canonical, the mode moves by the observed `curvature`.
    """

    def __init__(self, problem: BinProblem) -> None:
        self.problem, self.family = problem, problem.family
        self.starts = subject_starts(problem.subject)
        self.eta = self.family.empirical(problem.total, problem.count)
        self._linearize()
        # Coefficients are searched in units of their standard errors, from one weighted least squares step.
        whitened = self._nested(self.weight, np.ones(2)).damp(problem.matrix.T * self.weight)
        information = whitened @ problem.matrix
        self.origin = np.linalg.solve(information, whitened @ (self.eta - problem.offset))
        self.steps = np.linalg.cholesky(np.linalg.inv(2 * information))

    def _linearize(self) -> None:
        self.score, self.weight = self.family.score_and_weight(self.problem.total, self.eta, self.problem.count)
        self.curvature = self.family.curvature(self.eta, self.score, self.weight)

    def _nested(self, weight: FloatArray, ratios: FloatArray) -> Nested:
        return Nested(self.problem.subject, self.starts, weight, ratios)

    def _find_mode(self, fixed: FloatArray, ratios: FloatArray) -> None:
        """Newton's method from the previous mode. Capping the rise of each eta keeps it from overshooting."""
        for _ in range(200):
            curvature = positive_curvature(self.curvature, self.weight)
            nested = self._nested(curvature, ratios)
            self.pull = nested.damp(curvature * (self.eta - fixed) + self.score)
            change = fixed + nested.spread(self.pull) - self.eta
            farthest = max(change.max(), -change.min())
            self.eta = self.eta + (change if farthest <= 2 else np.clip(change, -2, 2))
            self._linearize()
            if farthest < 1e-5:
                break

    def deviance(self, x: FloatArray, ratios: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        problem = self.problem
        self.coefficients = self.origin + self.steps @ x
        fixed = problem.offset + problem.matrix @ self.coefficients
        self._find_mode(fixed, ratios)
        nested, pull = self._nested(self.weight, ratios), self.pull
        loglik = self.family.log_likelihood(problem.total, problem.count, self.eta)
        value = -2 * loglik + pull @ (self.eta - fixed) + nested.log_determinant()

        # The determinant also moves with the mode, through the weights.
        variance = nested.visit_shrink * (ratios[1] + nested.visit_shrink * nested.subject_variance[problem.subject])
        moving = nested if self.curvature is self.weight else self._nested(self.curvature, ratios)
        drift = moving.damp(variance * self.weight * self.family.log_weight_slope(self.eta))
        by_ratios = [nested.by_subject(drift - pull) @ nested.by_subject(pull), (drift - pull) @ pull]
        return float(value), (drift - 2 * pull) @ problem.matrix @ self.steps, nested.traces() + by_ratios

    def fit(self) -> BinFit:
        units = np.array([len(self.starts), len(self.eta)])
        floors = np.minimum(units / self.weight.sum(), 1.0)
        x, ratios, converged = _minimize(
            self.deviance, len(self.origin), np.ones(2), floors, units, LARGEST_LINK_VARIANCE
        )
        self.deviance(x, ratios)
        return _result(self.coefficients, self.pull, self.problem.subject, ratios, 1.0, converged)


def _result(
    coefficients: FloatArray,
    pull: FloatArray,
    subject: IntArray,
    ratios: FloatArray,
    noise_sd: float,
    converged: bool,
) -> BinFit:
    effects = np.column_stack([np.bincount(subject, pull)[subject], pull]) * ratios
    return BinFit(coefficients, effects, np.diag(noise_sd**2 * ratios), noise_sd, converged)
