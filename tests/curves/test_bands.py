import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from frim_bridge.curves.limits import quantiles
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


@pytest.mark.parametrize("level", ["total", "subject"])
def test_limits_from_moments_agree_with_those_from_draws(level):
    fit = example()[1]
    table, drawn = fit.random_effects(level), fit.draws(2000, level=level).to_numpy().reshape(2000, -1)
    lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0, method="weibull")
    assert np.mean((upper - lower) / (table["upper"] - table["lower"])) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("prob", [0.0001, 0.025, 0.5, 0.975, 0.9999])
def test_quantiles_have_their_share_of_the_draws_under_them_whatever_the_guess(prob):
    rng = np.random.default_rng(0)
    draws = np.vstack([rng.standard_normal(500), rng.standard_cauchy(500), rng.poisson(1, 500), np.full(500, 3)])
    draws, allowed = draws.astype(np.float32), np.sqrt(500 * prob * (1 - prob)) / 4 + 1.5
    for sd in (1, 1e4, 1e-6, 0):
        found = quantiles(draws, prob, np.full(4, float(sd)))[:, None]
        assert ((draws < found - 1e-6).sum(axis=1) <= 500 * prob + allowed).all()
        assert ((draws <= found + 1e-6).sum(axis=1) >= 500 * prob - allowed).all()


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
