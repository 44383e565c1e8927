"""A joint-distribution test of the calibration's sampler (Geweke 2004).

A state drawn from the prior, with data drawn given it, is a draw from the posterior of those data. A step that leaves
the posterior unchanged therefore leaves the mean of every function of the state and the data unchanged.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import norm, rankdata

import frim_bridge as fb
from frim_bridge.linalg.evidence import DenseEvidence
from frim_bridge.linalg.independent import gather
from frim_bridge.linalg.layout import Layout
from frim_bridge.model.design import Design
from frim_bridge.model.families import get_family
from frim_bridge.model.population import Model, Population
from frim_bridge.model.splines import Basis
from frim_bridge.model.terms import SUBJECT, VISIT, Level, RandomTerm, RandomTerms, nested_terms
from frim_bridge.stages.calibrate import factor_chain, factor_moves
from frim_bridge.stages.calibrate.confounding import Confounding
from frim_bridge.stages.calibrate.factor_columns import draw_columns
from frim_bridge.stages.calibrate.factor_model import (
    COEFFICIENT_RIDGE,
    LEVEL_WEIGHT,
    LEVEL_WEIGHTS,
    ROUGHNESS_SCALE,
    FactorModel,
    FactorState,
    roughness,
)

REPLICATES, REPEATS = 800, 2
GRID, BASIS = np.linspace(0, 1, 8), Basis(np.linspace(0, 1, 3))
SPLINES, VISITS = BASIS.rows(GRID).toarray(), np.arange(8)
STARTS, X = np.cumsum([0, 1, 2, 3, 2]), np.cos(VISITS)
#: Weak data leave the priors, which the moves are about, most of the say.
NOISE_SD = 5.0


def papers_model():
    design = Design.plain(np.column_stack([np.ones(8), X]), ("Intercept", "x"))
    return FactorModel(BASIS, nested_terms((2, 2)), Layout(STARTS, (2, 2)), design, np.full(2, 2.0))


def rich_model():
    """(x | id) + (0 + w | id) + (x | id:session), where w varies along the curve and sessions are interleaved."""
    session, both = Level("session", ("session",)), ("Intercept", "x")
    terms = [RandomTerm(SUBJECT, both), RandomTerm(SUBJECT, ("w",)), RandomTerm(session, both), RandomTerm(VISIT)]
    terms, ones = RandomTerms(tuple(terms)).sized((2, 1, 2, 1)), np.ones(8)
    design = Design(
        np.column_stack([ones, X, ones]),
        ("Intercept", "x", "w"),
        np.column_stack([ones, X, ones, ones, X, ones]),
        terms,
        np.sin(np.arange(64.0)).reshape(8, 8, 1),
        np.array([0, 0, 1]),
        np.array([0, 0, 1, 0, 0, 0]),
    )
    layout = Layout(STARTS, (3, 2, 1), (np.array([0, 1, 2, 3, 4, 3, 5, 5]),))
    return FactorModel(BASIS, terms, layout, design, np.linspace(1, 3, 6))


MODELS = {"paper's": papers_model(), "rich": rich_model()}
TRADES = {model: Confounding.of(model) for model in MODELS.values()}
BEND, MASS = BASIS.integral(2), BASIS.integral(0)


def half_cauchy_strength(rng, scale=ROUGHNESS_SCALE):
    return (scale * rng.standard_cauchy()) ** -2


def smooth_strength(rng):
    """The ridge is left out of the normalising constant of S, which tilts the half-Cauchy: draw by rejection."""
    bends = np.sort(np.linalg.eigvals(np.linalg.solve(MASS, BEND)).real)[2:]
    while True:
        strength = half_cauchy_strength(rng)
        if rng.random() < np.prod(1 + COEFFICIENT_RIDGE / (strength * bends)) ** -0.5:
            return strength


def spline(precision, rng):
    return np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(BASIS.size))


def curves_of(model, state):
    terms, effects = model.design.at_cells(VISITS.repeat(8), np.tile(np.arange(8), 8))
    weights = effects[:, model.terms.effect] * state.scores.repeat(8, axis=0)[:, model.terms.component]
    splines = terms @ state.coefficients.T + weights @ state.loadings.T
    return np.sum(splines * np.tile(SPLINES, (8, 1)), axis=1).reshape(8, 8)


@cache
def prior_draw(model, seed):
    rng, (terms, columns) = np.random.default_rng(seed), model.joined.shape
    weights = np.where(model.adaptive, rng.choice(LEVEL_WEIGHTS, columns), LEVEL_WEIGHT)
    scales = np.full(columns, ROUGHNESS_SCALE)
    scales[model.adaptive] = model.adaptive_scale(weights[model.adaptive])
    of_smooth, of_loadings = (
        [smooth_strength(rng) for _ in range(terms)],
        [half_cauchy_strength(rng, k) for k in scales],
    )
    state = FactorState(
        np.column_stack([spline(k * BEND + COEFFICIENT_RIDGE * MASS, rng) for k in of_smooth]),
        np.column_stack([spline(k * (BEND + w * MASS), rng) for k, w in zip(of_loadings, weights, strict=True)]),
        rng.standard_normal((terms, columns)) * model.joined,
        rng.standard_normal(model.layout.size)[model.layout.index],
        np.array(of_smooth),
        np.array(of_loadings),
        weights,
        NOISE_SD,
    )
    y = curves_of(model, state) + NOISE_SD * rng.standard_normal((8, 8))
    y[2, 2:6] = y[5, :3] = np.nan
    curves = fb.Curves.from_matrix(y, model.layout.subject, grid=GRID)
    zero = Population(BASIS, 0 * state.smooth, 0 * state.loadings, np.ones(state.scores.shape[1]), model.terms)
    # The noise's prior is improper, so it is held fixed here and tested apart.
    evidence = replace(gather(Model(curves, model.design, get_family("gaussian"), zero)), observations=0)
    return state, y, evidence


def statistics(model, state, y):
    bends, masses = (state.loadings.T @ matrix @ state.loadings for matrix in (BEND, MASS))
    weighted = state.loading_strength[:, None] * (bends + state.level_weight[:, None] * masses)
    return np.r_[
        np.nansum((y - curves_of(model, state)) ** 2),
        state.smooth_strength,
        state.loading_strength,
        state.level_weight,
        state.smooth_strength * roughness(state.smooth, BEND),
        roughness(state.smooth, MASS),
        np.abs(weighted[np.triu_indices(len(weighted))]),
        np.abs((state.scores.T @ state.scores)[np.triu_indices(state.scores.shape[1])]),
        np.abs(model.design.matrix.T @ state.scores).ravel(),
        np.abs(state.shifts).ravel(),
    ]


def dense(evidence):
    """The same evidence, held as that of a model with a remainder is."""
    gram = evidence.products(np.eye(BASIS.size), BASIS.size)[0]
    return DenseEvidence(evidence.design, gram, evidence.pattern, evidence.linear, evidence.squares, 0, BASIS)


def scores(model, state, data, rng):
    factor_chain.draw_scores(state, data.quadratic(model.layout, model.terms, state.loadings, state.coefficients), rng)


def shift(model, state, data, rng):
    on_columns = factor_moves.OnColumns(*data.on_columns(model.terms, state.loadings, state.coefficients), data.pattern)
    factor_moves.shift_scores(model, TRADES[model].shifts, state, on_columns, rng)


def shear(model, state, data, rng):
    for each in TRADES[model].shears:
        factor_moves.shear_levels(model, each, state, rng)


def without_data(step):
    return lambda model, state, data, rng: step(model, state, rng)


STEPS = {
    "scores": scores,
    "shift": shift,
    "shear": shear,
    "mix": without_data(factor_moves.mix_components),
    "rescale": without_data(factor_moves.rescale_components),
    "columns": lambda model, state, data, rng: draw_columns(model, data, state, rng),
    "split": without_data(factor_chain.draw_shifts),
    "strengths": without_data(factor_chain.draw_strengths),
    "level weights": without_data(factor_chain.draw_level_weights),
    "sweep": lambda model, state, data, rng: factor_chain.sweep(model, TRADES[model], data, state, rng),
}


def largest_drift(model, step):
    """The largest z-score of a statistic's change. Normal scores of their ranks tame the Cauchy tails."""
    rng, pairs = np.random.default_rng(1), []
    for seed in range(REPLICATES):
        before, y, evidence = prior_draw(model, seed)
        after = replace(before)
        for _ in range(REPEATS):
            step(model, after, evidence, rng)
        pairs.append([statistics(model, before, y), statistics(model, after, y)])
    pairs = np.array(pairs, dtype=np.float32)
    ranks = rankdata(pairs.reshape(2 * REPLICATES, -1), axis=0).reshape(pairs.shape)
    change = np.diff(norm.ppf(ranks / (2 * REPLICATES + 1)), axis=1)[:, 0]
    moved = change.std(axis=0) > 0.05
    assert moved.any()
    return np.abs(change[:, moved].mean(axis=0) / change[:, moved].std(axis=0)).max() * np.sqrt(REPLICATES)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("model", MODELS)
def test_each_step_leaves_the_posterior_unchanged(model, name):
    assert largest_drift(MODELS[model], STEPS[name]) < 4


def test_the_sweep_by_modes_leaves_it_unchanged():
    assert (
        largest_drift(MODELS["paper's"], lambda model, state, data, rng: draw_columns(model, dense(data), state, rng))
        < 4
    )


@pytest.mark.parametrize("name", ["shear", "mix", "rescale", "split"])
def test_the_moves_that_ignore_the_data_change_no_curve(name):
    model = MODELS["rich"]
    before, _, evidence = prior_draw(model, 3)
    STEPS[name](model, after := replace(before), evidence, np.random.default_rng(0))
    np.testing.assert_allclose(curves_of(model, after), curves_of(model, before), atol=1e-6)


def test_the_rich_model_has_every_kind_of_trade():
    confounding = TRADES[MODELS["rich"]]
    assert [shift.is_exact for shift in confounding.shifts] == [False, False, False, True]
    assert [shear.effects.tolist() for shear in confounding.shears] == [[0, 1], [0], [1], [0], [1]]


def test_a_step_with_the_wrong_prior_is_caught(monkeypatch):
    monkeypatch.setattr(FactorModel, "roughness_scales", lambda model, state: np.ones(4))
    assert largest_drift(MODELS["paper's"], STEPS["rescale"]) > 4


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_noise_is_drawn_from_its_conditional(model):
    before, y, evidence = prior_draw(model, 0)
    state, rng, seen = replace(before), np.random.default_rng(2), np.sum(~np.isnan(y))
    squares = draw_columns(model, evidence, state, rng)
    assert squares == pytest.approx(np.nansum((y - curves_of(model, state)) ** 2), rel=1e-6)
    precisions = [factor_chain.draw_noise(state, squares, seen, rng) or state.noise_sd**-2 for _ in range(4000)]
    assert np.mean(precisions) == pytest.approx(seen / squares, rel=0.01)
