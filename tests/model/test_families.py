"""Each family against SciPy's density and against numerical derivatives, and a family that no engine knows."""

import ast
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numba
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import frim_bridge as fb
from frim_bridge.kernels.jit import row_likelihood
from frim_bridge.linalg.evidence import score_layout
from frim_bridge.model.families import FAMILIES, Family, FamilyName
from frim_bridge.model.families.binomial import Binomial
from frim_bridge.model.families.gamma import Gamma
from frim_bridge.model.families.negbinomial import NegativeBinomial
from frim_bridge.model.families.poisson import Poisson
from frim_bridge.model.families.positive_counts import PositiveCounts
from frim_bridge.stages.local import lme4
from frim_bridge.stages.local.result import BinProblem
from frim_bridge.stages.scores import likelihood
from frim_bridge.stages.scores.problem import ScoreProblem
from frim_bridge.stages.scores.stage import sample_scores
from tests.support import example

ETA, Y, TRIALS = np.linspace(-2, 2, 5), np.array([1.0, 1, 2, 1, 3]), np.array([3.0, 1, 4, 2, 5])


def nbinom(eta, shape):
    return stats.nbinom(shape, shape / (shape + np.exp(eta)))


#: Each family, and SciPy's log density of it.
DENSITIES = {
    "gaussian": (FAMILIES["gaussian"], lambda y, eta: stats.norm.logpdf(y, eta)),
    "bernoulli": (Binomial(), lambda y, eta: stats.bernoulli.logpmf(y, expit(eta))),
    "trials": (Binomial(TRIALS), lambda y, eta: stats.binom.logpmf(y, TRIALS, expit(eta))),
    "poisson": (Poisson(), lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    "negbinomial": (NegativeBinomial(1.7), lambda y, eta: nbinom(eta, 1.7).logpmf(y)),
    "gamma": (Gamma(2.5), lambda y, eta: stats.gamma.logpdf(y, 2.5, scale=np.exp(eta) / 2.5)),
    "positive": (PositiveCounts(0.6), lambda y, eta: nbinom(eta, 0.6).logpmf(y) - nbinom(eta, 0.6).logsf(0)),
}


def slope(function, step=1e-4):
    return (function(ETA + step) - function(ETA - step)) / (2 * step)


def test_the_literal_names_every_family():
    assert get_args(FamilyName) == tuple(FAMILIES)


@pytest.mark.parametrize("name", DENSITIES)
def test_the_density_is_scipys_and_the_derivatives_are_its_own(name):
    family, density = DENSITIES[name]
    y = np.minimum(Y, family.largest)
    np.testing.assert_allclose(
        family.log_density(y, ETA) - family.log_density(y, -ETA), density(y, ETA) - density(y, -ETA), atol=1e-12
    )
    score, weight = family.score_and_weight(y, ETA)
    np.testing.assert_allclose(score, slope(lambda eta: density(y, eta)), atol=1e-6)
    curvature = family.curvature(ETA, score, weight)
    np.testing.assert_allclose(curvature, -slope(lambda eta: family.score_and_weight(y, eta)[0]), atol=1e-6)
    mean = family.mean(ETA)
    np.testing.assert_allclose(weight, -slope(lambda eta: family.score_and_weight(mean, eta)[0]), atol=1e-6)
    of_weight = slope(lambda eta: np.log(family.score_and_weight(y, eta)[1]))
    np.testing.assert_allclose(of_weight, family.log_weight_slope(ETA), atol=1e-6)


@pytest.mark.parametrize("name", DENSITIES)
def test_draws_have_the_stated_moments(name):
    family = DENSITIES[name][0]
    draws = family.sample(np.tile(ETA, (200_000, 1)), 1.0, np.random.default_rng(1))
    mean, variance = family.moments(ETA)
    assert np.abs((draws.mean(axis=0) - mean) / np.sqrt(variance / len(draws))).max() < 4
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.04)
    assert not any(faulty.any() for faulty in family.invalid(draws).values())


def test_positive_counts_are_drawn_with_their_probabilities():
    draws = PositiveCounts(0.3).sample(np.full(100_000, 0.5), 1.0, np.random.default_rng(2))
    chances = nbinom(0.5, 0.3).pmf(np.arange(1, 12)) / nbinom(0.5, 0.3).sf(0)
    counts = np.bincount(np.minimum(draws, 12).astype(int))
    assert counts[0] == 0 and stats.chisquare(counts[1:], len(draws) * np.r_[chances, 1 - chances.sum()]).pvalue > 0.001


@pytest.mark.parametrize("family", [NegativeBinomial(1.7), Gamma(2.5), PositiveCounts(0.6)], ids=lambda own: own.name)
def test_the_shape_is_where_both_likelihoods_peak(family):
    rng = np.random.default_rng(3)
    eta = rng.normal(1.5, 1, 20_000)
    first, second = family.sample(np.array([eta, eta]), 1.0, rng)
    trials = [family.with_shape(family.shape * factor) for factor in (0.85, 1, 1.15)]
    assert np.argmax([own.log_split(first, second).sum() for own in trials]) == 1
    assert np.argmax([(own.log_density(first, eta) + own.log_constant(first)).sum() for own in trials]) == 1


@numba.njit
def compiled(points, work):
    return row_likelihood(points, 0, work)


@pytest.mark.parametrize("level", [0, 9, -9])
@pytest.mark.parametrize("name", list(DENSITIES)[1:])
def test_the_compiled_loop_has_the_density_and_the_score_for_small_and_large_values(name, level):
    family = Binomial(TRIALS * 1000) if name == "trials" and level else DENSITIES[name][0]
    eta, change = ETA + level, np.array([0.01, -0.3, 0.002, 0.5, -0.02])
    y = family.sample(eta, 1.0, np.random.default_rng(4))
    points = family.points(y, eta)
    # Padding has 0 in every array, and must give nothing.
    padded = type(points)(*(np.pad(values, (0, 11)).astype(np.float32)[None] for values in points))
    work = np.pad(change, (0, 11), constant_values=0.4).astype(np.float32)
    expected = np.sum(family.log_density(y, eta + change) - family.log_density(y, eta))
    assert compiled(padded, work) == pytest.approx(expected, rel=1e-4, abs=1e-5)
    np.testing.assert_allclose(work, np.pad(family.score_and_weight(y, eta + change)[0], (0, 11)), rtol=1e-4, atol=1e-5)


class Exponential(Gamma):
    """A family for which no engine has a form."""

    name, lme4_family, stan_code, points = "exponential", None, None, Family.points


def bin_problem(family):
    return BinProblem("bin at 0", family, np.ones((5, 1)), np.array([0, 0, 1, 1, 2]), TRIALS, Y, 0.0)


def test_engines_refuse_a_family_for_which_they_have_no_form():
    model = replace(example("poisson", "paper")[1]._record.model, family=Exponential())
    layout = score_layout(model)
    with pytest.raises(fb.EngineError, match="exponential"):
        likelihood.prepare(model, layout, np.zeros(layout.size))
    with pytest.raises(fb.EngineError, match="exponential"):
        sample_scores(ScoreProblem(model, 1.0, fb.Sampling(), 1), "stanli")
    with pytest.raises(fb.EngineError, match="exponential"):
        lme4.fit_bin(bin_problem(model.family))


@pytest.mark.needs("lme4")
def test_r_refuses_a_family_that_it_does_not_know():
    class Unknown(Poisson):
        lme4_family = "beta"

    with pytest.raises(fb.EngineError, match="no model for the family beta"):
        lme4.fit_bin(bin_problem(Unknown()))


def test_no_code_branches_on_a_familys_name():
    for path in Path(fb.__file__).parent.rglob("*.py"):
        comparisons = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Compare)]
        constants = {part.value for node in comparisons for part in ast.walk(node) if isinstance(part, ast.Constant)}
        assert not constants & set(FAMILIES), path
