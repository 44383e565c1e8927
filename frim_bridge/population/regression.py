"""Solve the estimating equations in splines, and let the knots follow the data.

There is no penalty on roughness, whose bias no subject's residuals would show. The splines start with few knots. Each
finer level is fitted too, and where it differs from the level before by more than chance, the knots of that level and
of the next are added (Lepski's method). All terms share the knots, so the result does not depend on their coding, and
a sharp feature of the mean curve makes room for one in each effect.

A weak normal prior about a pilot estimate keeps the answer finite where a group has no data, or no event.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import uniform_filter1d
from scipy.sparse import csr_array
from scipy.special import chdtri

from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.linalg.packed import roots
from frim_bridge.population.equations import Equations, Functions, Sums
from frim_bridge.population.knots import ZONES, Splines
from frim_bridge.system.memory import require_memory
from frim_bridge.system.parallel import in_threads

#: The chance that noise alone adds a knot anywhere. With under 30 subjects it does so more often, which costs a little
#: precision. A stricter test would miss the features of small studies.
FALSE_FEATURE = 0.01
#: Fisher scoring stops when the mean square of its step is this share of the working variance, or after so many steps.
SETTLED, MOST_STEPS = 1e-4, 30
UNITS_AT_ONCE = 300


@dataclass(frozen=True, eq=False)
class Regression:
    """Each spline's coefficient has the prior of one visit whose linear predictor is the `pilot`'s, with `prior_sd`."""

    equations: Equations
    pilot: Functions
    prior_sd: float
    dispersion: float = 1.0

    def with_dispersion(self) -> "Regression":
        """The working covariance takes the points as independent, and so overrates the data against the prior.

        The dispersion is by how much: the mean square of the subjects' scores in a zone, over their working variance.
        """
        sums, nodes = self.equations.sums(self.pilot).ways[0], self.equations.nodes
        scales = sums.leverages.roots[np.unique(nodes.zones)]
        scores = np.einsum("izt,ztu->izu", nodes.by_zone(sums.scores), scales)
        return replace(self, dispersion=max(float(np.sum(scores**2) / np.count_nonzero(scales.any(axis=1))), 1))

    def solve(self, smoothed: bool = True) -> "Solution":
        """Unless it is `smoothed`, the splines can pass through any values at the nodes."""
        nodes, terms = self.equations.nodes, len(self.equations.to_terms)
        subjects, size = sum(way.count for way in self.equations.units.ways), len(nodes) * terms
        require_memory(
            48.0 * (size**2 + subjects * (size + ZONES * terms**2)),
            f"Finding the influence of {subjects:,} subjects on {terms} coefficients",
            'Use fewer terms, or variance="model".',
        )
        coarse = self._converged(nodes.splines(nodes.levels == 0), self.equations.sums(self.pilot))
        knots = self._knots(coarse) if smoothed else nodes.levels >= 0
        return coarse if (nodes.levels[knots] == 0).all() else self._converged(nodes.splines(knots), coarse.sums)

    def _converged(self, splines: Splines, sums: Sums) -> "Solution":
        """Fisher scoring, in steps no longer than the prior's SD."""
        system = System(self, splines, sums)
        current, step = system.nearest(sums.values), system.fitted() - system.nearest(sums.values)
        for _ in range(MOST_STEPS):
            current = current + step * np.minimum(self.prior_sd / np.linalg.norm(step, axis=1, keepdims=True), 1)
            functions = Functions(splines.basis, splines.span @ current @ self.equations.to_terms.T)
            system = System(self, splines, self.equations.sums(functions))
            step = system.fitted() - current
            if settled := system.mean_square(step) < SETTLED:
                break
        return Solution(functions, system, settled)

    def _knots(self, coarse: "Solution") -> BoolArray:
        """Mark those of the candidates that the data need."""
        nodes, levels = self.equations.nodes, self.equations.nodes.levels
        if not levels.any():
            return np.ones(len(levels), dtype=bool)
        each = [nodes.splines(levels <= level) for level in range(levels.max() + 1)]
        systems = in_threads(lambda splines: System(self, splines, coarse.sums), each)
        values = [system.splines.rows @ system.fitted() for system in systems]
        # About the finest fit, the residuals hold no feature that the subjects share.
        sums = self.equations.sums(coarse.functions, moved_to=values[-1])
        scores = np.vstack([way.leverages.enlarged(way.scores, nodes.zones) for way in sums.ways])
        if len(flat := scores.reshape(len(scores), -1)) > 2 * flat.shape[1]:
            # Only their scatter counts, which fewer rows can have.
            scores = roots((flat.T @ flat)[None]).reshape(-1, *scores.shape[1:])
        limit = chdtri(scores.shape[2], FALSE_FEATURE / np.count_nonzero(levels))
        near = nodes.near(nodes.candidates)

        def scatter(some: FloatArray) -> FloatArray:
            """(levels - 1, nodes, terms, terms): that of some units' influence on each level's change."""
            errors = np.diff([system.at_nodes(some) for system in systems], axis=0).swapaxes(1, 2)
            return np.asarray(errors.mT @ errors)

        knots, pieces = levels == 0, np.array_split(scores, len(scores) // UNITS_AT_ONCE + 1)
        for level, covariances in enumerate(np.sum(in_threads(scatter, pieces), axis=0), start=1):
            sharp = wald_along(values[level] - values[level - 1], covariances) > limit
            knots = knots | ((levels <= level + 1) & near[:, sharp].any(axis=1))
        return np.asarray(knots)


class System:
    """The linear equations of one step, for (free splines, standard terms) coefficients."""

    def __init__(self, regression: Regression, splines: Splines, sums: Sums) -> None:
        self.regression, self.splines, self.sums, self.prior_sd = regression, splines, sums, regression.prior_sd
        self.prior_weight = regression.dispersion / regression.prior_sd**2
        equations, rows = regression.equations, splines.rows
        self.pilot = self.nearest(equations.in_standard_terms(regression.pilot.at(equations.nodes.locations)))
        size = self.pilot.size
        # A node has only a few splines that are not 0, unless the ends are joined.
        weighted = (sums.information[:, :, None] * rows[:, None, :, None]).reshape(len(rows), -1)
        self.information = np.asarray(csr_array(rows.T) @ weighted).reshape(size, size)
        self.information[np.diag_indices(size)] += self.prior_weight
        self._factor = cho_factor(self.information, check_finite=False)

    def given(self, information: FloatArray) -> "System":
        """The same with another (nodes, terms, terms) `information`."""
        return System(self.regression, self.splines, replace(self.sums, information=information))

    def nearest(self, values: FloatArray) -> FloatArray:
        """The coefficients of the splines that are nearest to (nodes, terms) `values`."""
        return np.asarray(np.linalg.lstsq(self.splines.rows, values)[0])

    def solved(self, right: FloatArray) -> FloatArray:
        """The inverse of the information times each of the (n, splines, terms) `right`."""
        flat = cho_solve(self._factor, right.reshape(len(right), -1).T, check_finite=False)
        return np.asarray(flat.T.reshape(right.shape))

    def moved_by(self, scores: FloatArray) -> FloatArray:
        """(n, splines, terms): how far each of the (n, nodes, terms) `scores` moves the coefficients."""
        return self.solved(self.splines.rows.T @ scores)

    def at_nodes(self, scores: FloatArray) -> FloatArray:
        """The same for the functions' values."""
        return self.splines.rows @ self.moved_by(scores)

    def fitted(self) -> FloatArray:
        sums = self.sums
        response = sums.score + np.einsum("ntu,nu->nt", sums.information, sums.values)
        return np.asarray(self.solved((self.splines.rows.T @ response + self.prior_weight * self.pilot)[None])[0])

    def mean_square(self, step: FloatArray) -> float:
        """That of a change of the coefficients, in their working SDs."""
        return float(step.ravel() @ self.information @ step.ravel() / step.size)


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimated `functions`, and the `system` about them. `settled` is False if the steps ran out."""

    functions: Functions
    system: System
    settled: bool

    @property
    def sums(self) -> Sums:
        return self.system.sums


def wald_along(differences: FloatArray, covariances: FloatArray) -> FloatArray:
    """About a chi-square for each of (points, terms) `differences`, with (points, terms, terms) `covariances`.

    Few subjects estimate a covariance badly. So its shape is taken from all points, and its size is at least the mean
    of those within a zone's width.
    """
    shape = np.linalg.pinv(covariances.sum(axis=0), hermitian=True)
    sizes = np.einsum("stu,tu->s", covariances, shape) / len(shape)
    sizes = np.maximum(sizes, uniform_filter1d(sizes, 2 * -(-len(sizes) // ZONES) + 1))
    return np.asarray(np.sum(differences @ shape * differences, axis=1) / np.maximum(sizes, 1e-300))
