"""The model that the calibration samples. stan/population.stan states it, and docs/method.md explains it.

    curve(visit) = S x + F (M u + Gamma' x),    u ~ N(0, I),    Gamma ~ N(0, I)

u has the scores of the visit and of the groups around it. M gives each column of F its component's score times the
visit's multiplier, and without slopes is the identity. Gamma joins only terms and columns of one channel, and has no
part in the loadings of shared levels: with few groups, those would follow the coefficients instead.

Each column of S and of the loadings F is a spline with a normal prior. The coefficient functions are S + F Gamma':
smooth but for their own scores on the loadings, which is where chance means of u leak into them. Everything is in
standardised units of the outcome and of the covariates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.linalg.nesting import Nesting
from frim_bridge.model.design import Design
from frim_bridge.model.terms import RandomTerm, RandomTerms
from frim_bridge.smoothing.splines import Basis, to_bands

#: A loading's precision is proportional to the integral of f''^2 + w f^2. Its level weight w lies between these: from
#: nearly straight lines to waves as short as the splines allow.
LEVEL_WEIGHTS = 10.0, 1e8
#: The log of the kth loading's w is normal with this SD, about that of a wave with 1.5 k half periods.
#: These figures and the next were chosen by trying values: docs/computation.md says on what.
WEIGHT_SD = 2.0
#: The kth loading's size is half-Cauchy, with the first of these over the root of k as its scale. The visit's have
#: the second, since it is for the remainder to hold what the data cannot show of a visit.
SIZE_SCALES = 0.5, 0.05
#: No chain starts with a smaller size, from which it could not grow.
LEAST_SIZE = 1e-3
#: The half-Cauchy scale of a coefficient function's strength^-1/2: about that of one unit wave over the domain.
ROUGHNESS_SCALE = 30.0
#: The precision of a vague prior on the size of each coefficient function.
COEFFICIENT_RIDGE = 1e-2


@dataclass(eq=False)
class FactorState:
    """All the unknowns. Each step of the sampler replaces some of these arrays, and never writes into one.

    smooth: S, (splines, terms). loadings: F, (splines, columns). fixed_scores: Gamma, (terms, columns).
    scores: (visits, components), the u of each visit.
    smooth_strength: one for each column of S. sizes, level_weight: one for each of F. A size is the root mean square
    that the loading's prior expects.
    """

    smooth: FloatArray
    loadings: FloatArray
    fixed_scores: FloatArray
    scores: FloatArray
    smooth_strength: FloatArray
    sizes: FloatArray
    level_weight: FloatArray
    noise_sd: float

    @property
    def coefficients(self) -> FloatArray:
        return self.smooth + self.loadings @ self.fixed_scores.T


@dataclass(frozen=True, eq=False)
class FactorModel:
    """What is fixed: the splines, the random terms, the nesting of the visits, and their covariates."""

    basis: Basis
    terms: RandomTerms
    nesting: Nesting
    design: Design

    @cached_property
    def bend(self) -> FloatArray:
        """c' bend c is the integral of f''^2."""
        return self.basis.integral(2)

    @cached_property
    def mass(self) -> FloatArray:
        """c' mass c is the integral of f^2."""
        return self.basis.integral(0)

    @cached_property
    def penalty_bands(self) -> FloatArray:
        """(splines x BANDS, 2): the bands of `bend` and of `mass`."""
        return np.column_stack([to_bands(self.bend), to_bands(self.mass)])

    @cached_property
    def bends(self) -> FloatArray:
        """The eigenvalues of `bend` relative to `mass`."""
        return np.asarray(np.maximum(eigh(self.bend, self.mass, eigvals_only=True), 0))

    def unit_strength(self, level_weight: FloatArray) -> FloatArray:
        """The factor on the penalty that gives a loading a size of 1."""
        return np.asarray(np.sum(1 / (self.bends + level_weight[:, None]), axis=1))

    def loading_precisions(self, state: FactorState) -> FloatArray:
        """(2, columns): each loading's weights on `bend` and on `mass`."""
        strength = self.unit_strength(state.level_weight) / state.sizes**2
        return np.array([strength, strength * state.level_weight])

    @cached_property
    def rank(self) -> FloatArray:
        """(columns,): each loading's k. It grows by 1 for as many components as the term has effects."""
        return np.concatenate([np.tile(1 + np.arange(t.size) / len(t.effects), len(t.effects)) for t in self.terms])

    @cached_property
    def size_scales(self) -> FloatArray:
        is_outer = np.arange(len(self.rank)) < self.terms.visit.first_column
        return np.asarray(np.where(is_outer, *SIZE_SCALES) / np.sqrt(self.rank))

    def log_size_prior(self, sizes: FloatArray) -> FloatArray:
        """The density of each log size."""
        ratios = sizes / self.size_scales
        return np.asarray(-np.log(ratios + 1 / ratios))

    def log_weight_prior(self, level_weight: FloatArray) -> FloatArray:
        """The density of each log level weight, within its limits."""
        return np.asarray(-((np.log(level_weight / (1.5 * np.pi * self.rank) ** 4) / WEIGHT_SD) ** 2) / 2)

    @cached_property
    def channel(self) -> IntArray:
        """That of each column of [S, F]."""
        return np.concatenate([self.design.term_channel, self.design.effect_channel[self.terms.effect]])

    @cached_property
    def joined(self) -> BoolArray:
        """Mark the entries of Gamma that are not 0."""
        count = len(self.design.term_channel)
        is_own = self.terms.component >= sum(self.terms.shared.counts)
        return np.asarray((self.channel[:count, None] == self.channel[count:]) & is_own)

    @cached_property
    def _multipliers(self) -> FloatArray:
        return self.design.multipliers[:, self.terms.effect]

    def weights(self, scores: FloatArray) -> FloatArray:
        """(visits, columns): M u."""
        return scores[:, self.terms.component] * self._multipliers if self.terms.has_slopes else scores

    def groups(self, term: RandomTerm) -> IntArray:
        """Each visit's group."""
        return self.nesting.groups[:, self.level(term)]

    def level(self, term: RandomTerm) -> int:
        return list(self.terms.levels).index(term.level)

    def is_within(self, inner: RandomTerm, outer: RandomTerm) -> bool:
        """Whether the two have different levels, and one lies within the other."""
        return inner.level != outer.level and self.nesting.is_within(self.level(inner), self.level(outer))

    @cached_property
    def first_visits(self) -> dict[RandomTerm, IntArray]:
        """That of each of a term's groups."""
        return {term: np.unique(self.groups(term), return_index=True)[1] for term in self.terms}

    def of_groups(self, values: FloatArray, term: RandomTerm) -> FloatArray:
        """The visits' `values` at the first visit of each of a term's groups."""
        return values if term.level.per_visit else values.take(self.first_visits[term], axis=0)

    def own_scores(self, scores: FloatArray, term: RandomTerm) -> FloatArray:
        """(groups, components of the term)."""
        return self.of_groups(scores, term)[:, term.components]

    def group_curves(self, loadings: FloatArray, scores: list[FloatArray]) -> dict[RandomTerm, FloatArray]:
        """Each shared term's (n, groups, effects, splines), from (n, splines, columns) and each term's scores."""
        return {
            term: np.stack([own @ loadings[:, :, term.columns_of(z)].mT for z in range(len(term.effects))], axis=2)
            for term, own in zip(self.terms.shared, scores, strict=False)
        }

    def column_precisions(self, state: FactorState) -> tuple[FloatArray, FloatArray]:
        """The prior precision of column k of [S, F] is first[k] `bend` + second[k] `mass`."""
        of_bend, of_mass = self.loading_precisions(state)
        ridge = np.full(len(state.smooth_strength), COEFFICIENT_RIDGE)
        return np.r_[state.smooth_strength, of_bend], np.r_[ridge, of_mass]

    def _ample_weights(self, loadings: FloatArray) -> FloatArray:
        """Level weights at which each loading is a little smoother than its prior expects."""
        ratios = roughness(loadings, self.bend) / np.maximum(roughness(loadings, self.mass), 1e-300)
        return np.asarray(np.clip(ratios, *LEVEL_WEIGHTS))

    def continued(self, loadings: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        """One effect's `loadings`, followed up to `count` by smaller ones of white noise, which can grow any way."""
        noise = rng.standard_normal((len(loadings), count - loadings.shape[1]))
        sizes = np.sqrt(roughness(loadings[:, -1:], self.mass) / roughness(noise, self.mass))
        return np.hstack([loadings, sizes * noise / 2])

    def start(self, coefficients: FloatArray, loadings: FloatArray, noise_sd: float) -> FactorState:
        """A state at these functions. It is undersmoothed, since a column that is smoothed flat is slow to regrow."""
        return FactorState(
            coefficients,
            loadings,
            fixed_scores=np.zeros(self.joined.shape),
            scores=np.zeros(self.nesting.index.shape),
            smooth_strength=1 / (roughness(coefficients, self.bend) + ROUGHNESS_SCALE**2),
            sizes=np.maximum(np.sqrt(roughness(loadings, self.mass)), LEAST_SIZE),
            level_weight=self._ample_weights(loadings),
            noise_sd=noise_sd,
        )


def roughness(columns: FloatArray, penalty: FloatArray) -> FloatArray:
    """c' penalty c for each column c."""
    return np.asarray(np.maximum(np.sum(columns * (penalty @ columns), axis=0), 0))
