"""A Gibbs sampler for the factor model, on the evidence of all the data."""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.linalg.evidence import Evidence
from frim_bridge.linalg.gaussian import log_normalizer, solve_each
from frim_bridge.linalg.nesting import Tree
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

#: The SD of the log of the factor that `_resize_tail` proposes.
TAIL_STEP = 0.8


def sweep(
    model: FactorModel, confounding: Confounding, evidence: Evidence, state: FactorState, rng: np.random.Generator
) -> None:
    """One iteration. Each step leaves the posterior unchanged."""
    gram, linear = evidence.on_columns(model.terms, state.loadings, state.coefficients)
    factors = resize_tails(model, state, on_scores(model, evidence, gram, linear), rng)
    factors = factors[model.terms.component]
    data = factor_moves.OnColumns(
        gram if (factors == 1).all() else gram * np.outer(factors, factors), linear * factors, evidence.pattern
    )
    factor_moves.exchange_with_mean(model, confounding.with_mean, state, data, rng)
    for alias in confounding.between_levels:
        factor_moves.exchange_levels(model, alias, state, rng)
    factor_moves.mix_components(model, state, rng)
    factor_moves.rescale_components(model, state, rng)
    squares = draw_columns(model, evidence, state, rng)
    if evidence.observations:
        draw_noise(state, squares, evidence.observations, rng)
    draw_strengths(model, state, rng)
    draw_loading_priors(model, state, rng)


def on_scores(model: FactorModel, evidence: Evidence, gram: FloatArray, linear: FloatArray) -> Quadratic:
    """`Evidence.on_scores` for all levels. Only a tree's part of it has a layout that means anything."""
    return evidence.on_scores(model.nesting.trees[0].layout, model.terms, gram, linear)


def draw_scores(trees: list[Tree], state: FactorState, quadratic: Quadratic, rng: np.random.Generator) -> None:
    """All the scores of each tree in turn, given the functions and the other scores."""
    for tree in trees:
        normal = tree.normal(quadratic, state.scores, np.log(state.noise_sd))
        state.scores = tree.put(state.scores, normal.scores(rng.standard_normal(tree.layout.size)))


def draw_noise(state: FactorState, squares: float, observations: float, rng: np.random.Generator) -> None:
    """The noise SD given the residual sum of `squares`, under a flat prior on its log."""
    state.noise_sd = float(np.sqrt(squares / rng.chisquare(observations)))


def _on_fixed_scores(model: FactorModel, state: FactorState) -> tuple[FloatArray, FloatArray]:
    """For each row of Gamma, the precision and the pull that the prior of S gives it. They are 0 where it is."""
    bent, spread = state.loadings.T @ model.bend, COEFFICIENT_RIDGE * state.loadings.T @ model.mass
    weighted = (state.smooth_strength[:, None, None] * bent + spread) * model.joined[:, :, None]
    return weighted @ state.loadings * model.joined[:, None], (weighted @ state.coefficients.T[:, :, None])[:, :, 0]


def draw_fixed_scores(model: FactorModel, state: FactorState, rng: np.random.Generator) -> None:
    """Split the coefficient functions afresh into S and F Gamma'. They stay as they are, so only priors count."""
    (precisions, pulls), noise = _on_fixed_scores(model, state), np.zeros(model.joined.shape)
    noise[model.joined] = rng.standard_normal(np.count_nonzero(model.joined))
    drawn = solve_each(precisions + np.eye(pulls.shape[1]), pulls, noise)
    state.smooth, state.fixed_scores = state.coefficients - state.loadings @ drawn.T, drawn


def resize_tails(model: FactorModel, state: FactorState, quadratic: Quadratic, rng: np.random.Generator) -> FloatArray:
    """In each tree, a `_resize_tail` and then a draw of Gamma and of its scores. Give each component's factor.

    Meanwhile the scores are those of the `quadratic`, whose loadings have no factor.
    """
    logs: FloatArray = np.zeros(state.scores.shape[1])
    for tree in model.nesting.trees:
        normal = tree.normal(quadratic, state.scores, np.log(state.noise_sd), logs)
        logs, normal = _resize_tail(model, state, tree, normal, logs, rng)
        draw_fixed_scores(model, state, rng)
        state.scores = tree.put(state.scores, normal.scores(rng.standard_normal(tree.layout.size)))
    state.scores = state.scores / np.exp(logs)
    return np.asarray(np.exp(logs))


def _resize_tail(
    model: FactorModel, state: FactorState, tree: Tree, old: Normal, before: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, Normal]:
    """Multiply one term's loadings from some component on, and their sizes, by one factor: Metropolis-Hastings.

    Given its loading or its scores a weak component's size hardly moves. So the tree's scores and Gamma are integrated
    out. Give the logs of the factors, with those from `before`, and the posterior of the scores times the factors.
    """
    terms, logs, first = model.terms, np.zeros(len(before)), tree.components[rng.integers(len(tree.components))]
    term = next(term for term in terms if first < term.components.stop)
    logs[first : term.components.stop] = TAIL_STEP * rng.standard_normal()
    factors = np.exp(logs[terms.component])
    new = Normal(old.quadratic, (before + logs)[tree.components], old.log_noise_sd)
    gain = new.log_marginal() - old.log_marginal()
    gain += np.sum(model.log_size_prior(state.sizes * factors) - model.log_size_prior(state.sizes))
    precisions, pulls = _on_fixed_scores(model, state)
    gain += log_normalizer(precisions * factors * factors[:, None], pulls * factors) - log_normalizer(precisions, pulls)
    if not np.log(rng.random()) <= gain:
        return before, old
    state.loadings, state.sizes = state.loadings * factors, state.sizes * factors
    state.fixed_scores = state.fixed_scores / factors
    return before + logs, new


def draw_strengths(model: FactorModel, state: FactorState, rng: np.random.Generator) -> None:
    """A half-Cauchy SD is a gamma precision whose rate is itself gamma, so draw the rate and then the precision."""
    rate = rng.exponential(1 / (state.smooth_strength + 1 / ROUGHNESS_SCALE**2))
    # The penalty of a coefficient function does not see straight lines, which are two of its dimensions.
    gammas = rng.standard_gamma((model.basis.size - 1) / 2, len(rate))
    state.smooth_strength = gammas / (rate + roughness(state.smooth, model.bend) / 2)


def draw_loading_priors(model: FactorModel, state: FactorState, rng: np.random.Generator) -> None:
    """Each loading's level weight and size together, by Metropolis-Hastings.

    The log weight takes a normal step. The size is proposed from its conditional under a flat prior on its log, so
    that it drops out of the loading's density, and only its own prior is left.
    """
    bends, masses = (roughness(state.loadings, penalty) for penalty in (model.bend, model.mass))

    def log_density(sizes: FloatArray, weight: FloatArray) -> FloatArray:
        determinant = np.log(model.bends + weight[:, None]).sum(axis=1)
        of_loading = (determinant - model.basis.size * np.log(bends + weight * masses)) / 2
        return np.asarray(of_loading + model.log_size_prior(sizes) + model.log_weight_prior(weight))

    low, high = np.log(LEVEL_WEIGHTS)
    stepped = np.log(state.level_weight) + 1.5 * rng.standard_normal(len(bends))
    weight = np.exp(high - np.abs(high - low - np.abs(stepped - low)))  # Reflected at the ends.
    squares = model.unit_strength(weight) * (bends + weight * masses)
    sizes = np.sqrt(squares / rng.chisquare(model.basis.size, len(bends)))
    taken = np.log(rng.random(len(bends))) <= log_density(sizes, weight) - log_density(state.sizes, state.level_weight)
    state.sizes, state.level_weight = np.where(taken, [sizes, weight], [state.sizes, state.level_weight])
