import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import frim_bridge as fb
from frim_bridge.validation import cross_validation_draws, scoring
from frim_bridge.validation.cross_validation_baselines import baseline_predictions
from frim_bridge.validation.cross_validation_hiding import choose_hidden
from frim_bridge.validation.cross_validation_result import clustered_coverage
from tests.support import small_table

FAST = {"components": (4, 4), "engine": "native", "sampling": fb.Sampling(400, chains=1), "seed": 1, "n_jobs": 1}


@pytest.mark.parametrize("hide", ["blocks", "visits", "forecast"])
def test_cross_validation(hide):
    table = fb.cross_validate(
        "y ~ 1", small_table(subjects=80, visits=4, points=50), hide=hide, share=0.4, **FAST
    ).set_index("model")
    assert table["rmse"].idxmin() == table["crps"].idxmin() == "frim"
    assert table.loc["frim", "coverage_50"] == pytest.approx(0.5, abs=0.06)
    # A calibrated normal prediction has a mean CRPS of its SD over the root of pi.
    assert table.loc["frim", "crps"] == pytest.approx(table.loc["frim", "rmse"] / np.sqrt(np.pi), rel=0.05)
    assert table.loc["frim", "coverage"] == pytest.approx(0.95, abs=0.03)
    assert table.loc["frim", "block_mean_coverage"] == pytest.approx(0.95, abs=0.06)


@pytest.mark.study
def test_cross_validation_on_nhanes(shared_data):
    curves = fb.read_curves(shared_data / "nhanes_long.csv.gz", "log_counts", visit="day", domain="minute")
    options = FAST | {"components": (10, 10), "bins": fb.Bins(40, period=1440)}
    table = fb.cross_validate("log_counts ~ age + gender + weekday", curves, length=180, **options).set_index("model")
    assert table["rmse"].idxmin() == "frim" and 0.92 <= table.loc["frim", "coverage"] <= 0.97


@pytest.fixture(scope="module")
def rough_curves():
    """Visits with an autoregressive remainder, of SD 1 and correlation 0.9 between neighbours, and little noise."""
    curves = fb.simulate(40, 4, 60, case=2, noise_sd=0.2, seed=2).curves
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60))))
    return replace(curves, values=curves.values + np.random.default_rng(2).standard_normal((160, 60)) @ root.T)


@pytest.fixture(scope="module")
def checked(rough_curves):
    return fb.cross_validate("y ~ 1", rough_curves, share=0.6, **FAST)


def test_the_rows_and_columns(checked):
    assert isinstance(checked, pd.DataFrame)
    assert checked["model"].tolist() == ["frim", "other visits", "population mean", "interpolation"]
    assert " ".join(checked) == "model rmse coverage width block_mean_coverage points blocks crps coverage_50"
    assert checked["blocks"].tolist() == [96] * 4 and checked["coverage"][1:].isna().all()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(checked)).by_location, checked.by_location)


def test_the_remainder_is_in_the_predictions(checked, rough_curves):
    ours, white = checked.iloc[0], fb.cross_validate("y ~ 1", rough_curves, share=0.6, residuals="independent", **FAST)
    assert ours["coverage"] == pytest.approx(0.95, abs=0.03)
    assert ours["block_mean_coverage"] == pytest.approx(0.95, abs=0.05)
    assert white["block_mean_coverage"][0] < 0.8 and ours["crps"] < 0.9 * white["crps"][0]
    pd.testing.assert_frame_equal(white[1:], checked[1:])


def test_the_calibration_along_the_domain(checked, tmp_path):
    for prob, overall in ((0.95, "coverage"), (0.5, "coverage_50")):
        part = checked.by_location.query("prob == @prob")
        assert len(part) == 12 and part["points"].sum() == checked["points"][0]
        assert np.average(part["coverage"], weights=part["points"]) == pytest.approx(checked[overall][0], abs=0.005)
        assert ((part["lower"] <= prob) & (prob <= part["upper"])).sum() >= 10
    plot = checked.plot_calibration()
    pd.testing.assert_frame_equal(plot.data.drop(columns="panel"), checked.by_location)
    plot.save(tmp_path / "calibration.png", verbose=False)


@pytest.mark.parametrize("hide", ["blocks", "forecast"])
def test_irregular_locations(hide):
    data = small_table(subjects=50, visits=4, points=40, irregular=True)
    table = fb.cross_validate("y ~ 1", data, hide=hide, share=0.5, length=0.2, **FAST)
    assert table["crps"].idxmin() == 0 and table["coverage"][0] == pytest.approx(0.95, abs=0.03)


def test_binary_outcomes_are_calibrated_once_ties_are_broken():
    data = small_table(subjects=50, visits=4, points=40, family="binomial")
    table = fb.cross_validate("y ~ 1", data, family="binomial", share=0.5, length=0.2, **FAST)
    assert table["coverage"][0] > 0.97 and table["coverage_50"][0] == pytest.approx(0.5, abs=0.04)
    # For a binary outcome the CRPS is the Brier score.
    assert table["crps"][0] == pytest.approx(table["rmse"][0] ** 2, abs=0.002)


def test_the_draws_in_memory_are_bounded(monkeypatch):
    data, sizes, draw = small_table(), [], cross_validation_draws.curve_draws
    whole = fb.cross_validate("y ~ 1", data, share=0.5, **FAST)

    def measured(*arguments, **options):
        found = list(draw(*arguments, **options))
        sizes.append(sum(part.size for part in found))
        return found

    monkeypatch.setattr(cross_validation_draws, "VALUES_AT_ONCE", 10_000)
    monkeypatch.setattr(cross_validation_draws, "curve_draws", measured)
    pieces = fb.cross_validate("y ~ 1", data, share=0.5, **FAST)
    assert max(sizes) <= 20_000 < 3 * 24 * 500
    np.testing.assert_allclose(pieces[["rmse", "width", "crps"]], whole[["rmse", "width", "crps"]], rtol=0.03)


def test_a_forecast_hides_the_end_of_what_was_observed():
    values = np.ones((40, 11))
    values[::2, -2:] = np.nan
    curves = fb.Curves.from_matrix(values, np.arange(40) // 4)
    hidden = choose_hidden(curves, "forecast", 0.5, 0.3, np.random.default_rng(0))
    rows = np.flatnonzero(hidden.any(axis=1))
    assert [np.flatnonzero(hidden[row]).tolist() for row in rows] == [[8, 9, 10] if r % 2 else [6, 7, 8] for r in rows]
    assert len(rows) == 20 and np.bincount(curves.subject[rows]).max() < 4


def test_interpolation():
    values = np.array([[0, np.nan, np.nan, 8], [np.nan, 3, 5, np.nan], [np.nan] * 4, [2, 1, 1, 2]])
    curves = fb.Curves.from_matrix(values, [1, 1, 1, 1], grid=[0, 1, 3, 4])
    assert baseline_predictions(curves, np.isnan(values))["interpolation"].tolist() == [2, 6, 3, 5, 1, 2, 3, 5]


def test_the_crps():
    rng, y = np.random.default_rng(0), np.array([0.0, 1.5])
    exact = y * (2 * norm.cdf(y) - 1) + 2 * norm.pdf(y) - 1 / np.sqrt(np.pi)
    np.testing.assert_allclose(scoring.crps(rng.standard_normal((2, 100_000)), y), exact, atol=0.005)
    errors = rng.standard_normal(500)
    in_full = scoring.crps(errors[:, None] - errors, np.zeros(500)).mean()
    assert scoring.crps_with_own_errors(errors) == pytest.approx(in_full, rel=0.005)


def test_points_that_miss_together_count_once():
    inside, visit = pd.Series([1.0] * 30 + [0.0] * 10), pd.Series(range(40))
    single, repeated = clustered_coverage(inside, visit), clustered_coverage(inside.repeat(9), visit.repeat(9))
    assert repeated == pytest.approx(single | {"points": 360})
    assert single["mc_error"] == pytest.approx(inside.sem())
    assert clustered_coverage(inside[:30], visit[:30])["lower"] == pytest.approx(30 / (30 + 1.96**2), abs=1e-4)


@pytest.mark.parametrize("wrong", [{"hide": "end"}, {"hide": "forecast", "length": 2}, {"draws": 0}])
def test_wrong_options_are_refused(wrong):
    with pytest.raises(fb.DataError, match=list(wrong)[-1]):
        fb.cross_validate("y ~ 1", small_table(), **wrong)
