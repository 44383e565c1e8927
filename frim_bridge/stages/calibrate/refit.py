"""The bridge between a `Model`, in the data's units, and the factor model's chain, in standardised ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.linalg.correlated import evidence_of
from frim_bridge.linalg.evidence import Evidence
from frim_bridge.linalg.independent import SINGLE_PRECISION_BELOW, Sites, pearson_residuals, refine
from frim_bridge.linalg.nesting import Nesting
from frim_bridge.linalg.quadratic import Quadratic
from frim_bridge.model.design import Design
from frim_bridge.model.population import Model, Population, combine
from frim_bridge.model.standard import standardize
from frim_bridge.model.terms import RandomTerm, RandomTerms
from frim_bridge.smoothing.splines import DEGREE, Basis
from frim_bridge.stages.calibrate.chains import FactorDraws, run_chain
from frim_bridge.stages.calibrate.factor_chain import draw_loading_priors, draw_scores, draw_strengths, on_scores
from frim_bridge.stages.calibrate.factor_model import FactorModel
from frim_bridge.stages.calibrate.seam import joining
from frim_bridge.stages.decompose.mfpca import conventional_signs
from frim_bridge.stages.family_shape import shape_at_sites
from frim_bridge.stages.remainder.estimate import FIRST_STRENGTHS, Estimate, first_estimate, improve, improve_stand_ins
from frim_bridge.stages.remainder.visits import unexamined

#: The splines have a knot interval for each bin width, within these limits.
FEWEST_INTERVALS, MOST_INTERVALS = 40, 100
#: The warm-up settles the model, which the user's seed must not change. So it always has this stream.
WARM_UP_STREAM = 0
#: When the loadings are rearranged, their priors' parameters take so many steps to catch up.
PRIOR_STEPS = 10


def refit_basis(curves: Curves, bin_width: float, end: float | None = None) -> Basis:
    """Splines up to `end` that resolve a bin's width, with knots halfway between even ones and the data's quantiles."""
    low, high = curves.span[0], curves.span[1] if end is None else end
    locations = np.unique(np.append(curves.locations[~np.isnan(curves.locations)], high))
    intervals = int(np.clip(round((high - low) / bin_width), FEWEST_INTERVALS, MOST_INTERVALS))
    shares = np.linspace(0, 1, min(intervals, len(locations) - DEGREE) + 1)
    return Basis((np.quantile(locations, shares) + low + shares * (high - low)) / 2)


def in_basis(pilot: Population, basis: Basis) -> Population:
    """The least squares fit of `pilot`'s functions in `basis`, at four points in each knot interval."""
    points = np.interp(np.arange(0, len(basis.breaks) - 0.9, 0.25), range(len(basis.breaks)), basis.breaks)
    to_basis = np.linalg.pinv(basis.rows(points).toarray()) @ pilot.basis.rows(points).toarray()
    whole = pilot.whole
    moved = Population(
        basis, to_basis @ whole.coefficients, to_basis @ whole.functions, whole.variances, whole.random_terms
    )
    return moved.split(pilot.shared.curves @ to_basis.T) if pilot.shared else moved


class Refit:
    """The chain and its bookkeeping. `model` holds the latest estimate of the population, in the data's units.

    `noise_sd` is in units of the outcome's SD, `unit`. For counts it is the root of a quasi-likelihood's dispersion.
    With `cyclic`, the ends of the basis are joined.
    """

    def __init__(self, model: Model, unit: float, noise_sd: float = 0.5, cyclic: bool = False) -> None:
        self.cyclic = cyclic
        self.model, self.unit, self.rng = model, unit, np.random.default_rng(WARM_UP_STREAM)
        population = model.population
        self.standard = standardize(model.design, model.curves)
        # The chain works about constants, which its roughness penalty does not see.
        self.origin = np.tile(population.coefficients.mean(axis=0), (population.basis.size, 1))
        self.grid = population.basis.rows(model.curves.grid).toarray()
        self.sites: Sites | None = None
        self.strengths, self.nesting = FIRST_STRENGTHS, Nesting.of(model.curves, model.design.random_terms)
        if not model.has_normal_scores:
            self.sites = refine(model, np.log(population.variances) / 2, None, 4)[0]
        elif model.remainder is None and model.family.stood_in(model.curves.values).any():
            self.model = unexamined(model, model.process, noise_sd * unit)
        self.noise_sd = noise_sd if model.family.has_noise else self._quasi_sd()
        self.evidence = self._gather()

    @property
    def population(self) -> Population:
        """The estimate, with the terms of all levels."""
        return self.model.population.whole

    def _quasi_sd(self) -> float:
        """The root of the dispersion of counts without a remainder, whose bursts the loadings would chase.

        It is taken as 1 less than it seems, so that counts which only vary a little too much keep their likelihood.
        """
        if self.sites is None or not self.model.can_be_overdispersed:
            return 1.0
        residuals, expected = pearson_residuals(self.model, self.sites)
        dispersion = float(np.nansum(residuals**2)) / expected
        return float(np.sqrt(max(dispersion - 1, 1)))

    def _in_standard_terms(self, model: Model, coefficients: FloatArray, design: Design) -> Model:
        """`model` with a standardised `design`, about `coefficients` in the chain's terms and units."""
        origin = np.linalg.solve(self.standard.to_terms, self.origin.T).T
        population = replace(model.population, coefficients=origin + self.unit * coefficients, shared=None)
        return replace(model, design=design, population=population)

    def _gather(self) -> Evidence:
        centred = self._in_standard_terms(self.model, np.zeros_like(self.origin), self.standard.design)
        raw = evidence_of(centred, self.sites)
        # As in `gather`: working observations and a remainder are weak, and leave the visits many patterns.
        family, is_rough = self.model.family, not (self.model.process.is_white or self.model.design.varies)
        limit = SINGLE_PRECISION_BELOW * (self.noise_sd**2 if family.has_noise else 1)
        single = (is_rough or not family.is_quadratic) and raw.gram.max() < limit
        gram = raw.gram.astype(np.float32, copy=False) if single else raw.gram
        return replace(raw, gram=gram, linear=raw.linear / self.unit, squares=raw.squares / self.unit**2)

    def _coefficients(self) -> FloatArray:
        about_origin = self.model.population.coefficients - self.origin
        return np.linalg.solve(self.standard.to_terms, about_origin.T).T / self.unit

    def loadings(self) -> FloatArray:
        """Those of the estimate, in the chain's units."""
        population, terms = self.population, self.population.random_terms
        loadings = population.functions * np.sqrt(population.variances)[terms.component] / self.unit
        return np.linalg.solve(terms.of_columns(self.standard.to_effects), loadings.T).T

    def possible(self, counts: Sequence[int]) -> tuple[int, ...]:
        """`counts`, cut to what the splines can hold."""
        return tuple(min(count, self.model.population.basis.size - 1) for count in counts)

    def start(self, counts: Sequence[int]) -> None:
        """Start a chain with so many components, from the estimate's."""
        self._start_at(self.population.random_terms, self._coefficients(), self.loadings(), counts)

    def resize(self, counts: Sequence[int]) -> None:
        """Go on from the chain's state with so many components, in the order of their sizes."""
        terms, state = self.factors.terms, self.state
        if self.possible(counts) == terms.counts:
            return
        ordered = []
        for term in terms:
            each = np.hsplit(state.loadings[:, term.columns], len(term.effects))
            rotation = np.linalg.eigh(np.sum([own.T @ self.factors.mass @ own for own in each], axis=0))[1][:, ::-1]
            ordered += [own @ (rotation * conventional_signs(self.grid @ each[0] @ rotation)) for own in each]
        self._start_at(terms, state.coefficients, np.hstack(ordered), counts)
        for _ in range(PRIOR_STEPS):
            draw_strengths(self.factors, self.state, self.rng)
            draw_loading_priors(self.factors, self.state, self.rng)

    def _start_at(
        self, given: RandomTerms, coefficients: FloatArray, loadings: FloatArray, counts: Sequence[int]
    ) -> None:
        """The `given` terms' loadings are cut to their counts, or followed by smaller ones from their prior."""
        terms, basis = given.sized(self.possible(counts)), self.model.population.basis
        self.factors = FactorModel(basis, terms, self._nesting(terms), self.standard.design)
        each = [
            self.factors.continued(own[:, :count], count, self.rng)
            for term, count in zip(given, terms.counts, strict=True)
            for own in np.hsplit(loadings[:, term.columns], len(term.effects))
        ]
        self.state = self.factors.start(coefficients, np.hstack(each), self.noise_sd)

    def _nesting(self, terms: RandomTerms) -> Nesting:
        return replace(self.nesting, components=terms.level_counts)

    def shared_curves(self, count: int, of_terms: dict[RandomTerm, FloatArray]) -> FloatArray:
        """(count, curves, splines) in the data's units, from `FactorModel.group_curves`. Other terms' are 0."""
        numbers, to_effects = self.model.design.shared, self.unit * self.standard.to_effects
        found = np.zeros((count, numbers.max(initial=-1) + 1, self.factors.basis.size))
        for term, curves in of_terms.items():
            own = term.multipliers
            found[:, numbers[self.factors.first_visits[term], own]] = to_effects[own, own] @ curves
        return found

    def advance(self, iterations: int) -> None:
        """Go on with the warm-up's chain, and take its last draw for the population."""
        run = self.joined(
            run_chain(self.factors, self.evidence, self.state, self.rng, range(iterations - 1, iterations))
        )
        shared = self.shared_curves(1, self.factors.group_curves(run.loadings, run.outer_scores(self.factors)))
        self.estimate(self.factors.terms, run.coefficients, run.loadings, run.noise_sd, shared)

    def joined(self, draws: FactorDraws) -> FactorDraws:
        """With the ends of a cyclic domain joined."""
        if not self.cyclic:
            return draws
        join = joining(self.factors.basis)
        outer, own = np.dsplit(draws.loadings, [self.factors.terms.visit.first_column])
        return draws._replace(coefficients=join @ draws.coefficients, loadings=np.dstack([join @ outer, own]))

    def estimate(
        self,
        terms: RandomTerms,
        coefficients: FloatArray,
        loadings: FloatArray,
        noise_sd: FloatArray,
        shared: FloatArray,
    ) -> None:
        """Take the draws' mean coefficients and `shared` curves, and the eigenfunctions of their mean covariances."""
        each = [
            principal_components(self.unit * loadings[:, :, term.columns], len(term.effects), self.grid)
            for term in terms
        ]
        functions, variances = (np.hstack(own) for own in zip(*each, strict=True))
        mean = self.origin + self.unit * coefficients.mean(axis=0) @ self.standard.to_terms.T
        functions = functions @ terms.of_columns(self.standard.to_effects).T
        population = Population(self.factors.basis, mean, functions, variances, terms).split(shared.mean(axis=0))
        self.model, self.noise_sd = replace(self.model, population=population), float(noise_sd[-1])

    def update_likelihood(self) -> bool:
        """Renew what the evidence depends on, at the latest estimate. Say whether that changed little."""
        if not self.model.process.is_white:
            self._take(improve(Estimate(self.model, self.noise_sd * self.unit, self.strengths), self.unit, self.rng))
            return True
        if self.model.residuals.working is not None:
            self.model = improve_stand_ins(Estimate(self.model, self.noise_sd * self.unit, self.strengths))
            self.evidence = self._gather()
            return False
        if self.sites is None:
            return True
        before = self.sites
        log_sd = np.log(self.model.population.variances) / 2
        self.sites = refine(self.model, log_sd, before, 2, np.log(self.noise_sd))[0]
        self.model = shape_at_sites(self.model, self.sites)
        self.noise_sd = self.state.noise_sd = self._quasi_sd()
        self.evidence = self._gather()
        return bool(np.mean((self.sites.mean - before.mean) ** 2) < 0.25 * np.mean(self.sites.variance))

    def add_remainder(self, counts: Sequence[int]) -> None:
        """Give the model a remainder, beside so many components. It sets out with half of the visits' variance."""
        visit = self.model.population.random_terms.visit
        variance = float(self.model.population.variances[visit.components].sum())
        self.start(counts)
        state, shared = self.state, self.model.population.shared
        curves = shared.curves[None] if shared else self.shared_curves(1, {})
        self.estimate(
            self.factors.terms, state.coefficients[None], state.loadings[None], np.array([self.noise_sd]), curves
        )
        noise_sd = self.noise_sd * self.unit if self.model.family.has_noise else 1.0
        self._take(first_estimate(self.model, noise_sd, variance / 2, self.unit, self.rng))
        self.start(counts)

    def _take(self, estimate: Estimate) -> None:
        self.model, self.strengths, self.sites = estimate.model, estimate.strengths, None
        self.noise_sd = self.state.noise_sd = estimate.noise_sd / self.unit
        self.evidence = self._gather()

    def drawn_residuals(self, rows: IntArray) -> FloatArray:
        """The Pearson residuals of the visits at `rows`, about the curves of the chain's present state."""
        state = self.state
        draw_scores(self.factors.nesting.trees, state, self._quadratic(state.loadings, state.coefficients), self.rng)
        model = self._in_standard_terms(self.model.take(rows), state.coefficients, self.standard.design.take(rows))
        drawn = replace(model.population, functions=self.unit * state.loadings, random_terms=self.factors.terms)
        eta = model.fixed_part() + combine(replace(model, population=drawn).functions(), state.scores[rows])
        return pearson_residuals(model, Sites(eta, np.zeros_like(eta)))[0]

    def _quadratic(self, loadings: FloatArray, change: FloatArray | None) -> Quadratic:
        return on_scores(self.factors, self.evidence, *self.evidence.on_columns(self.factors.terms, loadings, change))

    def unknown_shares(self) -> FloatArray:
        """For each of the estimate's components, the mean posterior variance of its scores over their prior one.

        That is given the scores of any levels that cross its own.
        """
        quadratic, found = self._quadratic(self.loadings(), None), np.empty(len(self.population.variances))
        for tree in reversed(self.factors.nesting.trees):
            normal = tree.normal(quadratic, np.zeros_like(quadratic.linear), np.log(self.noise_sd))
            found[tree.components] = np.einsum("vkk->vk", normal.covariance()).mean(axis=0)
        return found


def principal_components(loadings: FloatArray, effects: int, grid: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The eigenfunctions and eigenvalues of the mean covariance of one term's (draws, splines, columns) `loadings`.

    `grid` has the splines' values at some points. An eigenfunction's mean squares there add up to 1 over its `effects`.
    """
    stacked, on_grid = np.concatenate(np.split(loadings, effects, axis=2), axis=1), np.kron(np.eye(effects), grid)
    draws, splines, count = stacked.shape
    root = np.asarray(np.linalg.qr(stacked.mT.reshape(-1, splines), mode="r")).T / np.sqrt(draws)
    _, sizes, vectors = np.linalg.svd(on_grid @ root / np.sqrt(len(grid)), full_matrices=False)
    functions = root @ vectors[:count].T / sizes[:count]
    return np.hstack(np.vsplit(functions * conventional_signs(on_grid @ functions), effects)), sizes[:count] ** 2
