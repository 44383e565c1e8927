"""The parts of the model that all subjects share, and the model of some data given them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from frim_bridge.arrays import FloatArray, IntArray, Rows
from frim_bridge.data.courses import carried
from frim_bridge.data.curves import Curves
from frim_bridge.model.design import Design
from frim_bridge.model.families import Family
from frim_bridge.model.residuals import Remainder, ResidualProcess, ScalePosterior
from frim_bridge.model.shared import SharedCurves
from frim_bridge.model.terms import RandomTerms
from frim_bridge.smoothing.banded import BandedSplines
from frim_bridge.smoothing.splines import Basis

#: A visit's log scales are rounded to multiples of this, which changes an SD by at most 5%. Visits with equal ones
#: share their matrices. They are also held within these limits.
SCALE_STEP, LARGEST_LOG_SCALE = 0.2, 10.0
ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Population:
    """The parts of the model that all subjects share, as coefficients in `basis`.

    coefficients: (splines, terms).
    functions: (splines, columns), the eigenfunctions: one for each component, and for each effect of its term.
    variances: (components,), the eigenvalues.
    random_terms: share out the components and the columns.
    shared: the levels outside the subject. The three fields before it are about the others.
    """

    basis: Basis
    coefficients: FloatArray
    functions: FloatArray
    variances: FloatArray
    random_terms: RandomTerms
    shared: SharedCurves | None = None

    @cached_property
    def whole(self) -> "Population":
        """The same with the terms of all levels in one list, as tables show them."""
        if (shared := self.shared) is None:
            return self
        terms = RandomTerms((*shared.terms, *self.random_terms))
        functions, variances = np.hstack([shared.functions, self.functions]), np.r_[shared.variances, self.variances]
        return Population(self.basis, self.coefficients, functions, variances, terms.sized(terms.counts))

    def split(self, curves: FloatArray) -> "Population":
        """The inverse of `whole`, given the shared `curves`."""
        terms = self.random_terms
        if not terms.shared:
            return self
        first = terms.terms[len(terms.shared)]
        functions, variances = np.hsplit(self.functions, [first.first_column]), self.variances
        shared = SharedCurves(terms.shared, functions[0].copy(), variances[: first.first_component], curves)
        own = functions[1].copy(), variances[first.first_component :]
        return Population(self.basis, self.coefficients, *own, terms.nested, shared)

    def with_shared(self, curves: FloatArray) -> "Population":
        """With other shared `curves`."""
        return replace(self, shared=self.shared and replace(self.shared, curves=curves))

    @property
    def components(self) -> tuple[int, ...]:
        """The number of components of each random term."""
        return self.random_terms.counts

    def at(self, locations: FloatArray) -> FloatArray:
        """The eigenfunctions at `locations`, in a new last axis."""
        return self.basis.evaluate(self.functions, locations)


def combine(functions: FloatArray, weights: FloatArray) -> FloatArray:
    """f(s)' w for each row w of `weights`. `functions` is (points, k), or (rows, points, k)."""
    return weights @ functions.T if functions.ndim == 2 else (functions @ weights[:, :, None])[:, :, 0]


def spread(functions: FloatArray, covariances: FloatArray) -> FloatArray:
    """f(s)' C f(s) for each of the (rows, k, k) `covariances`."""
    if functions.ndim == 3:
        return np.asarray(np.einsum("vsk,vsk->vs", functions @ covariances, functions))
    products = functions[:, :, None] * functions[:, None, :]
    return covariances.reshape(len(covariances), -1) @ products.reshape(len(functions), -1).T


@dataclass(frozen=True, eq=False)
class Model:
    """Data and a population: eta = offset + X beta + the sum over random effects of z u + remainder.

    Without a `remainder`, what the components leave is independent noise of one variance.

    Methods take some `rows`, and `points` that are shared, or have one row or one for each visit. By default those are
    the visits' own locations.
    """

    curves: Curves
    design: Design
    family: Family
    population: Population
    remainder: Remainder | None = None

    @property
    def has_normal_scores(self) -> bool:
        """Whether the scores are normal given their SDs: exactly, or through the remainder's working observations."""
        return self.family.is_quadratic or self.residuals.working is not None

    @cached_property
    def residuals(self) -> Remainder:
        """The `remainder`, or its simplest case."""
        return self.remainder or Remainder.unexamined(
            ResidualProcess.white(self.population.basis), self.curves.n_visits
        )

    @property
    def process(self) -> ResidualProcess:
        return self.residuals.process

    @cached_property
    def scale_posterior(self) -> ScalePosterior:
        return ScalePosterior(self.residuals, self.curves.starts)

    @cached_property
    def mean_log_scales(self) -> FloatArray:
        """(visits, sources): the log of the posterior mean of each scale."""
        logs = self.scale_posterior.mean + np.einsum("vjj->vj", self.scale_posterior.covariance) / 2
        # Working observations have the weights that they have.
        return np.asarray(np.clip(logs, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE) * [1, 1, self.family.has_noise])

    @cached_property
    def log_scales(self) -> FloatArray:
        """Those with which each visit is filtered: the posterior mean of the logs, rounded."""
        centers = np.clip(self.scale_posterior.mean, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
        return np.asarray(SCALE_STEP * np.round(centers / SCALE_STEP) * [1, 1, self.family.has_noise])

    def channels(self, rows: Rows, points: FloatArray) -> FloatArray:
        """(rows, points, channels). Between a visit's own locations, its covariates are joined by straight lines."""
        courses, own = self.design.courses[rows], self.curves.locations_of(rows)
        if not np.array_equal(np.atleast_2d(points), np.atleast_2d(own), equal_nan=True):
            courses = np.nan_to_num(np.dstack([carried(course, own, points) for course in courses.transpose(2, 0, 1)]))
        return np.insert(courses, 0, 1, axis=2)

    def _carried(self, values: FloatArray, rows: Rows, points: FloatArray | None) -> FloatArray:
        """(rows, points) of `values` that are laid out like the response. Straight lines join a visit's own."""
        own = self.curves.locations_of(rows)
        if points is None or np.array_equal(np.atleast_2d(points), np.atleast_2d(own), equal_nan=True):
            return values[rows]
        return np.nan_to_num(carried(values[rows], own, points))

    def offset(self, rows: Rows = ALL, points: FloatArray | None = None) -> FloatArray | float:
        """(rows, points), or 0 if the formula has none."""
        offset = self.design.known.offset
        return 0.0 if offset is None else self._carried(offset, rows, points)

    def family_at(self, rows: Rows = ALL, points: FloatArray | None = None) -> Family:
        """The family, given the (rows, points) trials if there are any."""
        trials = self.design.known.trials
        return self.family if trials is None else self.family.given(np.round(self._carried(trials, rows, points)))

    @cached_property
    def can_be_overdispersed(self) -> bool:
        """Whether the data can vary more than the family allows, so that a quasi-likelihood makes sense."""
        return self.family_at().allows_quasi_likelihood

    def fixed_part(self, rows: Rows = ALL, points: FloatArray | None = None) -> FloatArray:
        """(rows, points): what the population fixes. That is the offset, X beta and the `shared_part`."""
        points = self.curves.locations_of(rows) if points is None else points
        values = self.population.basis.evaluate(self.population.coefficients, points)
        if self.design.varies:
            values = values * self.channels(rows, points)[:, :, self.design.term_channel]
        fixed = combine(values, self.design.matrix[rows])
        if self.population.shared is not None:
            fixed += self.shared_part(rows, points)
        return fixed if self.design.known.offset is None else fixed + self.offset(rows, points)

    def shared_part(self, rows: Rows, points: FloatArray) -> FloatArray | float:
        """(rows, points): what the shared levels add, or 0 if there are none."""
        if self.population.shared is None:
            return 0.0
        splines = self.splines(rows, points)
        own = self.design.take(rows).stack_shared(self.population.shared.curves)
        return combine(splines[0] if len(splines) == 1 else splines, own)

    def functions(self, rows: Rows = ALL, points: FloatArray | None = None) -> FloatArray:
        """What a unit score of each component adds to the curves: (points, components) if that is the same for all."""
        return self.multiplied(self.column_values(rows, points), rows)

    def column_values(self, rows: Rows = ALL, points: FloatArray | None = None) -> FloatArray:
        """The same for a unit weight of each column."""
        points = self.curves.locations_of(rows) if points is None else points
        values, terms = self.population.at(points), self.population.random_terms
        if self.design.effect_channel.any():
            values = values * self.channels(rows, points)[:, :, self.design.effect_channel[terms.effect]]
        return values

    def column_weights(self, rows: Rows) -> FloatArray:
        """(rows, columns, components): each column's weight for a unit score, which is the visit's multiplier."""
        terms = self.population.random_terms
        return np.asarray(self.design.multipliers[rows][:, terms.effect, None] * terms.sums)

    def multiplied(self, values: FloatArray, rows: Rows) -> FloatArray:
        """From the `values` of the columns to those of the components."""
        return values @ self.column_weights(rows) if self.population.random_terms.has_slopes else values

    def splines(self, rows: Rows, points: FloatArray) -> FloatArray:
        """(1 or rows, points, channels x splines): the splines times each channel. See `Design.stack`."""
        basis = self.population.basis
        splines = basis.evaluate(np.eye(basis.size), np.atleast_2d(points))
        if not self.design.varies:
            return splines
        stacked = self.channels(rows, points)[:, :, :, None] * splines[:, :, None]
        return np.asarray(stacked.reshape(*stacked.shape[:2], -1))

    def banded_splines(self, rows: Rows, points: FloatArray) -> BandedSplines:
        """The same without their zeros, and in single precision."""
        channels = self.channels(rows, points) if self.design.varies else None
        return BandedSplines.of(self.population.basis, points, channels)

    def take(self, rows: Rows) -> "Model":
        """The model of the visits at `rows` alone."""
        remainder = self.remainder and self.remainder.take(rows)
        return replace(self, curves=self.curves.take(rows), design=self.design.take(rows), remainder=remainder)


@dataclass(frozen=True, eq=False)
class Spread:
    """The error of the coefficient functions' splines, in independent parts that add up.

    roots: each part's (splines, terms, rank), which gives its error from a standard normal vector. After the first
        there is one for each random term whose groups have a chance mean, with `degrees` of freedom.
    """

    roots: tuple[FloatArray, ...]
    degrees: FloatArray = field(default_factory=lambda: np.zeros(0))


def compressed(root: FloatArray) -> FloatArray:
    """A (..., rank) root of the same covariance, without the directions that only rounding gives it."""
    vectors, sizes, _ = np.linalg.svd(root.reshape(-1, root.shape[-1]), full_matrices=False)
    kept = sizes >= 1e-12 * sizes[0]
    return np.ascontiguousarray((vectors * sizes)[:, kept]).reshape(*root.shape[:-1], -1)


def symmetric_root(covariance: FloatArray) -> FloatArray:
    """Of each matrix in the last two axes. It does not depend on the signs that LAPACK gives the eigenvectors."""
    sizes, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(sizes, 0))[..., None, :] @ vectors.mT)


@dataclass(frozen=True, eq=False)
class ChanceMeans:
    """The coefficients' error from not knowing the groups' mean: `directions` times weights that have t distributions.

    directions: (splines, terms, n). degrees: (n,), each one's degrees of freedom.
    shared: (n, curves, splines), how the shared curves move with each direction, so that no visit's curve does.
    """

    directions: FloatArray
    degrees: FloatArray
    shared: FloatArray | None = None

    @classmethod
    def of(cls, shape: tuple[int, ...], roots: Sequence[FloatArray] = (), degrees: Sequence[int] = ()) -> "ChanceMeans":
        """From each term's directions and degrees of freedom, for coefficients of this `shape`."""
        counts = np.array([root.shape[2] for root in roots], dtype=int)
        return cls(np.dstack([np.zeros((*shape, 0)), *roots]), np.repeat(np.array(degrees, dtype=float), counts))

    def weights(self, count: int, rng: np.random.Generator) -> FloatArray:
        """(n, count). The chi-squares are stratified, since the few smallest decide the tails."""
        chances, degrees = (rng.permutation(count) + rng.random(count)) / count, self.degrees[:, None]
        distinct, codes = np.unique(degrees, return_inverse=True)
        scales = np.sqrt(distinct[:, None] / chdtri(distinct[:, None], chances))
        return np.asarray(rng.standard_normal((len(degrees), count)) * scales[codes.ravel()])


@dataclass(frozen=True, eq=False)
class PopulationDraws:
    """Posterior draws of the population itself, in the basis of its estimate.

    coefficients: (draws, splines, terms), without the error of the `chance_means`.
    loadings: (draws, splines, columns), for scores of variance 1.
    noise_sd: (draws,); for the other families the root of the dispersion, which is normally 1.
    unresolved: what the estimate's eigenfunctions cannot represent of the `loadings`.
    borrowed: (draws, terms, terms), the fraction of an inner random term's variance (last) that an outer one's
        `loadings` also hold, as its groups' chance means. It is 0 but in formats 2 and 3.
    scatter: (draws, components, components), the covariance that the groups' drawn scores have within each term. It is
        below 1 where few groups leave the `loadings` room to be large. Format version 1 has none.
    chains: how many, of equal length, lie end to end.
    shared: (draws, curves, splines), the shared curves less their mean. Columns and terms are those of all levels.
    """

    coefficients: FloatArray
    loadings: FloatArray
    noise_sd: FloatArray
    unresolved: FloatArray
    chance_means: ChanceMeans
    borrowed: FloatArray
    scatter: FloatArray | None
    chains: int = 1
    shared: FloatArray | None = None

    def take(self, kept: IntArray) -> "PopulationDraws":
        drawn = {name: own[kept] for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        return replace(self, **drawn, chains=1)  # type: ignore[arg-type]

    def ranked(self, order: FloatArray) -> "PopulationDraws":
        """In the order of the first of these random numbers."""
        return self.take(order[: len(self.noise_sd)].argsort())

    def of_subjects(self, model: Model) -> "PopulationDraws":
        """What the visits of `model` need: the loadings within subjects, and their own shared curves in order."""
        if self.shared is None or self.chance_means.shared is None:
            return self
        own, numbers = slice(-model.population.functions.shape[1], None), np.unique(model.design.shared)
        return replace(
            self,
            loadings=self.loadings[:, :, own],
            unresolved=self.unresolved[:, :, own],
            chance_means=replace(self.chance_means, shared=self.chance_means.shared[:, numbers]),
            shared=self.shared[:, numbers],
        )
