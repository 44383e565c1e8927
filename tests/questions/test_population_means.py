"""scale="population" is the outcome's mean over subjects and visits."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import frim_bridge as fb
from benchmarks.study_designs import Study, simulate
from tests.support import BAND_COLUMNS, assert_sound, quick, studies

FEW = {"bins": fb.Bins(centers=8), "sampling": fb.Sampling(40, 20, 1)}


def fitted(family, seed, formula="y ~ x + age"):
    """With unequal groups, and a number that matters."""
    data = simulate(Study(60, first=0.3, family=family, effect=0.8, shape="shift", points=20), seed)
    data["age"] = data["id"] % 5 + 2.0 * (data["x"] == "a")
    return data, quick(data, formula, family=family, **FEW)


@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "hurdle_lognormal", *studies("poisson", "gamma", "hurdle_negbinomial")]
)
def test_the_bands_hold_the_observed_means(family):
    data, fit = fitted(family, 1)
    for factor, options in (([], {}), (["x"], {"average": "cells"})):
        table = fit.marginal_means(factor, scale="population", **options)
        observed = data.groupby([*factor, "time"])["y"].mean().to_numpy()
        assert (np.abs(table["mean"] - observed) < 0.6 * table["sd"]).all()
    assert fit.plot("contrasts", factor="x", scale="population").data["mean"].mean() < 0


@pytest.mark.parametrize(("family", "inverse"), [("binomial", expit), *studies(("poisson", np.exp))])
def test_means_and_their_differences_cover(family, inverse):
    s = np.linspace(0, 1, 20)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    sd = np.sqrt(0.52 + (0.6 + 0.4 * np.sin(np.pi * s)) ** 2)
    truth = [inverse(0.8 * np.sin(2 * np.pi * s) + shift + sd * nodes[:, None]).T @ weights for shift in (0, 0.8)]
    truth, covered = np.array(truth) / weights.sum(), []
    for seed in range(25):
        fit = fitted(family, seed, "y ~ x")[1]
        table = pd.concat([fit.marginal_means("x", scale="population"), fit.contrasts("x", scale="population")])
        own = np.r_[truth.ravel(), truth[0] - truth[1]]
        covered.append(np.mean(table["lower"].lt(own) & table["upper"].gt(own)))
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * np.std(covered) / 5)


def test_the_overall_mean_allows_for_the_chance_of_the_covariates():
    data = simulate(Study(40, effect=5, shape="shift", points=20), 2).dropna()
    band = quick(data, "y ~ x", variance="robust", **FEW).marginal_means(scale="population")
    np.testing.assert_allclose(band["sd"], data.pivot_table("y", "id", "time").sem(), rtol=0.1)


def test_offsets_and_covariates_that_vary_along_the_curve_are_the_visits_own():
    rng, data = np.random.default_rng(3), simulate(Study(40, points=20), 3)
    data = data.assign(w=rng.standard_normal(len(data)), minutes=rng.integers(1, 30, len(data)))
    data["y"] = rng.poisson(data["minutes"] * np.exp(0.3 * data["y"].fillna(0) + 0.5 * data["w"]))
    fit = quick(data, "y ~ w + offset(log(minutes))", family="poisson", **FEW)
    np.testing.assert_allclose(
        fit.marginal_means(scale="population")["mean"], data.groupby("time")["y"].mean(), rtol=0.01
    )
    rates = fit.marginal_means("w", given={"w": [0, 1], "minutes": 1}, scale="population").groupby("w")["mean"].mean()
    assert rates[1] / rates[0] == pytest.approx(np.exp(0.5), rel=0.1) and 0.9 < rates[0] < 1.3


@cache
def counts():
    return fitted("poisson", 4)[1]


def test_a_stored_fit_gives_the_same_means(tmp_path):
    ours, theirs = (
        fit.marginal_means("x", given={"age": [1, 3]}, scale="population", band="familywise")
        for fit in (counts(), fb.load(counts().save(tmp_path / "fit.nc")))
    )
    assert_sound(ours)
    np.testing.assert_allclose(ours[BAND_COLUMNS], theirs[BAND_COLUMNS])


@pytest.mark.parametrize("how", [{}, {"method": "eff"}, {"weights": [1, -1]}])
def test_a_ratio_is_set_against_1_after_it_has_been_saved_or_merged(how):
    ratios = counts().contrasts("x", scale="ratio", **how).query("contrast == contrast.iloc[0]")
    saved = pd.read_csv(io.StringIO(ratios.to_csv(index=False)))
    merged = ratios.merge(ratios[["contrast"]].drop_duplicates().assign(study="first"))
    for table in (saved, merged, *[saved.drop(columns="null")] * (not how)):
        found = fb.stretches(table)
        assert set(found["direction"]) == {"below"} and "null" not in found
    assert set(fb.stretches(saved, 0)["direction"]) == {"above"}


def test_a_level_with_a_slash_is_no_ratio():
    table = pd.DataFrame({"contrast": "(a / b) - c", "s": [0, 1], "lower": 0.2, "upper": 0.5})
    assert list(fb.stretches(table)["direction"]) == ["above"]
