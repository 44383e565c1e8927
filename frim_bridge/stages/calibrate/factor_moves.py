"""Moves along the directions in which the data cannot tell loadings from scores.

Alternating draws of scores and of loadings hardly move along them, yet they hold the uncertainty that matters
most: what is mean and what is subject, and what is subject and what is visit. Each move is a draw from the
posterior restricted to a group of transformations (Liu and Sabatti 2000), so the target is unchanged.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.kernels.jit import kernel
from frim_bridge.linalg.evidence import multiply
from frim_bridge.linalg.gaussian import draw_normal, solve_with_noise
from frim_bridge.linalg.packed import packed_positions, scatter_by_pattern
from frim_bridge.model.terms import RandomTerm
from frim_bridge.stages.calibrate.confounding import LevelAlias, MeanAlias
from frim_bridge.stages.calibrate.factor_model import COEFFICIENT_RIDGE, FactorModel, FactorState


class OnColumns(NamedTuple):
    """The evidence on the weights of the loadings: what `Evidence.on_columns` gives, and each visit's pattern."""

    gram: FloatArray
    linear: FloatArray
    pattern: IntArray


def exchange_with_mean(
    model: FactorModel, aliases: list[MeanAlias], state: FactorState, data: OnColumns, rng: np.random.Generator
) -> None:
    """Trade between the mean and each term's scores: u -> u - D'q, and Gamma -> Gamma + A'D for each effect.

    Where A x stands in for q exactly, no curve changes, and only the priors of u and Gamma count: a ridge regression
    of u on q. But a subject's scores cannot offset what a covariate does within the subject. The curves then move by
    the `misses`, and so the data count too. `data` is their evidence before the move. A shared term has no Gamma,
    so S takes its place. The step ends with `_redraw_gamma`, which needs the same evidence.
    """
    weights, scores, gamma = model.weights(state.scores).copy(), state.scores.copy(), state.fixed_scores.copy()
    for alias in aliases:
        term, q, standing_in = alias.term, alias.covariates, alias.standing_in
        if not q.shape[1]:
            continue
        precision, linear = q.T @ q, q.T @ model.own_scores(scores, term)
        if not term.level.shared:
            own_gamma = gamma[:, term.columns].reshape(len(gamma), len(term.effects), term.size)
            precision += np.einsum("znt,zmt->nm", standing_in, standing_in)
            linear -= np.einsum("znt,tzk->nk", standing_in, own_gamma)
        further = [_smooth_on_exchange(model, alias, state)] if term.level.shared else []
        if not alias.is_exact:
            curvature, slope = _data_on_exchange(alias, weights, data)
            further.append((curvature / state.noise_sd**2, slope / state.noise_sd**2))
        if further:
            precision = np.kron(precision, np.eye(term.size)) + sum(own for own, _ in further)
            drawn = draw_normal(precision, (linear + sum(own for _, own in further)).ravel(), rng).reshape(linear.shape)
        else:
            drawn = draw_normal(precision, linear, rng)
        if not alias.is_exact:
            weights[:, term.columns] += (alias.misses.reshape(-1, len(drawn)) @ drawn).reshape(len(weights), -1)
        _take_from(model, scores, term, q, drawn)
        moved = np.einsum("znt,nk->tzk", standing_in, drawn).reshape(len(gamma), -1)
        if term.level.shared:
            state.smooth = state.smooth + state.loadings[:, term.columns] @ moved.T
        else:
            gamma[:, term.columns] += moved
    state.scores, state.fixed_scores = scores, gamma
    _redraw_gamma(model, state, data, weights, rng)


def _take_from(
    model: FactorModel, scores: FloatArray, term: RandomTerm, values: FloatArray, slopes: FloatArray
) -> None:
    """Subtract from a term's `scores` a regression on its groups' `values`. Whole rows are far quicker than parts."""
    on_all = np.zeros((len(slopes), scores.shape[1]))
    on_all[:, term.components] = slopes
    scores -= np.dot(values if term.level.per_visit else values.take(model.groups(term), axis=0), on_all)


def _redraw_gamma(
    model: FactorModel, state: FactorState, data: OnColumns, weights: FloatArray, rng: np.random.Generator
) -> None:
    """Each row of Gamma given all else: a ridge regression of the residuals, where the columns have `weights`.

    If two levels have loadings of one shape, their entries can move far in opposite ways and change hardly any curve.
    No other step does that freely, and with many covariates the chains would then be slow to agree.
    """
    x, (count, size), gamma = model.design.matrix, model.joined.shape, state.fixed_scores.copy()
    slopes = x.T @ (data.linear - multiply(data.gram, data.pattern, weights)) / state.noise_sd**2
    pooled = scatter_by_pattern(data.pattern, x, len(data.gram)).T @ data.gram.reshape(len(data.gram), -1)
    curvatures = pooled.reshape(-1, size, size) / state.noise_sd**2
    for term, (own, others) in enumerate(zip(model.joined, packed_positions(count), strict=True)):
        if own.any():
            precision, step = curvatures[others[term], own][:, own] + np.eye(own.sum()), np.zeros(size)
            step[own] = draw_normal(precision, (slopes[term] - gamma[term])[own], rng)
            gamma[term], slopes = gamma[term] + step, slopes - curvatures[others] @ step
    state.fixed_scores = gamma


def _smooth_on_exchange(model: FactorModel, alias: MeanAlias, state: FactorState) -> tuple[FloatArray, FloatArray]:
    """The curvature of the log prior of S in the flattened D, and its slope at D = 0."""
    loadings, term = state.loadings[:, alias.term.columns], alias.term
    pulled = loadings.T @ (state.smooth_strength[:, None, None] * model.bend + COEFFICIENT_RIDGE * model.mass)
    products = (pulled @ loadings).reshape(len(pulled), *2 * (len(term.effects), term.size))
    curvature = np.einsum("ynt,tykzl,zmt->nkml", alias.standing_in, products, alias.standing_in)
    of_smooth = np.einsum("tcs,st->tc", pulled, state.smooth).reshape(len(pulled), -1, term.size)
    return curvature.reshape(len(curvature) * term.size, -1), -np.einsum("znt,tzk->nk", alias.standing_in, of_smooth)


def _data_on_exchange(alias: MeanAlias, weights: FloatArray, data: OnColumns) -> tuple[FloatArray, FloatArray]:
    """The log-likelihood's curvature in the flattened D, and its slope at D = 0, where the columns have `weights`."""
    columns, size, (visits, effects, count) = alias.term.columns, alias.term.size, alias.misses.shape
    gram, misses = np.ascontiguousarray(data.gram[:, columns]), alias.misses.reshape(visits, -1)
    slope = misses.T @ (data.linear[:, columns] - multiply(gram, data.pattern, weights))
    pooled = scatter_by_pattern(data.pattern, misses, len(gram)).T @ gram[:, :, columns].reshape(len(gram), -1)
    blocks = pooled[packed_positions(effects * count)].reshape(2 * (effects, count) + 2 * (effects, size))
    curvature = np.einsum("ynzmykzl->nkml", blocks).reshape(count * size, -1)
    return curvature, np.einsum("znzk->nk", slope.reshape(effects, count, effects, size))


def _transform_columns(state: FactorState, transform: FloatArray) -> None:
    """F -> F T'^-1, while the rows of Gamma move like the columns' weights, to T'w. So F Gamma' stays as it is."""
    state.fixed_scores, state.loadings = state.fixed_scores @ transform, lapack.dgesv(transform, state.loadings.T)[2].T


def transform_scores(model: FactorModel, state: FactorState, transform: FloatArray) -> None:
    """u -> T'u for a T that mixes no two terms, and the same for each effect's columns. That changes no curve."""
    component, effect = model.terms.component, model.terms.effect
    state.scores = state.scores @ transform
    _transform_columns(state, transform[component][:, component] * (effect[:, None] == effect))


def exchange_levels(model: FactorModel, alias: LevelAlias, state: FactorState, rng: np.random.Generator) -> None:
    """Trade between an outer and an inner term: zeta -> zeta - f M'xi, and phi -> phi + psi M' for each inner effect.

    Only the priors of zeta, of its part of Gamma and of phi notice, so M is normal. It is drawn a row at a time.
    """
    outer, inner = alias.outer, alias.inner
    pairs = [(outer.columns_of(int(effect)), inner.columns_of(own)) for own, effect in enumerate(alias.effects)]
    rows = model.of_groups(state.scores, inner)
    moving = rows[:, outer.components] * alias.factor[:, None]
    scatter, linear = moving.T @ moving, moving.T @ rows[:, inner.components]
    for phi, psi in pairs:
        products = state.fixed_scores[:, phi].T @ state.fixed_scores
        scatter, linear = scatter + products[:, phi], linear + products[:, psi]
    precisions = np.diag(scatter)[:, None, None] * np.eye(inner.size)
    for matrix, weight in zip((model.bend, model.mass), model.loading_precisions(state), strict=True):
        products = state.loadings.T @ matrix @ state.loadings
        for phi, psi in pairs:
            precisions += weight[phi, None, None] * products[psi, psi]
            linear -= weight[phi, None] * products[phi, psi]
    drawn, noise = np.zeros_like(linear), rng.standard_normal(linear.shape)
    for j, precision in enumerate(precisions):
        drawn[j] = solve_with_noise(precision, linear[j] - scatter[j] @ drawn, noise[j])
    state.scores = state.scores.copy()
    _take_from(model, state.scores, inner, moving, drawn)
    transform = np.eye(state.loadings.shape[1])
    for phi, psi in pairs:
        transform[phi, psi] = -drawn
    _transform_columns(state, transform)


def _scatter(model: FactorModel, state: FactorState, term: RandomTerm) -> FloatArray:
    """The cross products of all that is standard normal in a term's components: its scores, and its rows of Gamma."""
    own, gamma = model.own_scores(state.scores, term), state.fixed_scores[:, term.columns].reshape(-1, term.size)
    return own.T @ own + gamma.T @ gamma


def mix_components(model: FactorModel, state: FactorState, rng: np.random.Generator) -> None:
    """Trade between the components of each term."""
    transform, precisions = np.eye(state.scores.shape[1]), model.loading_precisions(state)
    penalties = [state.loadings.T @ matrix @ state.loadings for matrix in (model.bend, model.mass)]
    for term in model.terms:
        own = [term.columns_of(effect) for effect in range(len(term.effects))]
        products = np.array([whole[columns, columns] for whole in penalties for columns in own])
        weights = np.ascontiguousarray(precisions[:, term.columns]).reshape(-1, term.size)
        noise = rng.standard_normal((term.size, term.size))
        transform[term.components, term.components] = _sweep_of_shears(
            _scatter(model, state, term), products, weights, noise
        )
    transform_scores(model, state, transform)


@kernel
def _sweep_of_shears(scatter: FloatArray, products: FloatArray, weights: FloatArray, noise: FloatArray) -> FloatArray:
    """The product of a shear for each pair of components. `scatter` and `products` are kept up to date in place.

    A shear adds a times score j to score k, and takes a times loading k from loading j. Only the priors of those
    two notice, so a is normal. `products` has the loadings' cross products under the two parts of the penalty, for each
    effect, and `weights` each loading's precision for them.
    """
    size = len(scatter)
    transform = np.zeros((size, size))
    for k in range(size):
        transform[k, k] = 1.0
    for k in range(size):
        for j in range(size):
            if j == k:
                continue
            precision, linear = scatter[j, j], -scatter[j, k]
            for row in range(len(weights)):
                precision += weights[row, j] * products[row, k, k]
                linear += weights[row, j] * products[row, j, k]
            a = linear / precision + noise[j, k] / np.sqrt(precision)
            for m in range(size):
                transform[m, k] += a * transform[m, j]
                scatter[m, k] += a * scatter[m, j]
                for row in range(len(weights)):
                    products[row, m, j] -= a * products[row, m, k]
            for m in range(size):
                scatter[k, m] += a * scatter[j, m]
                for row in range(len(weights)):
                    products[row, j, m] -= a * products[row, k, m]
    return transform


def rescale_components(model: FactorModel, state: FactorState, rng: np.random.Generator) -> None:
    """Trade between a component's scores and its loading: the scores times a, the loading and its size over a.

    This is a Metropolis-Hastings step. The scores' prior and the Jacobian make a^2 a scaled chi-square, which is
    the proposal. What is left of the posterior is the prior of the sizes, which accepts or rejects.
    """
    sums, component = model.terms.sums, model.terms.component
    squares = np.concatenate([np.diag(_scatter(model, state, term)) for term in model.terms])
    groups = model.nesting.sizes.repeat(model.nesting.components)
    factors = np.sqrt(rng.chisquare(groups + model.joined.sum(axis=0) @ sums) / squares)
    gains = model.log_size_prior(state.sizes / factors[component]) - model.log_size_prior(state.sizes)
    taken = np.where(np.log(rng.random(len(factors))) <= gains @ sums, factors, 1)
    state.sizes = state.sizes / taken[component]
    transform_scores(model, state, np.diag(taken))
