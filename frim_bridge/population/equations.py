"""The estimating equations of a regression at each node, unit by unit.

At one node, a unit's visits have working residuals r, covariates X and a working covariance V: that of a mixed model
with the formula's random terms. The unit's score is X' V^-1 r, and its information X' V^-1 X. V only weights the
visits. If it is wrong the estimate loses some precision, and its error is still right. Where subjects cross items, a
subject's X and r are net of what the items' effects predict of them, and likewise an item's.

Nothing links one node to another. So a covariate that varies along the curve gets its effect from the differences
between visits at the same point, and not from the quick changes within a visit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.sparse import csr_array

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.linalg.nesting import Nesting
from frim_bridge.model.design import Design
from frim_bridge.model.model_matrix import observed_values
from frim_bridge.model.population import symmetric_root
from frim_bridge.population.knots import Nodes
from frim_bridge.population.products import Grouping, crossed_predictions, nested_products
from frim_bridge.population.units import Units, Way
from frim_bridge.population.variance.cr2 import Leverages
from frim_bridge.population.variance.sample import Sample
from frim_bridge.population.working_scale import WorkingScale
from frim_bridge.smoothing.splines import Basis
from frim_bridge.system.parallel import checkpoint, in_threads

#: So many pairs of a visit and a node are taken at a time.
PAIRS_AT_ONCE = 250_000


@dataclass(frozen=True, eq=False)
class Functions:
    """Coefficient functions: (splines, terms) `coefficients` in a `basis`."""

    basis: Basis
    coefficients: FloatArray

    def at(self, points: FloatArray) -> FloatArray:
        """In a new last axis."""
        return self.basis.evaluate(self.coefficients, points)


@dataclass(frozen=True, eq=False)
class UnitSums:
    """Those of one way's units, in standard terms.

    scores: (units, nodes, terms). information: (units, zones, terms, terms), as expected.
    observed: (units, zones), the factor by which it is larger for the unit's own data. Where events are rare that is
        how many more it has than its share.
    """

    scores: FloatArray
    information: FloatArray
    observed: FloatArray

    @cached_property
    def leverages(self) -> Leverages:
        return Leverages.of(self.information)

    def pooled(self, sums: csr_array) -> "UnitSums":
        """Those of larger units, each of which `sums` some of these."""
        sizes = np.einsum("iztt->iz", self.information)
        scores, information = (
            (sums @ own.reshape(len(own), -1)).reshape(-1, *own.shape[1:]) for own in (self.scores, self.information)
        )
        return UnitSums(
            scores, information, 1 + sums @ (sizes * (self.observed - 1)) / np.maximum(sums @ sizes, 1e-300)
        )


@dataclass(frozen=True, eq=False)
class Sums:
    """The equations about some coefficients, whose (nodes, terms) `values` they have, in standard terms.

    score: (nodes, terms), and information: (nodes, terms, terms), are those of all the data.
    """

    values: FloatArray
    score: FloatArray
    information: FloatArray
    ways: list[UnitSums]


@dataclass(frozen=True, eq=False)
class Equations:
    """covariance: (effects, effects), the working one of all the random effects. The last is the visit's.

    sample: a survey's, whose weights multiply each subject's score and information.
    within: gives the coefficients' course within a node that pools several locations. Were that the estimate's own,
        visits with locations of their own would change the equations' slope, and the steps could run away.
    """

    curves: Curves
    design: Design
    nodes: Nodes
    scale: WorkingScale
    covariance: FloatArray
    sample: Sample | None = None
    within: Functions | None = None

    @cached_property
    def units(self) -> Units:
        return Units.of(self.curves, self.design.random_terms)

    @cached_property
    def weights(self) -> FloatArray:
        """(visits,)."""
        return np.ones(self.curves.n_visits) if self.sample is None else self.sample.weights[self.curves.subject]

    @cached_property
    def to_terms(self) -> FloatArray:
        """From standard terms, which are uncorrelated and have a mean square of 1, to those of the formula."""
        observed = observed_values(self.design, self.curves)[1]
        triangle = np.linalg.qr(observed / np.sqrt(len(observed)), mode="r")
        return np.asarray(solve_triangular(triangle, np.eye(len(triangle))))

    @cached_property
    def mean_terms(self) -> FloatArray:
        """The means of the standard terms, which combine them into the one that is most nearly constant."""
        return np.asarray(observed_values(self.design, self.curves)[1].mean(axis=0) @ self.to_terms)

    def in_standard_terms(self, coefficients: FloatArray) -> FloatArray:
        """Of (n, terms) `coefficients`."""
        return np.asarray(solve_triangular(self.to_terms, coefficients.T).T)

    def sums(self, about: Functions, moved_to: FloatArray | None = None) -> Sums:
        """The residuals may be `moved_to` other (nodes, terms) values, along the straight line that fits `about`."""
        nodes, terms, ways = self.nodes, len(self.to_terms), self.units.ways
        in_zone = (nodes.zones == np.arange(len(nodes.zone_edges) + 1)[:, None]).astype(float)
        own = self.in_standard_terms(about.at(nodes.locations))
        values = own if moved_to is None else moved_to
        residual = np.c_[own - values, np.ones(len(nodes))]
        shapes = (len(nodes), terms), (len(in_zone), terms, terms), (len(in_zone),)
        found = [UnitSums(*(np.zeros((way.count, *shape)) for shape in shapes)) for way in ways]

        def add(rows: IntArray) -> FloatArray:
            """Fill in the sums of a block's units, and give the products of all its visits."""
            whole, (residuals, precisions, bend) = (
                np.zeros((len(nodes), terms + 1, terms + 1)),
                self.residuals(rows, about),
            )
            units = [np.unique(way.unit[rows]) for way in ways]
            for some, of_all, each in self._products(rows, residuals, precisions, ways):
                whole[some] += of_all
                for sums, unit, products in zip(found, units, each, strict=True):
                    sums.scores[unit, some] = np.einsum("intu,nu->int", products[:, :, :-1], residual[some])
                    flat = products[:, :, :-1, :-1].reshape(*products.shape[:2], -1)
                    sums.information[unit] += (in_zone[:, some] @ flat).reshape(-1, *shapes[1])
            for sums, unit, way in zip(found, units, ways, strict=True):
                sums.observed[unit] = 1 + (
                    self._zone_means(rows, way, bend * residuals, precisions) if np.any(bend) else 0
                )
            return whole

        whole = np.sum(in_threads(add, self._blocks, "Regression at each point"), axis=0)
        return Sums(values, np.einsum("ntu,nu->nt", whole[:, :-1], residual), whole[:, :-1, :-1], found)

    def informations(self, about: Functions, factors: FloatArray) -> FloatArray:
        """(n, nodes, terms, terms): the information, with the weights times each of the (n, subjects) `factors`."""
        found = np.zeros((len(factors), len(self.nodes), *self.to_terms.shape))
        for rows in self._blocks:
            for some, _, (products,) in self._products(rows, *self.residuals(rows, about)[:2], self.units.ways):
                own = factors[:, np.unique(self.curves.subject[rows])]
                found[:, some] += np.tensordot(own, products[:, :, :-1, :-1], 1)
        return found

    def cell_scores(self, about: Functions) -> FloatArray:
        """(cells, nodes, terms): those of the visits that crossed units have in common."""
        (rows,) = self._blocks
        pieces = self._products(rows, *self.residuals(rows, about)[:2], [self.units.cells])
        return np.hstack([products[:, :, :-1, -1].copy() for _, _, (products,) in pieces])

    @cached_property
    def _blocks(self) -> list[IntArray]:
        """The rows of each run of whole units. Crossed units cannot be parted."""
        if self.units.are_crossed:
            return [np.arange(self.curves.n_visits)]
        return self.units.ways[0].blocks(self.curves.values.shape[1])

    def _zone_means(self, rows: IntArray, way: Way, values: FloatArray, weights: FloatArray) -> FloatArray:
        """(units, zones), of (rows, width) `values`."""
        unit, zones = np.unique(way.unit[rows], return_inverse=True)[1], len(self.nodes.zone_edges) + 1
        cells = (zones * unit[:, None] + self.nodes.zones[self.nodes.index(self.curves.locations_of(rows))]).ravel()
        total, weight = (
            np.bincount(cells, own.ravel(), zones * (unit.max() + 1)) for own in (weights * values, weights)
        )
        return np.asarray(total / np.maximum(weight, 1e-300)).reshape(-1, zones)

    def residuals(self, rows: IntArray, about: Functions) -> tuple[FloatArray, FloatArray, FloatArray | float]:
        """(rows, width): the working residuals and their noise's precisions, both 0 where missing; and the bend."""
        design, points = self.design, self.curves.locations_of(rows)
        functions = about.at(self.nodes.locations)[self.nodes.index(points)]
        if self.within is not None:
            functions += self.within.at(points) - self.within.at(self.nodes.locations)[self.nodes.index(points)]
        eta = np.zeros(self.curves.values[rows].shape) if design.known.offset is None else design.known.offset[rows]
        for channel, course in enumerate(self.channels(rows)):
            numbers = design.matrix[rows] * (design.term_channel == channel)
            part = numbers @ functions.T if functions.ndim == 2 else np.einsum("vt,vst->vs", numbers, functions)
            eta = eta + course * part
        residuals, noise, bend = self.scale.about(rows, eta)
        seen = np.isfinite(residuals)
        return np.where(seen, residuals, 0), np.where(seen, 1 / noise, 0), bend

    def channels(self, rows: IntArray) -> Iterator[FloatArray]:
        """Those of `Design`, which broadcast against the response."""
        yield np.ones(())
        yield from np.moveaxis(self.design.courses[rows], 2, 0)

    def cells(self, rows: IntArray) -> IntArray:
        """(rows, width): a number for each pair of a visit and a node."""
        first = len(self.nodes) * np.arange(len(rows))[:, None]
        return np.asarray(first + self.nodes.index(self.curves.locations_of(rows)))

    def _node_means(self, rows: IntArray, residuals: FloatArray, precisions: FloatArray) -> FloatArray:
        """(nodes, rows, channels + 1): a visit's means of each channel and of its residuals at each node.

        They are over the SD that its own effect and its noise give it there.
        """
        cells, size = self.cells(rows).ravel(), len(rows) * len(self.nodes)
        each = (np.bincount(cells, (precisions * own).ravel(), size) for own in (*self.channels(rows), residuals))
        sums = np.dstack([np.asarray(own, float).reshape(len(rows), -1).T for own in each])
        precision = sums[:, :, :1]
        return np.asarray(sums / np.sqrt(np.maximum(precision * (1 + precision * self.covariance[-1, -1]), 1e-300)))

    @cached_property
    def _outer_root(self) -> FloatArray:
        """Takes the effects above the visit to independent ones of variance 1. A level in no way is left out."""
        used, blocks = {level for way in self.units.ways for level in way.levels}, []
        for term in self.design.random_terms:
            blocks.append(symmetric_root(self.covariance[term.multipliers, term.multipliers]) * (term.level in used))
        return np.asarray(block_diag(*blocks))[:-1, :-1]

    @cached_property
    def _nesting(self) -> Nesting:
        """With each level's effects for its components."""
        terms = self.design.random_terms
        return Nesting.of(self.curves, terms.sized([len(term.effects) for term in terms]))

    def _products(
        self, rows: IntArray, residuals: FloatArray, precisions: FloatArray, ways: Sequence[Way]
    ) -> Iterator[tuple[slice, FloatArray, list[FloatArray]]]:
        """The products of X and r under V^-1, for some nodes at a time: those of all `rows`, and each way's by unit.

        They are (nodes, terms + 1, terms + 1), and (units, nodes, terms + 1, terms + 1).
        """
        design, means, count = self.design, self._node_means(rows, residuals, precisions), len(self._outer_root)
        for start in range(0, len(means), step := max(PAIRS_AT_ONCE // len(rows), 1)):
            checkpoint()
            own = means[start : start + step]
            effects = own[:, :, design.effect_channel[:-1]] * design.multipliers[rows, :-1] @ self._outer_root
            wanted = np.dstack([own[:, :, design.term_channel] * design.matrix[rows] @ self.to_terms, own[:, :, -1]])
            predicted = None
            if self.units.are_crossed:
                predicted = crossed_predictions(np.dstack([effects, wanted]), self._nesting.index[:, :count])
            each = [self._of_way(rows, way, effects, wanted, predicted) for way in ways]
            whole = each[0].sum(axis=0) if predicted is None else wanted.mT @ (wanted - predicted.sum(axis=2))
            yield slice(start, start + step), whole, each

    def _of_way(
        self, rows: IntArray, way: Way, effects: FloatArray, wanted: FloatArray, predicted: FloatArray | None
    ) -> FloatArray:
        numbers = [list(self.design.random_terms.levels).index(level) for level in reversed(way.levels[:-1])]
        own = self._nesting.components_of(numbers)
        if predicted is not None:
            wanted = wanted - np.delete(predicted, own, axis=2).sum(axis=2)
        levels = [Grouping(self._nesting.groups[rows, number], self._nesting.components[number]) for number in numbers]
        weights = self.weights[rows[np.unique(way.unit[rows], return_index=True)[1]], None, None, None]
        return np.asarray(nested_products(np.dstack([effects[:, :, own], wanted]), levels, way.unit[rows]) * weights)
