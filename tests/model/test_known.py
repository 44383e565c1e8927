"""Offsets and binomial trials."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from benchmarks.true_curves import Design, simulate
from tests.support import BAND_COLUMNS, assert_sound, coverage, quick, run_frim, small_table


@cache
def counts():
    simulation = fb.simulate(30, 4, 30, family="binomial", case=2, trials=(1, 15), missing=0.25, seed=4)
    return simulation, quick(
        simulation.data, simulation.formula, family="binomial", method="calibrated", components=(4, 4)
    )


@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_a_gaussian_offset_is_the_same_as_subtracting_it(method):
    data = simulate(Design("rough", subjects=20, visits=3, points=40), 1)[0].to_frame()
    data["known"] = 30 * np.sin(9 * data["time"] + data["id"])
    plain, moved = (
        quick(data, method=method),
        quick(data.assign(y=data["y"] + data["known"]), "y ~ offset(known)", method=method),
    )
    assert (plain._record.model.remainder is not None) == (method == "calibrated")
    np.testing.assert_allclose(moved.random_effects()[BAND_COLUMNS], plain.random_effects()[BAND_COLUMNS], atol=1e-3)
    np.testing.assert_allclose(moved.predict()["mean"] - data["known"], plain.predict()["mean"], atol=1e-3)
    between = moved.predict(at=0.0375)["mean"] - plain.predict(at=0.0375)["mean"]
    np.testing.assert_allclose(between, data["known"].to_numpy().reshape(-1, 40)[:, :2].mean(axis=1), atol=1e-3)


def test_an_exposure_in_other_units_moves_the_intercept_alone():
    data = small_table(family="poisson", exposure=True, score_sd=0.5, missing=0.2)
    fits = [
        quick(data, f"y ~ 1 + offset(log(exposure)){more}", family="poisson") for more in ("", " + offset(log(60))")
    ]
    np.testing.assert_allclose(fits[0].fixed_effects()["mean"] - fits[1].fixed_effects()["mean"], np.log(60), atol=2e-3)
    np.testing.assert_allclose(*(fit.predict()["mean"] for fit in fits), atol=0.15)


def test_bands_of_binomial_counts_cover_and_keep_to_the_trials():
    simulation, fit = counts()
    assert 0.92 < coverage(fit.predict(), simulation.truth("link")) < 0.98
    n, new = simulation.data["n"].to_numpy(), fit.predict("observation")
    assert (new["upper"] <= n).all() and (fit.draws(20).to_numpy().reshape(20, -1) <= n).all()
    np.testing.assert_allclose(new["mean"], n * fit.predict("response")["mean"], rtol=1e-4)
    assert simulation.data["y"].between(new["lower"], new["upper"])[simulation.data["y"].notna()].mean() > 0.95


def test_one_trial_each_is_the_binary_model():
    data = small_table(family="binomial").assign(n=1)
    binary, counted = (quick(data, formula, family="binomial") for formula in ("y ~ 1", "cbind(y, n - y) ~ 1"))
    pd.testing.assert_frame_equal(binary.local_estimates(), counted.local_estimates())
    np.testing.assert_allclose(binary.predict()["mean"], counted.predict()["mean"], atol=0.25)


def test_failures_may_be_a_column_and_are_imputed_with_the_successes():
    data = counts()[0].data.eval("failed = n - y").drop(columns="n")
    fit = quick(data, "cbind(y, failed) ~ 1", family="binomial")
    assert any("no number of trials either" in note for note in fit.notes)
    filled, seen = fit.impute(1), data["y"].notna()
    assert (filled[["y", "failed"]] >= 0).all(axis=None) and filled["failed"][seen].equals(data["failed"][seen])
    checked = fb.cross_validate(
        "cbind(y, failed) ~ 1",
        data,
        family="binomial",
        share=0.6,
        seed=1,
        engine="native",
        components=(4, 4),
        sampling=fb.Sampling(200, 30, 1),
    )
    assert checked["coverage"][0] > 0.93 and checked["rmse"][0] < 0.5 * checked["rmse"][2]


@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_no_trials_say_nothing(method):
    data = counts()[0].data
    none = data["y"].isna()
    missing, empty = (
        quick(own, "cbind(y, n - y) ~ 1", family="binomial", method=method, components=(4, 4))
        for own in (data, data.assign(y=data["y"].fillna(0), n=data["n"].where(~none, 0)))
    )
    np.testing.assert_allclose(missing.fixed_effects()["mean"], empty.fixed_effects()["mean"], atol=0.1)
    assert (empty.predict("observation")["upper"][none] == 0).all()


def test_new_points_bring_their_own_trials_and_storage_keeps_them(tmp_path):
    simulation, fit = counts()
    day = simulation.data.dropna().query("id == 2 and visit == 1").assign(visit=9)
    first, rest = day[:5].assign(n=20), day[5:].assign(n=40)
    updated = fb.load(fit.update(first).update(rest).save(tmp_path / "fit.nc"))
    response, new = (updated.predict(scale, subjects=2).query("visit == 9") for scale in ("response", "observation"))
    trials = (new["mean"] / response["mean"])[new["s"].isin(day["time"])]
    np.testing.assert_allclose(trials, np.r_[first["n"], rest["n"]], rtol=1e-4)
    assert set(fit.anomalies(day.assign(y=(day["time"] > 0.5) * 50, n=50))["direction"]) == {"high", "low"}


def test_the_command_line_reads_the_columns_of_both(tmp_path):
    small_table(family="binomial", trials=(1, 9), exposure=True).to_csv(tmp_path / "counts.csv", index=False)
    formula, options = (
        "cbind(y, n - y) ~ offset(log(exposure))",
        "--family binomial --engine native --draws 80 --method paper",
    )
    done = run_frim("fit", tmp_path / "counts.csv", "--formula", formula, *options.split(), "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert_sound(fb.load(tmp_path / "out/fit.nc").predict("observation"))


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("cbind(y, n - y) ~ 1", "poisson", 'is for family="binomial"'),
        ("cbind(y) ~ 1", "binomial", r"Write cbind\(k, n - k\)"),
        ("cbind(y, 2 - y) ~ 1", "binomial", r"values over their trials \(first: \d+, subject"),
        ("cbind(y, n / 2 - y) ~ 1", "binomial", "missing or not a count"),
        ("y ~ offset(log(n - 1))", "poisson", r"offset\(log\(n - 1\)\) is missing or infinite .*first: -inf, subject"),
        ("y ~ n:offset(n)", "poisson", "Add it as a term"),
        ("y ~ 1 - offset(n)", "poisson", "Add it as a term"),
        ("y ~ offset(y)", "poisson", "uses the response"),
        ("y ~ offset(word)", "poisson", "has text"),
        ("y ~ offset(minutes)", "poisson", "minutes"),
        ("y ~ offset(open('x'))", "poisson", "may not contain"),
    ],
)
def test_mistakes_are_named(formula, family, message):
    with pytest.raises(fb.DataError, match=message):
        quick(small_table(family="binomial", trials=(1, 9)).assign(word="a"), formula, family=family)
