"""The estimating equations of a regression at each node, subject by subject.

At one node, a subject's visits have working residuals r, covariates X and a working covariance V: that of a mixed model
with the formula's random terms. The subject's score is X' V^-1 r, and its information X' V^-1 X. V only weights the
visits. If it is wrong the estimate loses some precision, and its error is still right.

Nothing links one node to another. So a covariate that varies along the curve gets its effect from the differences
between visits at the same point, and not from the quick changes within a visit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.model.design import Design
from frim_bridge.model.model_matrix import observed_values
from frim_bridge.model.population import symmetric_root
from frim_bridge.population.knots import Nodes
from frim_bridge.population.variance.cr2 import Leverages
from frim_bridge.population.variance.sample import Sample
from frim_bridge.population.working_scale import WorkingScale
from frim_bridge.smoothing.splines import Basis
from frim_bridge.system.parallel import checkpoint

#: A block of whole subjects has about this many points.
POINTS_PER_BLOCK = 200_000


@dataclass(frozen=True, eq=False)
class Functions:
    """Coefficient functions: (splines, terms) `coefficients` in a `basis`."""

    basis: Basis
    coefficients: FloatArray

    def at(self, points: FloatArray) -> FloatArray:
        """In a new last axis."""
        return self.basis.evaluate(self.coefficients, points)


@dataclass(frozen=True, eq=False)
class Sums:
    """The equations about some coefficients, whose (nodes, terms) `values` they have, in standard terms.

    scores: (subjects, nodes, terms). information: (nodes, terms, terms), of all subjects together.
    subject_information: (subjects, zones, terms, terms), as expected. observed: (subjects, zones), the factor by which
        it is larger for the subject's own data. Where events are rare that is how many more it has than its share.
    """

    values: FloatArray
    scores: FloatArray
    information: FloatArray
    subject_information: FloatArray
    observed: FloatArray

    @cached_property
    def leverages(self) -> Leverages:
        return Leverages.of(self.subject_information)

    def zone_scores(self, nodes: Nodes) -> FloatArray:
        """(subjects, zones that have a node, terms): the `scores`, added within each."""
        return np.asarray(np.add.reduceat(self.scores, np.unique(nodes.zones, return_index=True)[1], axis=1))


def subject_blocks(curves: Curves) -> list[slice]:
    """The rows of runs of whole subjects."""
    block = curves.starts[:-1] * curves.values.shape[1] // POINTS_PER_BLOCK
    edges = np.r_[curves.starts[np.unique(block, return_index=True)[1]], curves.n_visits]
    return [slice(start, stop) for start, stop in pairwise(edges)]


@dataclass(frozen=True, eq=False)
class Equations:
    """covariance: (effects, effects), the working one of all the random effects. The last is the visit's.

    sample: a survey's, whose weights multiply each subject's score and information.
    """

    curves: Curves
    design: Design
    nodes: Nodes
    scale: WorkingScale
    covariance: FloatArray
    sample: Sample | None = None

    @cached_property
    def weights(self) -> FloatArray:
        return np.ones(self.curves.n_subjects) if self.sample is None else self.sample.weights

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
        nodes, terms, subjects = self.nodes, len(self.to_terms), self.curves.n_subjects
        in_zone = (nodes.zones == np.arange(len(nodes.zone_edges) + 1)[:, None]).astype(float)
        own = self.in_standard_terms(about.at(nodes.locations))
        values = own if moved_to is None else moved_to
        scores, information = np.zeros((subjects, len(nodes), terms)), np.zeros((len(nodes), terms, terms))
        by_zone, residual = np.zeros((subjects, len(in_zone), terms**2)), np.c_[own - values, np.ones(len(nodes))]
        observed = np.ones((subjects, len(in_zone)))
        for rows in subject_blocks(self.curves):
            checkpoint()
            residuals, precisions, bend = self.residuals(rows, about)
            products = self._products(rows, self._weighted_columns(rows, residuals, precisions))
            found = self._subjects(rows)
            scores[found] = np.einsum("intu,nu->int", products[:, :, :-1], residual)
            information += products[:, :, :-1, :-1].sum(axis=0)
            by_zone[found] = in_zone @ products[:, :, :-1, :-1].reshape(len(products), len(nodes), -1)
            if np.any(bend):
                observed[found] += self._zone_means(rows, bend * residuals, precisions)
        return Sums(values, scores, information, by_zone.reshape(subjects, -1, terms, terms), observed)

    def informations(self, about: Functions, factors: FloatArray) -> FloatArray:
        """(n, nodes, terms, terms): the information, with the weights times each of the (n, subjects) `factors`."""
        found = np.zeros((len(factors), len(self.nodes), *self.to_terms.shape))
        for rows in subject_blocks(self.curves):
            products = self._products(rows, self._weighted_columns(rows, *self.residuals(rows, about)[:2]))
            found += np.tensordot(factors[:, self._subjects(rows)], products[:, :, :-1, :-1], 1)
        return found

    def _subjects(self, rows: slice) -> slice:
        return slice(self.curves.subject[rows.start], self.curves.subject[rows.stop - 1] + 1)

    def _zone_means(self, rows: slice, values: FloatArray, weights: FloatArray) -> FloatArray:
        """(subjects, zones), of (rows, width) `values`."""
        subject, zones = self.curves.subject[rows] - self.curves.subject[rows.start], len(self.nodes.zone_edges) + 1
        cells = (zones * subject[:, None] + self.nodes.zones[self.nodes.index(self.curves.locations_of(rows))]).ravel()
        total, weight = (
            np.bincount(cells, own.ravel(), zones * (subject[-1] + 1)) for own in (weights * values, weights)
        )
        return np.asarray(total / np.maximum(weight, 1e-300)).reshape(-1, zones)

    def residuals(self, rows: slice, about: Functions) -> tuple[FloatArray, FloatArray, FloatArray | float]:
        """(rows, width): the working residuals and their noise's precisions, both 0 where missing; and the bend."""
        design, functions = self.design, about.at(self.curves.locations_of(rows))
        eta = np.zeros(self.curves.values[rows].shape) if design.known.offset is None else design.known.offset[rows]
        for channel, course in enumerate(self.channels(rows)):
            numbers = design.matrix[rows] * (design.term_channel == channel)
            part = numbers @ functions.T if functions.ndim == 2 else np.einsum("vt,vst->vs", numbers, functions)
            eta = eta + course * part
        residuals, noise, bend = self.scale.about(rows, eta)
        seen = np.isfinite(residuals)
        return np.where(seen, residuals, 0), np.where(seen, 1 / noise, 0), bend

    def channels(self, rows: slice) -> Iterator[FloatArray]:
        """Those of `Design`, which broadcast against the response."""
        yield np.ones(())
        yield from np.moveaxis(self.design.courses[rows], 2, 0)

    def cells(self, rows: slice) -> IntArray:
        """(rows, width): a number for each pair of a visit and a node."""
        first = len(self.nodes) * np.arange(rows.stop - rows.start)[:, None]
        return np.asarray(first + self.nodes.index(self.curves.locations_of(rows)))

    def _weighted_columns(self, rows: slice, residuals: FloatArray, precisions: FloatArray) -> FloatArray:
        """(nodes, rows, columns): the outer levels' random effects, the terms and the residual.

        They are a visit's means at a node, over the SD that its own effect and its noise give it there.
        """
        design, cells, size = self.design, self.cells(rows).ravel(), len(residuals) * len(self.nodes)

        def total(values: FloatArray) -> FloatArray:
            return (
                np.asarray(np.bincount(cells, (precisions * values).ravel(), size), float).reshape(len(residuals), -1).T
            )

        totals = np.dstack([total(values) for values in (*self.channels(rows), residuals)])
        precision = totals[:, :, :1]
        means = totals / np.sqrt(np.maximum(precision * (1 + precision * self.covariance[-1, -1]), 1e-300))
        effects = means[:, :, design.effect_channel[:-1]] * design.multipliers[rows, :-1]
        terms = means[:, :, design.term_channel] * design.matrix[rows]
        return np.dstack([effects @ self._outer_root, terms @ self.to_terms, means[:, :, -1]])

    @cached_property
    def _outer_root(self) -> FloatArray:
        """Takes the effects of all levels but the visit's to independent ones of variance 1."""
        blocks = [self.covariance[term.multipliers, term.multipliers] for term in self.design.random_terms]
        return np.asarray(block_diag(*map(symmetric_root, blocks[:-1])))

    @cached_property
    def _levels(self) -> list[tuple[IntArray, slice]]:
        """From the inside out, each outer level's groups and effects."""
        terms, found = list(self.design.random_terms)[:-1], []
        for level in dict.fromkeys(term.level for term in reversed(terms)):
            own = [term.multipliers for term in terms if term.level == level]
            found.append((level.groups(self.curves), slice(own[0].start, own[-1].stop)))
        return found

    def _products(self, rows: slice, columns: FloatArray) -> FloatArray:
        """(subjects, nodes, terms + 1, terms + 1): the products of X and r under V^-1.

        A level's effects are integrated out of each of its groups' products, which are then added within the next.
        """
        members = _members(self._levels[0][0][rows])
        products = np.array([columns[:, own].mT @ columns[:, own] for own in members])
        for number, (groups, effects) in enumerate(self._levels):
            if number:
                outer = _members(groups[rows][[own[0] for own in members]])
                products, members = np.array([products[own].sum(axis=0) for own in outer]), _members(groups[rows])
            kept = np.delete(np.arange(products.shape[-1]), effects)
            links = products[..., effects, :][..., kept]
            precision = products[..., effects, effects] + np.eye(links.shape[-2])
            solved = links / precision if links.shape[-2] == 1 else np.linalg.solve(precision, links)
            products = products[..., kept[:, None], kept] - np.einsum("gnet,gneu->gntu", links, solved)
        return products * self.weights[self._subjects(rows), None, None, None]


def _members(groups: IntArray) -> list[IntArray]:
    """The positions of each group's members, by ascending group."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
