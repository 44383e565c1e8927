"""A Gibbs sampler for the factor model, on the evidence of all the data."""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.linalg.evidence import Evidence
from frim_bridge.linalg.gaussian import draw_normal
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.stages.calibrate import factor_moves
from frim_bridge.stages.calibrate.confounding import Confounding
from frim_bridge.stages.calibrate.factor_columns import draw_columns
from frim_bridge.stages.calibrate.factor_model import (
    COEFFICIENT_RIDGE,
    LEVEL_WEIGHTS,
    ROUGHNESS_SCALE,
    FactorModel,
    FactorState,
    roughness,
)


def sweep(
    model: FactorModel, confounding: Confounding, evidence: Evidence, state: FactorState, rng: np.random.Generator
) -> None:
    """One iteration. Each step leaves the posterior unchanged."""
    data = factor_moves.OnColumns(
        *evidence.on_columns(model.terms, state.loadings, state.coefficients), evidence.pattern
    )
    draw_scores(state, evidence.on_scores(model.layout, model.terms, data.gram, data.linear), rng)
    factor_moves.shift_scores(model, confounding.shifts, state, data, rng)
    for shear in confounding.shears:
        factor_moves.shear_levels(model, shear, state, rng)
    factor_moves.mix_components(model, state, rng)
    factor_moves.rescale_components(model, state, rng)
    squares = draw_columns(model, evidence, state, rng)
    if evidence.observations:
        draw_noise(state, squares, evidence.observations, rng)
    draw_shifts(model, state, rng)
    draw_strengths(model, state, rng)
    draw_level_weights(model, state, rng)


def draw_scores(state: FactorState, quadratic: Quadratic, rng: np.random.Generator) -> None:
    """All the scores at once, given the functions."""
    normal = Normal(quadratic, np.zeros(state.scores.shape[1]), np.log(state.noise_sd))
    state.scores = normal.scores(rng.standard_normal(quadratic.layout.size)).take(quadratic.layout.index)


def draw_noise(state: FactorState, squares: float, observations: int, rng: np.random.Generator) -> None:
    """The noise SD given the residual sum of `squares`, under a flat prior on its log."""
    state.noise_sd = float(np.sqrt(squares / rng.chisquare(observations)))


def draw_shifts(model: FactorModel, state: FactorState, rng: np.random.Generator) -> None:
    """Split the coefficient functions afresh into S and F Gamma'. They stay as they are, so only priors count."""
    coefficients, state.shifts = state.coefficients, np.zeros_like(state.shifts)
    for term in np.flatnonzero(model.joined.any(axis=1)):
        loadings = state.loadings[:, model.joined[term]]
        weighted = loadings.T @ (state.smooth_strength[term] * model.bend + COEFFICIENT_RIDGE * model.mass)
        precision = weighted @ loadings + np.eye(len(weighted))
        state.shifts[term, model.joined[term]] = draw_normal(precision, weighted @ coefficients[:, term], rng)
    state.smooth = coefficients - state.loadings @ state.shifts.T


def draw_strengths(model: FactorModel, state: FactorState, rng: np.random.Generator) -> None:
    """A half-Cauchy SD is a gamma precision whose rate is itself gamma, so draw the rate and then the precision."""
    terms, columns = state.shifts.shape
    scales = np.r_[np.full(terms, ROUGHNESS_SCALE), model.roughness_scales(state)]
    rate = rng.exponential(1 / (np.r_[state.smooth_strength, state.loading_strength] + 1 / scales**2))
    # The penalty of a coefficient function does not see straight lines, which are two of its dimensions.
    ranks = np.repeat([model.basis.size - 2, model.basis.size], [terms, columns])
    penalties: FloatArray = np.r_[
        roughness(state.smooth, model.bend), model.loading_penalties(state.loadings, state.level_weight)
    ]
    strength = rng.standard_gamma((ranks + 1) / 2) / (rate + penalties / 2)
    state.smooth_strength, state.loading_strength = strength[:terms], strength[terms:]


def draw_level_weights(model: FactorModel, state: FactorState, rng: np.random.Generator) -> None:
    """Each unknown weight, among `LEVEL_WEIGHTS`: the loading's normal density times its strength's half-Cauchy one."""
    strength, masses = (
        state.loading_strength[model.adaptive, None],
        roughness(state.loadings[:, model.adaptive], model.mass),
    )
    if not len(strength):
        return
    scales = model.adaptive_scale(LEVEL_WEIGHTS[:, None]).T
    of_loading = (
        np.log(model.bends + LEVEL_WEIGHTS[:, None]).sum(axis=1) - strength * np.outer(masses, LEVEL_WEIGHTS)
    ) / 2
    log_density = of_loading - np.log(scales + 1 / (strength * scales))
    state.level_weight = state.level_weight.copy()
    state.level_weight[model.adaptive] = LEVEL_WEIGHTS[
        np.argmax(log_density + rng.gumbel(size=log_density.shape), axis=1)
    ]
