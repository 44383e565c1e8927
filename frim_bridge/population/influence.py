"""The estimate with each subject's influence curves: all that a statement about the population needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.population import compressed
from frim_bridge.population.equations import Equations, Functions
from frim_bridge.population.knots import ZONES
from frim_bridge.population.regression import Solution
from frim_bridge.population.variance.cr2 import Leverages, observed_leverages
from frim_bridge.population.variance.degrees import InfluenceCovariance


@dataclass(frozen=True, eq=False)
class Influence:
    """estimate: the coefficient functions. The rest is in its basis, and in the formula's terms.

    of_subjects: (splines, terms, subjects), how far each moved the estimate, enlarged as in CR2.
    unseen: (splines, terms, rank), a root of the error that no residual can show. It is the prior's, which counts where
        the data say nothing; and that of whatever a single subject determines.
    leverages, variances, zone_edges: give the degrees of freedom. They are in standard terms, which `to_terms` takes to
        the formula's.
    """

    estimate: Functions
    of_subjects: FloatArray
    unseen: FloatArray
    to_terms: FloatArray
    leverages: Leverages
    variances: FloatArray
    zone_edges: FloatArray

    @classmethod
    def of(cls, equations: Equations, solution: Solution, stand_in: list[Functions]) -> "Influence":
        """The squares of `stand_in` add up to the model's covariance, which serves where one subject is alone."""
        system, nodes, to_terms = solution.system, equations.nodes, equations.to_terms
        sums = solution.sums
        leverages = Leverages.of(sums.subject_information)
        is_expected = (sums.observed == 1).all()
        observed = leverages if is_expected else observed_leverages(sums.subject_information, sums.observed)
        enlarged = observed.enlarged(sums.scores, nodes.zones)
        size = system.pilot.size
        unseen = system.solved(np.eye(size).reshape(size, *system.pilot.shape) * system.prior_weight * system.prior_sd)
        if (alone := leverages.alone.sum(axis=0)).any():
            errors = np.array([equations.in_standard_terms(own.at(nodes.locations)) for own in stand_in])
            scores = np.einsum("rnt,ntu->rnu", errors, sums.information @ leverages.on_scores(alone)[nodes.zones])
            unseen = np.concatenate([unseen, system.moved_by(scores)])
            unseen = np.moveaxis(compressed(np.moveaxis(unseen, 0, 2)), 2, 0)
        of_subjects, unseen = (
            np.ascontiguousarray(np.moveaxis(system.splines.span @ moves @ to_terms.T, 0, 2))
            for moves in (system.moved_by(enlarged), unseen)
        )
        totals = sums.subject_information.sum(axis=1) @ equations.mean_terms
        means = totals / np.maximum(totals @ equations.mean_terms, 1e-300)[:, None]
        variances = leverages.variances(sums.scores, nodes.zones, np.c_[np.ones(len(means)), means])
        return cls(solution.functions, of_subjects, unseen, to_terms, leverages, variances, nodes.zone_edges)

    @cached_property
    def subjects(self) -> int:
        """How many have data."""
        return int(np.count_nonzero(self.leverages.shares.any(axis=(1, 2, 3))))

    def errors(self, weights: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(points, subjects) and (points, rank): both parts of the error of (1 or points, terms) `weights`."""
        splines = self.estimate.basis.rows(points)

        def of(root: FloatArray) -> FloatArray:
            if len(weights) == 1:
                return np.asarray(splines @ (weights[0] @ root))
            return np.asarray(sum(own[:, None] * (splines @ root[:, term]) for term, own in enumerate(weights.T)))

        return of(self.of_subjects), of(self.unseen)

    def degrees(self, contrasts: FloatArray, points: FloatArray, in_the_tail: bool = False) -> FloatArray:
        """(points,): those of the summed variances of (rows, 1 or points, terms) `contrasts`. See `degrees`."""
        zones, case = np.searchsorted(self.zone_edges, points, side="right"), np.arange(len(points))
        if contrasts.shape[1] == 1:
            zones, case = np.unique(zones, return_inverse=True)
        standard = np.broadcast_to((contrasts @ self.to_terms).swapaxes(0, 1), (len(zones), *contrasts.shape[::2]))
        rule = InfluenceCovariance.in_the_tail if in_the_tail else InfluenceCovariance.satterthwaite
        found = [
            rule(InfluenceCovariance.of(self.leverages, self.variances, zones[some], standard[some]))
            for some in np.array_split(np.arange(len(zones)), -(-len(zones) // ZONES))
        ]
        return np.asarray(np.concatenate(found)[case])
