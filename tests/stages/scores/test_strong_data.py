"""The short cuts that strong data allow change what is proposed, and not what is sampled."""

from functools import cache

import numpy as np
import pytest

import frim_bridge as fb
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.model.design import Design
from frim_bridge.model.families import get_family
from frim_bridge.model.population import Model, Population, combine
from frim_bridge.model.terms import nested_terms
from frim_bridge.smoothing.splines import Basis
from frim_bridge.stages.scores import generalized
from frim_bridge.stages.scores.approximation import quadratic_at
from frim_bridge.stages.scores.cubic import fit_cubic
from frim_bridge.stages.scores.linear_transport import LinearTransport
from frim_bridge.stages.scores.moves import ScoreMoves, State, Target
from frim_bridge.stages.scores.problem import ScoreProblem

GRID, SD = np.linspace(0, 1, 30), 0.8


@cache
def model_of(family, subjects, components=(1, 2)):
    """Unequal visits, with gaps."""
    rng, basis, size = np.random.default_rng(0), Basis(GRID), sum(components)
    functions = basis.interpolate(np.cos(np.pi * np.outer(GRID, np.arange(size))))
    population = Population(basis, np.zeros((basis.size, 1)), functions, np.full(size, SD**2), nested_terms(components))
    layout = Layout(np.r_[0, np.cumsum(rng.integers(1, 4, subjects))], components)
    eta = combine(population.at(GRID), SD * rng.standard_normal(layout.size)[layout.index])
    y = get_family(family).sample(eta, 1.0, rng)
    y[::3, 5:12] = np.nan
    curves = fb.Curves.from_matrix(y, layout.subject, grid=GRID)
    return Model(curves, Design.plain(np.ones((len(y), 1)), ("Intercept",)), get_family(family), population)


def guided_chain(model, draws, spoil=lambda cubic: cubic):
    """Draws of the scores at fixed SDs and their acceptance; with the exact gradient if `spoil` gives None."""
    log_sd, rng = np.log(model.population.variances) / 2, np.random.default_rng(1)
    target = Target.of(model, quadratic_at(model, log_sd), log_sd)
    state = State(target, log_sd, np.zeros(target.quadratic.layout.size))
    moves = ScoreMoves(target, spoil(fit_cubic(model, state.normal)))
    moves.guided[:] = moves.guide is not None
    runs = [(moves.update(state, rng, tune=False), state.scores.copy()) for _ in range(draws)]
    return np.array([scores for _, scores in runs]), np.mean([rates for rates, _ in runs])


@pytest.mark.parametrize("error", [0, 1])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_even_a_wrong_cubic_leaves_the_posterior_unchanged(family, error):
    model = model_of(family, 6)
    exact = guided_chain(model, 20_000, lambda cubic: None)[0]
    guided = guided_chain(model, 20_000, lambda cubic: cubic._replace(constant=cubic.constant + 0.2 * error))[0]
    mean, sd = exact.mean(axis=0), exact.std(axis=0)
    for power, tolerance in ((1, 0.05), (2, 0.09), (3, 0.25)):
        found, expected = (np.mean(((own - mean) / sd) ** power, axis=0) for own in (guided, exact))
        np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("components", [(1, 2), (5, 6)])
def test_the_cubic_removes_most_rejections(components):
    model = model_of("poisson", 20, components)
    without = guided_chain(model, 200, lambda cubic: cubic._replace(units=0 * cubic.units, constant=0 * cubic.constant))
    assert 1 - guided_chain(model, 200)[1] < 0.6 * (1 - without[1])


def test_carrying_is_reversible_has_its_jacobian_and_follows_the_mean():
    model, old = model_of("binomial", 6), np.log(np.full(3, SD))
    quadratic, new = quadratic_at(model, old), old + np.array([0.01, -0.02, 0.01])
    linear, scores = (
        LinearTransport.of(Normal(quadratic, old)),
        np.random.default_rng(0).normal(size=quadratic.layout.size),
    )
    carried, log_jacobian = linear.move(scores, old, new)
    np.testing.assert_allclose(linear.move(carried, new, old)[0], scores, atol=1e-12)
    jacobian = [linear.move(scores + unit, old, new)[0] - carried for unit in np.eye(len(scores))]
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_jacobian)
    np.testing.assert_allclose(linear.move(linear.mean, old, new)[0], Normal(quadratic, new).scores(), atol=5e-4)


def test_the_sds_have_the_same_posterior_without_the_short_cuts(monkeypatch):
    problem = ScoreProblem(model_of("binomial", 500), 1.0, fb.Sampling(3000, 60, 2), 1)
    monkeypatch.setattr(generalized, "VERY_STRONG_SD", 0.1)
    monkeypatch.setattr(generalized, "STRONG_INTERVAL", 1)
    monkeypatch.setattr(generalized, "PINNED_INTERVAL", 1)
    quick = generalized.sample(problem, 1)
    np.testing.assert_array_equal(generalized.sample(problem, 2).scores, quick.scores)
    monkeypatch.setattr(generalized, "STRONG_SD", 0)
    found, expected = (own.scales.components.reshape(-1, 3) for own in (quick, generalized.sample(problem, 1)))
    assert (np.abs(found.mean(axis=0) - expected.mean(axis=0)) < 0.12 * expected.std(axis=0)).all()
    np.testing.assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=0.08)
