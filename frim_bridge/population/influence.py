"""The estimate with a root of its covariance: all that a statement about the population needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.population import compressed
from frim_bridge.population.equations import Equations, Functions
from frim_bridge.population.knots import ZONES
from frim_bridge.population.regression import Solution
from frim_bridge.population.variance.cr2 import Leverages, observed_leverages
from frim_bridge.population.variance.degrees import InfluenceCovariance
from frim_bridge.population.variance.freedom import DesignFreedom, Freedom, SubjectFreedom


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

    root: (splines, terms, units), that of their covariance. For independent subjects it has how far each moved the
        estimate, enlarged as in CR2. For a survey it has a column for each sampling unit or replicate.
    unseen: (splines, terms, rank), a root of the error that no residual can show. It is the prior's, which counts where
        the data say nothing; and that of whatever a single subject determines.
    freedom, zone_edges: give the degrees of freedom, in standard terms, which `to_terms` takes to the formula's.
    """

    plain: Functions
    root: FloatArray
    unseen: FloatArray
    to_terms: FloatArray
    freedom: Freedom
    zone_edges: FloatArray
    penalty: Penalty | None = None

    @classmethod
    def of(cls, equations: Equations, solution: Solution, stand_in: list[Functions]) -> "Influence":
        """The squares of `stand_in` add up to the model's covariance, which serves where one subject is alone."""
        root, unseen = (
            np.ascontiguousarray(np.moveaxis(solution.system.splines.span @ moves @ equations.to_terms.T, 0, 2))
            for moves in (_seen(equations, solution), _unseen(equations, solution, stand_in))
        )
        freedom = _freedom(equations, solution)
        return cls(solution.functions, root, unseen, equations.to_terms, freedom, equations.nodes.zone_edges)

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
        inverse = np.linalg.pinv(self.freedom.leverages.information, hermitian=True)
        return np.asarray(self.to_terms @ inverse @ self.to_terms.T)

    def errors(self, weights: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(points, units) and (points, rank): both parts of the error of (1 or points, terms) `weights`."""
        splines = self.plain.basis.rows(points)

        def of(root: FloatArray, weights: FloatArray) -> FloatArray:
            if len(weights) == 1:
                return np.asarray(splines @ (weights[0] @ root))
            return np.asarray(sum(own[:, None] * (splines @ root[:, term]) for term, own in enumerate(weights.T)))

        return of(self.root, weights @ self.shrinkage), of(self.all_unseen, weights)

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


def _seen(equations: Equations, solution: Solution) -> FloatArray:
    """(units, splines, terms): by CR2, by Taylor linearisation, or by solving again with each replicate's weights."""
    system, sums, sample = solution.system, solution.sums, equations.sample
    if sample is None:
        is_expected = (sums.observed == 1).all()
        observed = sums.leverages if is_expected else observed_leverages(sums.subject_information, sums.observed)
        return system.moved_by(observed.enlarged(sums.scores, equations.nodes.zones))
    if not sample.design.has_replicates:
        return sample.root(system.moved_by(sums.scores))
    # One step of Fisher scoring, which without a link is the whole way.
    scores = np.tensordot(sample.reweighted - 1, sums.scores, 1)
    informations = equations.informations(solution.functions, sample.reweighted)
    steps = [system.given(own).moved_by(score[None])[0] for own, score in zip(informations, scores, strict=True)]
    return sample.of_replicates(np.array(steps))


def _unseen(equations: Equations, solution: Solution, stand_in: list[Functions]) -> FloatArray:
    system, sums, nodes = solution.system, solution.sums, equations.nodes
    size = system.pilot.size
    unseen = system.solved(np.eye(size).reshape(size, *system.pilot.shape) * system.prior_weight * system.prior_sd)
    if not (alone := sums.leverages.alone.sum(axis=0)).any():
        return unseen
    errors = np.array([equations.in_standard_terms(own.at(nodes.locations)) for own in stand_in])
    scores = np.einsum("rnt,ntu->rnu", errors, sums.information @ sums.leverages.on_scores(alone)[nodes.zones])
    return np.moveaxis(compressed(np.moveaxis(np.concatenate([unseen, system.moved_by(scores)]), 0, 2)), 2, 0)


def _freedom(equations: Equations, solution: Solution) -> Freedom:
    """A weight multiplies a subject's information once, and the variance of its score twice."""
    sums, sample, weights = solution.sums, equations.sample, equations.weights
    totals = sums.subject_information.sum(axis=1) @ equations.mean_terms
    means = totals / np.maximum(totals @ equations.mean_terms, 1e-300)[:, None]
    scores = sums.scores if sample is None else sums.scores / np.sqrt(np.where(weights > 0, weights, 1))[:, None, None]
    variances = weights * sums.leverages.variances(scores, equations.nodes.zones, np.c_[np.ones(len(means)), means])
    if sample is None or (sample.design.is_weights_alone and sample.design.degrees is None):
        return SubjectFreedom(sums.leverages, variances)
    pieces = sample.pieces(variances[:, None, None, None] * sums.leverages.shares)
    return DesignFreedom(Leverages(pieces, sums.leverages.roots), sample.degrees)
