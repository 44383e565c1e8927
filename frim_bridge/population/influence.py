"""The estimate with a root of its covariance: all that a statement about the population needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.population import compressed
from frim_bridge.population.equations import Equations, Functions
from frim_bridge.population.knots import ZONES
from frim_bridge.population.regression import Solution
from frim_bridge.population.variance.degrees import InfluenceCovariance
from frim_bridge.population.variance.estimators import Variance
from frim_bridge.population.variance.freedom import Freedom


@dataclass(frozen=True, eq=False)
class Penalty:
    """What the penalties of smooth terms do.

    shrinkage: (terms, terms), takes the coefficients at any location to the penalised ones.
    bias: (splines, terms, rank), a root of the error that this adds.
    """

    shrinkage: FloatArray
    bias: FloatArray


@dataclass(frozen=True, eq=False)
class Influence:
    """plain: the coefficient functions, before any `penalty`. The roots are in its basis, and in the formula's terms.

    root: (splines, terms, units), that of their covariance. For independent units it has how far each moved the
        estimate, enlarged as in CR2. A series has a column for each window, and a survey for each sampling unit or
        replicate.
    unseen: (splines, terms, rank), a root of the error that no residual can show. It is the prior's, which counts where
        the data say nothing; and that of whatever a single unit determines.
    lag: how many units a series has in a window.
    freedom, zone_edges: give the degrees of freedom, in standard terms, which `to_terms` takes to the formula's.
    """

    plain: Functions
    root: FloatArray
    unseen: FloatArray
    to_terms: FloatArray
    freedom: Freedom
    zone_edges: FloatArray
    lag: int = 1
    penalty: Penalty | None = None

    @classmethod
    def of(cls, equations: Equations, solution: Solution, variance: Variance, stand_in: list[Functions]) -> "Influence":
        """The squares of `stand_in` add up to the model's covariance, which serves where one unit is alone."""
        root, unseen = (
            np.ascontiguousarray(np.moveaxis(solution.system.splines.span @ moves @ equations.to_terms.T, 0, 2))
            for moves in (variance.moves, _unseen(equations, solution, variance, stand_in))
        )
        edges = equations.nodes.zone_edges
        return cls(solution.functions, root, unseen, equations.to_terms, variance.freedom, edges, variance.lag)

    @cached_property
    def shrinkage(self) -> FloatArray:
        return np.eye(len(self.to_terms)) if self.penalty is None else self.penalty.shrinkage

    @cached_property
    def estimate(self) -> Functions:
        return Functions(self.plain.basis, self.plain.coefficients @ self.shrinkage.T)

    @cached_property
    def all_unseen(self) -> FloatArray:
        """The `unseen` error of the `estimate`, whose penalty adds to it."""
        return self.unseen if self.penalty is None else np.dstack([self.shrinkage @ self.unseen, self.penalty.bias])

    @property
    def unpenalised(self) -> "Influence":
        return self if self.penalty is None else replace(self, penalty=None)

    @property
    def working_covariance(self) -> FloatArray:
        """(terms, terms): that of the `plain` coefficients at a typical location, up to a factor."""
        inverse = np.linalg.pinv(self.freedom.information, hermitian=True)
        return np.asarray(self.to_terms @ inverse @ self.to_terms.T)

    def errors(self, weights: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(points, units) and (points, rank): both parts of the error of (1 or points, terms) `weights`."""
        splines = self.plain.basis.rows(points)

        def of(root: FloatArray, weights: FloatArray) -> FloatArray:
            if len(weights) == 1:
                return np.asarray(splines @ (weights[0] @ root))
            return np.asarray(sum(own[:, None] * (splines @ root[:, term]) for term, own in enumerate(weights.T)))

        return of(self.root, weights @ self.shrinkage), of(self.all_unseen, weights)

    def sds(self, points: FloatArray) -> FloatArray:
        """(terms, points): the `plain` coefficients' standard errors, without the `unseen` part."""
        splines, root = self.plain.basis.rows(points).toarray(), self.root.swapaxes(0, 1)
        return np.asarray(np.sqrt(np.maximum(np.sum(splines @ (root @ root.mT) * splines, axis=2), 0)))

    def degrees(self, contrasts: FloatArray, points: FloatArray, in_the_tail: bool = False) -> FloatArray:
        """(points,): those of the summed variances of (rows, 1 or points, terms) `contrasts`. See `degrees`."""
        zones, case = np.searchsorted(self.zone_edges, points, side="right"), np.arange(len(points))
        if contrasts.shape[1] == 1:
            zones, case = np.unique(zones, return_inverse=True)
        standard = (contrasts @ self.shrinkage @ self.to_terms).swapaxes(0, 1)
        standard = np.broadcast_to(standard, (len(zones), *contrasts.shape[::2]))
        rule = InfluenceCovariance.in_the_tail if in_the_tail else InfluenceCovariance.satterthwaite
        found = [
            rule(self.freedom.covariance(zones[some], standard[some]))
            for some in np.array_split(np.arange(len(zones)), -(-len(zones) // ZONES))
        ]
        return np.asarray(np.concatenate(found)[case])


def _unseen(equations: Equations, solution: Solution, variance: Variance, stand_in: list[Functions]) -> FloatArray:
    system, nodes = solution.system, equations.nodes
    size = system.pilot.size
    unseen = system.solved(np.eye(size).reshape(size, *system.pilot.shape) * system.prior_weight * system.prior_sd)
    if not variance.alone.any():
        return unseen
    errors = np.array([equations.in_standard_terms(own.at(nodes.locations)) for own in stand_in])
    scores = np.einsum("rnt,ntu->rnu", errors, solution.sums.information @ variance.alone[nodes.zones])
    return np.moveaxis(compressed(np.moveaxis(np.concatenate([unseen, system.moved_by(scores)]), 0, 2)), 2, 0)
