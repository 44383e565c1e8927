"""One bin's GLMM with slopes, any nested or crossed levels, or covariates that vary within a visit.

As in lme4, the random effects are L b for standard normal b, relative to the noise, where L has a lower triangular
block for each term. The b's of a subject form a tree, which `Normal` eliminates in time linear in the visits.
Crossed levels take a `CrossedNormal`.

L is not bounded. Either sign of a column gives the same model, so a variance of 0 is an ordinary minimum, and a
correlation can change sign by passing through it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.optimize import minimize

from frim_bridge.arrays import FloatArray
from frim_bridge.linalg.crossed import CrossedNormal, Crossing
from frim_bridge.linalg.nesting import Nesting
from frim_bridge.linalg.packed import packed_positions, scatter_by_pattern, unpack
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.families.base import positive_curvature
from frim_bridge.stages.local.result import BinFit, BinProblem

#: Coefficients are scores at the root of the tree, with a prior so wide as to be flat.
FLAT_LOG_SD = 20.0
LARGEST_ENTRY, LARGEST_LINK_ENTRY = 1e6, 100.0


def fit_bin(problem: BinProblem) -> BinFit:
    """Fit by REML if the log-likelihood is quadratic, and by the Laplace approximation otherwise."""
    return _MixedReml(problem).fit() if problem.family.is_quadratic else _MixedLaplace(problem).fit()


@lru_cache(maxsize=4)
def _structure(groups: bytes, counts: tuple[int, ...]) -> tuple[Nesting, Crossing | None]:
    """Without gaps, one bin after another has the same groups."""
    nesting = Nesting(np.frombuffer(groups, np.intp).reshape(-1, len(counts)).copy(), counts)
    is_nested = len(nesting.trees) == 1 and nesting.trees[0].levels == sorted(nesting.trees[0].levels)
    return nesting, None if is_nested else Crossing.of(nesting)


class Groups:
    """A bin's groups. With `terms` above 0, that many coefficients stand above them all."""

    def __init__(self, problem: BinProblem, terms: int = 0) -> None:
        random = problem.random
        self.visit = random.groups[:, -1]
        self.first_rows = np.flatnonzero(np.diff(self.visit, prepend=-1))
        groups, counts = random.groups[self.first_rows], tuple(np.bincount(random.level).tolist())
        if terms:
            groups, counts = np.insert(groups, 0, 0, axis=1), (terms, *counts)
        self.nesting, self._crossing = _structure(groups.astype(np.intp).tobytes(), counts)
        self.log_sd = np.repeat([FLAT_LOG_SD, 0.0], [terms, len(random.level)])

    @cached_property
    def shares(self) -> FloatArray:
        """(visits, effects): 1 over the number of visits that have each score."""
        return np.asarray(1 / np.bincount(self.nesting.index.ravel())[self.nesting.index])

    def by_visit(self, values: FloatArray) -> FloatArray:
        return values if len(values) == len(self.first_rows) else np.add.reduceat(values, self.first_rows)

    def products(self, columns: FloatArray, weight: FloatArray) -> FloatArray:
        """Each visit's weighted cross products of the rows' `columns`."""
        return self.by_visit((weight[:, None] * columns)[:, :, None] * columns[:, None])

    def normal(self, gram: FloatArray, linear: FloatArray) -> Normal | CrossedNormal:
        if self._crossing is not None:
            return CrossedNormal(self._crossing, gram, linear, self.log_sd)
        layout = self.nesting.trees[0].layout
        return Normal(Quadratic(layout, gram, np.arange(len(gram)), linear, np.ones(1)), self.log_sd)


def coefficient_covariance(problem: BinProblem, weight: FloatArray, ratios: FloatArray) -> FloatArray:
    """(X' P X)^-1 at these `weight`s of the rows, where the effects' covariance is `ratios` times the dispersion."""
    terms, groups = problem.matrix.shape[1], Groups(problem, problem.matrix.shape[1])
    term = problem.random.term
    spectra = [np.linalg.eigh(ratios[np.ix_(term == own, term == own)]) for own in np.unique(term)]
    root = block_diag(*(vectors * np.sqrt(np.maximum(sizes, 0)) for sizes, vectors in spectra))
    gram = groups.products(np.hstack([problem.matrix, problem.random.multipliers @ root]), weight)
    return np.asarray(groups.normal(gram, np.zeros(gram.shape[:2])).covariance()[0, :terms, :terms])


def _minimize(
    problem: BinProblem,
    criterion: Callable[[FloatArray, FloatArray], tuple[float, FloatArray, FloatArray]],
    free: int,
    start: float,
    information: float,
) -> tuple[FloatArray, FloatArray, bool]:
    """Minimise criterion(x, L), which returns a deviance and its two gradients, from x = 0 and L = `start` I.

    An entry of L is floor x sinh(p / scale). The floor is the error of a group's own estimate, from the bin's whole
    `information`. So p is linear in small entries and logarithmic in large ones, and 1 is about a standard error.
    """
    random = problem.random
    rows, columns = np.nonzero(np.tril(random.term[:, None] == random.term))
    units = (random.groups.max(axis=0) + 1)[random.level[rows]]
    floors, scales = np.sqrt(units / information), np.sqrt(units)
    floors = np.maximum(floors, start / 4 * (rows != columns))
    largest = scales * np.arcsinh((LARGEST_ENTRY if problem.family.has_noise else LARGEST_LINK_ENTRY) / floors)

    def split(point: FloatArray) -> tuple[FloatArray, FloatArray]:
        root = np.zeros((len(random.term), len(random.term)))
        root[rows, columns] = floors * np.sinh(point[free:] / scales)
        return point[:free], root

    def objective(point: FloatArray) -> tuple[float, FloatArray]:
        value, by_x, by_root = criterion(*split(point))
        return value, np.concatenate([by_x, by_root[rows, columns] * floors * np.cosh(point[free:] / scales) / scales])

    result = minimize(
        objective,
        np.r_[np.zeros(free), scales * np.arcsinh(start * (rows == columns) / floors)],
        jac=True,
        method="L-BFGS-B",
        bounds=[*[(None, None)] * free, *zip(-largest, largest, strict=True)],
        options={"ftol": 0, "gtol": 1e-5, "maxiter": 500, "maxcor": 30, "maxls": 12},
    )
    return *split(result.x), bool(np.abs(result.jac).max() < 1e-2)


class _MixedReml:
    """Minimises log |I + L'Z'W Z L| + log |X' P X| + (N - p) log(the penalised sum of squares)."""

    def __init__(self, problem: BinProblem, repeats: FloatArray | float = 1.0) -> None:
        """Each row stands for `repeats` visits in the determinant, of which all but one are 0 in every column."""
        self.problem, self.terms, self.absent = problem, problem.matrix.shape[1], repeats - np.ones(len(problem.count))
        self.groups, columns = Groups(problem, self.terms), np.hstack([problem.matrix, problem.random.multipliers])
        self.gram = self.groups.products(columns, problem.count)
        self.linear = self.groups.by_visit(columns * problem.total[:, None])
        self.all_squares = float(problem.within + problem.total @ (problem.total / problem.count))
        self.degrees = problem.count @ (1 + self.absent) - self.terms

    def deviance(self, unused: FloatArray, root: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """Its gradient is the posterior mean of that of the sum of squares: Fisher's identity."""
        size, whole = self.gram.shape[1], np.eye(self.gram.shape[1])
        whole[self.terms :, self.terms :] = root
        half = (self.gram.reshape(-1, size) @ whole).reshape(self.gram.shape).transpose(0, 2, 1).reshape(-1, size)
        linear = self.linear @ whole
        normal = self.groups.normal((half @ whole).reshape(self.gram.shape), linear)
        mean = normal.mean()
        self.squares = max(float(self.all_squares - np.vdot(mean, linear)), 1e-14 * self.all_squares, 1e-300)
        precision = self.degrees / self.squares
        moments = normal.covariance(np.einsum("va,vb->vab", precision * mean, mean))
        gradient = 2 * (half.T @ moments.reshape(-1, size) - precision * self.linear.T @ mean)
        self.estimates = mean @ whole.T
        value = -2 * (normal.log_volume + self.terms * FLAT_LOG_SD) + self.degrees * np.log(self.squares)
        variances = self.problem.count * float(root[-1, -1]) ** 2
        gradient[-1, -1] += 2 * root[-1, -1] * self.absent @ (self.problem.count / (1 + variances))
        return value + self.absent @ np.log1p(variances), unused, gradient[self.terms :, self.terms :]

    def condensed(self) -> "_MixedReml":
        """The same deviance from fewer rows, if there are many visits with the same groups and count.

        Their own effects are independent and alike, so their rows may be rotated. Then all but a few are 0.
        """
        problem, random = self.problem, self.problem.random
        columns = np.column_stack([problem.matrix, random.multipliers[:, :-1], problem.total / problem.count]).copy()
        keys, size = np.unique(problem.count, return_inverse=True)[1], columns.shape[1]
        for outer in random.groups[:, :-1].T:
            keys = pd.factorize(keys * len(keys) + outer)[0]
        _, first, cell, visits = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        if len(self.groups.first_rows) < len(cell) or 2 * size * len(first) > len(cell):
            return self
        products = unpack(scatter_by_pattern(cell, columns, len(first)), packed_positions(size))
        order = np.argsort(first)
        sizes, vectors = np.linalg.eigh(products[order])
        rows = (vectors * np.sqrt(np.maximum(sizes, 0))[:, None]).mT.reshape(-1, size)
        like = first[order].repeat(size)
        multipliers = np.column_stack([rows[:, self.terms : -1], random.multipliers[like, -1]])
        groups, count = np.column_stack([random.groups[like, :-1], np.arange(len(like))]), problem.count[like]
        few = replace(
            problem, matrix=rows[:, : self.terms], subject=problem.subject[like], count=count, total=count * rows[:, -1]
        )
        few = replace(few, beyond_intercepts=replace(random, multipliers=multipliers, groups=groups))
        return _MixedReml(few, visits[order].repeat(size) / size)

    def fit(self) -> BinFit:
        problem, groups = self.problem, self.groups
        counts, totals = groups.by_visit(problem.count), groups.by_visit(problem.total)
        noise = (self.all_squares - totals @ (totals / counts)) / max(float(counts.sum()) - len(counts), 1.0)
        variance = float(np.var(totals / counts)) / len(problem.random.term)
        start = float(np.sqrt(variance / noise)) if noise > 1e-12 * variance else 1.0
        unused, root, converged = _minimize(problem, self.condensed().deviance, 0, max(start, 0.1), counts.sum())
        self.deviance(unused, root)
        noise_sd, estimates = float(np.sqrt(self.squares / self.degrees)), self.estimates[groups.visit]
        covariance = noise_sd**2 * root @ root.T
        return BinFit(estimates[0, : self.terms], estimates[:, self.terms :], covariance, noise_sd, converged)


class _MixedLaplace:
    """Minimises -2 loglik(eta) + b'b + log |I + L'Z'W Z L|, where eta = offset + X beta + Z L b is at its mode.

    As in lme4, W has the Fisher weights. Unless the link is canonical, the mode moves by the observed `curvature`.
    """

    def __init__(self, problem: BinProblem) -> None:
        self.problem, self.family, self.groups = problem, problem.family, Groups(problem)
        self.multipliers = problem.random.multipliers
        totals, counts = (self.groups.by_visit(values)[self.groups.visit] for values in (problem.total, problem.count))
        offsets = self.groups.by_visit(problem.offset * problem.count)[self.groups.visit] / counts
        self.eta = self.family.empirical(totals, counts) + problem.offset - offsets
        self._linearize()
        # Coefficients are searched in units of their standard errors, from a weighted least squares fit.
        weighted = problem.matrix.T * (self.weight / (1 + self.groups.by_visit(self.weight)[self.groups.visit]))
        self.origin = np.linalg.solve(weighted @ problem.matrix, weighted @ (self.eta - problem.offset))
        covariance = coefficient_covariance(problem, self.weight, np.eye(self.multipliers.shape[1]))
        self.steps = np.linalg.cholesky(covariance / 2)

    def _linearize(self) -> None:
        self.score, self.weight = self.family.score_and_weight(self.problem.total, self.eta, self.problem.count)
        self.curvature = self.family.curvature(self.eta, self.score, self.weight)

    def _solve(self, columns: FloatArray, weight: FloatArray, pull: FloatArray) -> Normal | CrossedNormal:
        """Its mean is H^-1 A' pull, where A = Z L has the `columns`, and H = I + A'W A."""
        return self.groups.normal(self.groups.products(columns, weight), self.groups.by_visit(columns * pull[:, None]))

    def _find_mode(self, fixed: FloatArray, columns: FloatArray) -> FloatArray:
        """Each visit's b, by Newton's method from the previous mode. Capped moves of eta cannot overshoot far."""
        for _ in range(200):
            curvature = positive_curvature(self.curvature, self.weight)
            mode = self._solve(columns, curvature, curvature * (self.eta - fixed) + self.score).mean()
            self.modes = mode[self.groups.visit]
            change = fixed + np.einsum("rk,rk->r", columns, self.modes) - self.eta
            self.eta = self.eta + np.clip(change, -2, 2)
            self._linearize()
            if np.abs(change).max() < 1e-5:
                break
        return mode

    def deviance(self, x: FloatArray, root: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        problem, visit, columns = self.problem, self.groups.visit, self.multipliers @ root
        self.coefficients = self.origin + self.steps @ x
        mode = self._find_mode(problem.offset + problem.matrix @ self.coefficients, columns)
        normal = self._solve(columns, self.weight, self.score)
        value = np.vdot(mode, mode * self.groups.shares) - 2 * (
            self.family.log_likelihood(problem.total, problem.count, self.eta) + normal.log_volume
        )

        # The determinant also moves with the mode, through the weights: by `bend` for each unit of a row's eta.
        leverage = np.einsum("rkl,rl->rk", normal.covariance()[visit], columns)
        bend = np.einsum("rk,rk->r", leverage, columns) * self.weight * self.family.log_weight_slope(self.eta)
        drift = self._solve(columns, self.curvature, bend).mean()[visit]
        by_eta = bend - 2 * self.score - self.curvature * np.einsum("rk,rk->r", columns, drift)
        by_columns = by_eta[:, None] * self.modes + self.score[:, None] * drift + 2 * self.weight[:, None] * leverage
        return float(value), by_eta @ problem.matrix @ self.steps, self.multipliers.T @ by_columns

    def fit(self) -> BinFit:
        information = max(self.weight.sum(), len(self.groups.first_rows))
        x, root, converged = _minimize(self.problem, self.deviance, len(self.origin), 0.7, information)
        self.deviance(x, root)
        return BinFit(self.coefficients, self.modes @ root.T, root @ root.T, 1.0, converged)
