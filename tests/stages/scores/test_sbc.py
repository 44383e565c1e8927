"""Simulation-based calibration (Talts et al. 2018): a true value drawn from the prior has a uniform posterior rank."""

import numpy as np
import pytest
from scipy.stats import chisquare

import frim_bridge as fb
from frim_bridge.curves.block import Block
from frim_bridge.linalg.layout import Layout
from frim_bridge.model.design import Design
from frim_bridge.model.families import get_family
from frim_bridge.model.population import Model, Population, combine
from frim_bridge.model.terms import nested_terms
from frim_bridge.smoothing.splines import Basis
from frim_bridge.stages.scores.problem import ScoreProblem
from frim_bridge.stages.scores.stage import sample_scores
from tests.support import FAMILIES

SIMULATIONS, DRAWS, THINNING = 150, 19, 6
GRID = np.linspace(0, 1, 12)
BASIS = Basis(GRID)
FUNCTIONS = BASIS.interpolate(np.column_stack([np.cos(3 * GRID), np.ones(12), np.sin(6 * GRID)]))
POPULATION = Population(BASIS, np.zeros((BASIS.size, 1)), FUNCTIONS, np.full(3, 0.5), nested_terms((1, 2)))
LAYOUT = Layout(np.cumsum([0, 1, 2, 3, 3, 2, 4]), (1, 2))


def ranks(family, prior, seed):
    rng = np.random.default_rng(seed)
    size = 3 + (family == "gaussian")
    sds = np.abs(rng.standard_normal(size)) if prior == "half-normal" else np.abs(rng.standard_cauchy(size)) ** -0.5
    scores = sds[LAYOUT.component] * rng.standard_normal(LAYOUT.size)
    y = get_family(family).sample(combine(POPULATION.at(GRID), scores[LAYOUT.index]), sds[-1], rng)
    y[1, 3:8] = np.nan
    model = Model(
        fb.Curves.from_matrix(y, LAYOUT.subject, grid=GRID),
        Design.plain(np.ones((len(y), 1)), ("Intercept",)),
        get_family(family),
        POPULATION,
    )
    posterior = sample_scores(ScoreProblem(model, 1.0, fb.Sampling(DRAWS * THINNING, 50, 1, prior), seed), "native")
    scales = posterior.scales[0]
    draws = Block(model, scales, posterior.scores, rng.integers(2**62, size=6), None).draws
    chosen = [0, 1, 3, 5]
    return np.sum(
        np.vstack([scales.flat().T, draws[chosen]])[:, ::THINNING] < np.r_[np.log(sds), scores[chosen]][:, None],
        axis=1,
    )


@pytest.mark.study
@pytest.mark.parametrize(
    ("family", "prior"),
    [
        *((family, "half-normal") for family in FAMILIES),
        ("gaussian", "half-cauchy"),
        ("binomial", "half-cauchy"),
    ],
)
def test_ranks_are_uniform(family, prior):
    found = np.array([ranks(family, prior, seed) for seed in range(SIMULATIONS)])
    p_values = [chisquare(np.bincount(column // 4, minlength=5)).pvalue for column in found.T]
    assert min(p_values) > 0.005 / len(p_values), p_values
