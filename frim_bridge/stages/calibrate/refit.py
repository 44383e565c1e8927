"""The bridge between a `Model`, in the data's units, and the factor model's chain, in standardised ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.linalg.correlated import evidence_of
from frim_bridge.linalg.evidence import Evidence, score_layout
from frim_bridge.linalg.independent import Sites, pearson_residuals, refine
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.model.design import Design
from frim_bridge.model.population import Model, Population, PopulationDraws, Spread, combine
from frim_bridge.model.splines import DEGREE, Basis
from frim_bridge.model.standard import standardize
from frim_bridge.stages.calibrate.chains import run_chain, run_chains
from frim_bridge.stages.calibrate.factor_model import FactorModel, may_be_weak, roughness
from frim_bridge.stages.calibrate.few_groups import recentred
from frim_bridge.stages.calibrate.nested_levels import separate_levels
from frim_bridge.stages.calibrate.seam import joining, seam_notes
from frim_bridge.stages.decompose.mfpca import conventional_signs
from frim_bridge.stages.family_shape import shape_at_sites
from frim_bridge.stages.remainder.estimate import FIRST_STRENGTHS, Estimate, first_estimate, improve

#: The splines have a knot interval for each bin width, within these limits.
FEWEST_INTERVALS, MOST_INTERVALS = 40, 100
#: Counts with a larger dispersion than this are refitted by quasi-likelihood.
OVERDISPERSED = 2.0
#: The warm-up settles the model, which the user's seed must not change. So it always has this stream.
WARM_UP_STREAM = 0
#: The bins may find no variance in an effect. Its prior still allows this share of that of all the effects.
SLIGHTEST_EFFECT = 0.05
#: An effect's variance is expected to be spread over this many components, if it has the groups for them.
USUAL_COMPONENTS = 6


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
    return replace(pilot, basis=basis, coefficients=to_basis @ pilot.coefficients, functions=to_basis @ pilot.functions)


class Refit:
    """The chain and its bookkeeping. `model` holds the latest estimate of the population, in the data's units.

    `noise_sd` is in units of the outcome's SD, `unit`. For counts it is the root of a quasi-likelihood's dispersion.
    With `cyclic`, the ends of the basis are joined.
    """

    def __init__(self, model: Model, unit: float, noise_sd: float = 0.5, cyclic: bool = False) -> None:
        self.cyclic, self.notes = cyclic, list[str]()
        self.model, self.unit, self.rng = model, unit, np.random.default_rng(WARM_UP_STREAM)
        population = model.population
        self.standard = standardize(model.design, model.curves)
        # The chain works about constants, which its roughness penalty does not see.
        self.origin = np.tile(population.coefficients.mean(axis=0), (population.basis.size, 1))
        self.grid = population.basis.rows(model.curves.grid).toarray()
        self.may_be_weak = may_be_weak(population.random_terms, model.curves.n_subjects)
        self.sizes = self._effect_sizes()
        self.sites: Sites | None = None
        self.strengths = FIRST_STRENGTHS
        if not model.has_normal_scores:
            self.sites = refine(model, np.log(population.variances) / 2, None, 4)[0]
        self.evidence = self._gather()
        self.noise_sd = noise_sd if model.family.has_noise else self._quasi_sd()

    def _effect_sizes(self) -> FloatArray:
        """The root mean square of each effect's curves, for each of its components."""
        terms = self.model.population.random_terms
        variances = np.bincount(terms.effect, np.mean((self.grid @ self._loadings()) ** 2, axis=0))
        variances = np.maximum(variances, SLIGHTEST_EFFECT * variances.sum())
        spans = np.repeat(self._groups, [len(term.effects) for term in terms]) - 1
        return np.asarray(np.sqrt(variances / np.clip(spans, 1, USUAL_COMPONENTS)))

    @cached_property
    def _groups(self) -> list[int]:
        """How many each term has."""
        return [len(term.level.rows(self.model.curves)) for term in self.model.population.random_terms]

    def _quasi_sd(self) -> float:
        """The root of the dispersion of clearly overdispersed counts, whose bursts the loadings would chase."""
        if self.sites is None or not self.model.can_be_overdispersed:
            return 1.0
        residuals, expected = pearson_residuals(self.model, self.sites)
        dispersion = float(np.nansum(residuals**2)) / expected
        return float(np.sqrt(dispersion)) if dispersion > OVERDISPERSED else 1.0

    def _in_standard_terms(self, model: Model, coefficients: FloatArray, design: Design) -> Model:
        """`model` with a standardised `design`, about `coefficients` in the chain's terms and units."""
        origin = np.linalg.solve(self.standard.to_terms, self.origin.T).T
        population = replace(model.population, coefficients=origin + self.unit * coefficients)
        return replace(model, design=design, population=population)

    def _gather(self) -> Evidence:
        centred = self._in_standard_terms(self.model, np.zeros_like(self.origin), self.standard.design)
        raw = evidence_of(centred, self.sites)
        return replace(raw, linear=raw.linear / self.unit, squares=raw.squares / self.unit**2)

    def _coefficients(self) -> FloatArray:
        about_origin = self.model.population.coefficients - self.origin
        return np.linalg.solve(self.standard.to_terms, about_origin.T).T / self.unit

    def _loadings(self) -> FloatArray:
        population, terms = self.model.population, self.model.population.random_terms
        loadings = population.functions * np.sqrt(population.variances)[terms.component] / self.unit
        return np.linalg.solve(terms.of_columns(self.standard.to_effects), loadings.T).T

    def possible(self, counts: Sequence[int]) -> tuple[int, ...]:
        """`counts`, cut to what the splines can hold. About their mean, n groups span only n - 1 functions."""
        most = self.model.population.basis.size - 1
        return tuple(min(count, most, groups - 1) for count, groups in zip(counts, self._groups, strict=True))

    def restart(self, counts: Sequence[int], kept: BoolArray | None = None) -> None:
        """Start a chain from the estimate's components, or from those that are `kept`.

        Each term is cut to its count, or filled up with small random loadings.
        """
        population, loadings, parts = self.model.population, self._loadings(), []
        terms = population.random_terms.sized(self.possible(counts))
        for term, count in zip(population.random_terms, terms.counts, strict=True):
            size = 0.3 * np.sqrt(population.variances[term.components].min()) / self.unit
            for of_effect in np.hsplit(loadings[:, term.columns], len(term.effects)):
                own = of_effect[:, slice(None) if kept is None else kept[term.components]][:, :count]
                parts += [own, size * self.rng.standard_normal((len(own), count - own.shape[1]))]
        layout = Layout.of(self.model.curves, terms)
        self.factors = FactorModel(population.basis, terms, layout, self.standard.design, self.sizes)
        self.state = self.factors.start(self._coefficients(), np.hstack(parts), self.noise_sd)

    def advance(self, skip: int, draws: int) -> None:
        """Go on with the warm-up's chain, and estimate the population from its last `draws`."""
        run = run_chain(self.factors, self.evidence, self.state, skip, draws, self.rng)
        self._summarize(self._joined(run.population))

    def _joined(self, draws: PopulationDraws) -> PopulationDraws:
        if not self.cyclic:
            return draws
        join, (outer, own) = (
            joining(self.factors.basis),
            np.dsplit(draws.loadings, [self.factors.terms.visit.first_column]),
        )
        return replace(draws, coefficients=join @ draws.coefficients, loadings=np.dstack([join @ outer, own]))

    def sample(self, draws: int, generators: list[np.random.Generator], n_jobs: int) -> tuple[PopulationDraws, Spread]:
        """Run a chain of `draws` for each of the `generators`, and estimate the population from them all."""
        drawn, scores = run_chains(self.factors, self.evidence, self.state, draws, generators, n_jobs)
        to_data = self.unit * self.standard.to_terms
        if self.cyclic:
            self.notes = seam_notes(self.factors.basis, drawn.coefficients @ to_data.T, self.model.design.terms)
        drawn = self._joined(drawn)
        levels = separate_levels(self.factors, drawn, scores)
        drawn = replace(drawn, loadings=levels.loadings, scatter=levels.scatter, borrowed=levels.borrowed)
        coefficients, spread = recentred(self.factors, drawn, levels.scores, to_data, generators[0].spawn(1)[0])
        found = self._summarize(replace(drawn, coefficients=coefficients, loadings=levels.loadings @ levels.rescaling))
        return replace(found, unresolved=self._unresolved(found.loadings) if self.may_be_weak else None), spread

    def _unresolved(self, loadings: FloatArray) -> FloatArray:
        """The part of each drawn loading that lies outside the span of its term's estimated eigenfunctions."""
        population, terms = self.model.population, self.factors.terms
        to_columns = terms.of_columns(self.standard.to_effects)
        from_columns, parts = np.linalg.inv(to_columns).T, []
        for term in terms:
            drawn, estimated = (
                np.concatenate(np.split((own @ from_columns)[..., term.columns], len(term.effects), axis=-1), axis=-2)
                for own in (loadings, population.functions)
            )
            on_grid = np.kron(np.eye(len(term.effects)), self.grid)
            outside = drawn - estimated @ (np.linalg.pinv(on_grid @ estimated) @ on_grid) @ drawn
            parts += np.split(outside, len(term.effects), axis=1)
        return np.asarray(np.concatenate(parts, axis=2) @ to_columns.T)

    def _summarize(self, standard: PopulationDraws) -> PopulationDraws:
        """Take the mean coefficients and the eigenfunctions of the mean covariances. Give the draws in data units."""
        terms = self.factors.terms
        to_columns = terms.of_columns(self.standard.to_effects)
        draws = replace(
            standard,
            coefficients=self.origin + self.unit * standard.coefficients @ self.standard.to_terms.T,
            loadings=self.unit * standard.loadings @ to_columns.T,
            noise_sd=self.unit * standard.noise_sd,
        )
        each = [
            principal_components(self.unit * standard.loadings[:, :, term.columns], len(term.effects), self.grid)
            for term in terms
        ]
        functions, variances = (np.hstack(part) for part in zip(*each, strict=True))
        coefficients = draws.coefficients.mean(axis=0)
        population = Population(self.factors.basis, coefficients, functions @ to_columns.T, variances, terms)
        self.model, self.noise_sd = replace(self.model, population=population), float(standard.noise_sd[-1])
        return draws

    def update_likelihood(self) -> bool:
        """Renew what the evidence depends on, at the latest estimate. Say whether that changed little."""
        if self.model.remainder is not None:
            self._take(improve(Estimate(self.model, self.noise_sd * self.unit, self.strengths), self.unit, self.rng))
            return True
        if self.sites is None:
            return True
        before = self.sites
        log_sd = np.log(self.model.population.variances) / 2
        self.sites = refine(self.model, log_sd, before, 2, np.log(self.noise_sd))[0]
        self.model = shape_at_sites(self.model, self.sites)
        self.noise_sd = self.state.noise_sd = self._quasi_sd()
        self.evidence = self._gather()
        return bool(np.mean((self.sites.mean - before.mean) ** 2) < 0.25 * np.mean(self.sites.variance))

    def add_remainder(self, leading: int) -> None:
        """Give the model a remainder, with the first claim on all but the `leading` visit components."""
        noise_sd = self.noise_sd * self.unit if self.model.family.has_noise else 1.0
        self._take(first_estimate(self.model, noise_sd, leading, self.unit, self.rng))

    def _take(self, estimate: Estimate) -> None:
        self.model, self.strengths, self.sites = estimate.model, estimate.strengths, None
        self.noise_sd = self.state.noise_sd = estimate.noise_sd / self.unit
        self.evidence = self._gather()

    def drawn_residuals(self, rows: IntArray) -> FloatArray:
        """The Pearson residuals of the visits at `rows`, about the curves of the chain's present state."""
        state = self.state
        model = self._in_standard_terms(self.model.take(rows), state.coefficients, self.standard.design.take(rows))
        drawn = replace(model.population, functions=self.unit * state.loadings, random_terms=self.factors.terms)
        eta = model.fixed_part() + combine(replace(model, population=drawn).functions(), state.scores[rows])
        return pearson_residuals(model, Sites(eta, np.zeros_like(eta)))[0]

    def drawn_visit_sizes(self, rows: IntArray) -> FloatArray:
        """The mean square of these visits' own curves, in the chain's present state."""
        term = self.factors.terms.visit
        curves = self.state.scores[rows, term.components] @ self.state.loadings[:, term.columns].T
        return roughness(curves.T, self.factors.mass)

    def standardized_scores(self) -> Normal:
        """The posterior of the scores of the latest estimate's components, each scaled to a prior variance of 1."""
        population = self.model.population
        layout, terms = score_layout(self.model), population.random_terms
        quadratic = self.evidence.quadratic(layout, terms, self._loadings(), self._coefficients())
        return Normal(quadratic, np.zeros(len(population.variances)), np.log(self.noise_sd))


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
