import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

import frim_bridge as fb
from frim_bridge.curves.bands import block_bands
from frim_bridge.curves.batches import blocks
from frim_bridge.curves.cumulants import shape_of
from frim_bridge.curves.quantiles import quantiles
from frim_bridge.curves.request import Request
from tests.support import BAND_COLUMNS, FAMILIES, assert_sound, coverage, example


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_level_and_scale(family, irregular):
    simulation, fit = example(family, irregular=irregular)
    total, own = fit.random_effects(), fit.random_effects("visit")
    assert list(total) == ["subject", "visit", "s", *BAND_COLUMNS]
    assert total["s"].tolist() == simulation.data["time"].tolist()
    assert 0.88 < coverage(total, simulation.truth()) < 0.99
    assert list(fit.random_effects("subject")) == ["subject", "s", *BAND_COLUMNS]
    whole = fit.random_effects("visit", band="simultaneous")
    assert (whole["upper"] - whole["lower"] > 1.02 * (own["upper"] - own["lower"])).mean() > 0.95

    link, response, observation = (fit.predict(scale) for scale in ("link", "response", "observation"))
    inverse = {"gaussian": lambda x: x, "binomial": lambda x: 1 / (1 + np.exp(-x)), "poisson": np.exp}[family]
    np.testing.assert_allclose(response["upper"], inverse(link["upper"]))
    assert (observation["sd"] > response["sd"]).all()
    y = simulation.data["y"]
    assert y.between(observation["lower"], observation["upper"])[y.notna()].mean() > 0.94
    assert_sound(fit.predict("observation", band="simultaneous", subjects=1))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_parts_add_up_at_any_point(family):
    fit, at = example(family)[1], [0.7123, 0.05]
    total, subject, visit = (fit.random_effects(level, subjects=3, at=at) for level in ("total", "subject", "visit"))
    assert total["s"].tolist()[:2] == at
    np.testing.assert_allclose(total["mean"], visit["mean"] + np.resize(subject["mean"], len(visit)), atol=1e-9)
    scores = fit.scores(subjects=3).query("level == 'subject'")["mean"].to_numpy()
    functions = fit.eigenfunctions(at).query("level == 'subject'")["value"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(scores @ functions, subject["mean"], atol=1e-9)
    design = np.r_[1, example(family)[0].data.query("id == 3")[["x", "z"]].iloc[0]]
    fixed = design @ fit.fixed_effects(at=at)["mean"].to_numpy().reshape(3, 2)
    np.testing.assert_allclose(fit.predict(subjects=3, at=at)["mean"][:2], total["mean"][:2] + fixed)


@pytest.mark.parametrize("band", ["pointwise", "simultaneous"])
def test_a_subjects_bands_do_not_depend_on_who_else_is_asked_for(band):
    fit = example()[1]
    everyone = fit.random_effects(band=band).query("subject in (4, 30)").reset_index(drop=True)
    pd.testing.assert_frame_equal(fit.random_effects(band=band, subjects=[30, 4]), everyone, atol=1e-4)


def test_normal_limits_agree_with_those_from_draws():
    block = next(blocks(example()[1]._record, np.arange(40)))
    normal, drawn = (block_bands(block, Request("total"), shortcut) for shortcut in (True, False))
    assert np.mean((drawn.upper - drawn.lower) / (normal.upper - normal.lower)) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("prob", [0.0001, 0.025, 0.5, 0.975, 0.9999])
def test_quantiles_are_numpys_whatever_the_guess(prob):
    rng = np.random.default_rng(0)
    draws = np.vstack(
        [rng.standard_normal(500), rng.standard_cauchy(500), rng.poisson(1, 500), np.full(500, 3)]
    ).astype(np.float32)
    for mean, sd in ((0, 1), (1e4, 1e-6), (-5, 0)):
        found = quantiles(draws, prob, np.full(4, float(mean)), np.full(4, float(sd)))
        np.testing.assert_allclose(found, np.quantile(draws, prob, axis=1, method="weibull"), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
def test_bands_written_in_pieces(tmp_path, name, monkeypatch):
    monkeypatch.setattr("frim_bridge.curves.batches.VISITS_PER_BLOCK", 30)
    fit = example("gaussian", "paper")[1]
    fit.write_random_effects(tmp_path / name)
    read = pd.read_parquet if name.endswith("parquet") else pd.read_csv
    pd.testing.assert_frame_equal(read(tmp_path / name), fit.random_effects())


@pytest.mark.parametrize(
    "options",
    [{"level": "day"}, {"prob": 95}, {"band": "joint"}, {"subjects": [999]}, {"at": [7]}, {"at": [np.nan]}],
)
def test_bad_options(options):
    with pytest.raises(fb.DataError):
        example()[1].random_effects(**options)


@pytest.mark.parametrize("prob", [0.005, 0.025, 0.975, 0.995])
def test_limits_from_cumulants_hold_up_to_the_greatest_skewness_allowed(prob):
    """The log of a gamma variable is the posterior of a log mean after a few events."""
    events = np.array([[1.0], [3.4], [10], [100]])
    draws = np.log(gamma.ppf((np.arange(100_001) + 0.5) / 100_001, events)).astype(np.float32)
    mean, variance = draws.mean(axis=1, keepdims=True, dtype=float), draws.var(axis=1, keepdims=True, dtype=float)
    shape = shape_of(np.ones((1, 1)), draws, np.arange(4)[:, None], variance)
    assert shape.is_mild(weak_terms=True).ravel().tolist() == [False, True, True, True]
    expected = (np.log(gamma.ppf(prob, events)) - mean) / np.sqrt(variance)
    np.testing.assert_allclose(shape.quantile(prob)[1:], expected[1:], atol=0.015 if 0.01 < prob < 0.99 else 0.05)


@pytest.mark.parametrize("irregular", [False, True])
def test_bands_from_cumulants_agree_with_those_from_ranks(irregular, monkeypatch):
    simulation = example("poisson", irregular=irregular)[0]
    options = {"family": "poisson", "components": (4, 4), "engine": "native", "seed": 1, "n_jobs": 1}
    fit = fb.frim(simulation.formula, simulation.data, **options)
    found, whole = fit.predict(), fit.predict(band="simultaneous")
    assert (whole["lower"] <= found["lower"]).all() and (whole["upper"] >= found["upper"]).all()
    np.testing.assert_allclose(fit.predict("response")["upper"], np.exp(found["upper"]))
    monkeypatch.setattr("frim_bridge.curves.cumulants.MOST_SKEWNESS", -1)
    ranked = fit.predict()
    errors = (found[["lower", "upper"]] - ranked[["lower", "upper"]]).div(found["sd"], axis=0)
    assert (errors != 0).mean(axis=None) > 0.5
    assert errors.mean().abs().max() < 0.02 and errors.std().max() < 0.06
