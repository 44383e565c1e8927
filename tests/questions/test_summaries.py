from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frim_bridge as fb
from benchmarks.answers import GRID, STATISTICS, THRESHOLDS, VISITS, World, fit_world, holds
from tests.support import BAND_COLUMNS, assert_sound, example, quick, small_table


@cache
def fitted(family="gaussian"):
    world = World(family, rough=True)
    return world, *fit_world(world, 40, 1)


@pytest.mark.parametrize(("family", "statistics"), [("gaussian", STATISTICS), ("hurdle_gamma", ["mean", "time_above"])])
def test_intervals_of_visits_and_subjects_cover(family, statistics):
    """Data with zeros can hide this weak remainder, and peaks then cover less. docs/coverage.md has their figures."""
    (world, fit, means, _), of_subjects = fitted(family), []
    for statistic in statistics:
        options = {"draws": 200, "threshold": THRESHOLDS[family] if "time" in statistic else None}
        truth, table = world.summary(statistic, means), fit.summaries(statistic, **options)
        assert list(table) == ["subject", "visit", *BAND_COLUMNS] and holds(table, truth).mean() > 0.88
        assert holds(fit.summaries(statistic, prob=0.5, **options), truth).mean() < 0.85
        of_subjects += [holds(fit.summaries(statistic, by="subject", **options), truth.reshape(-1, VISITS).mean(1))]
    assert 0.88 < np.mean(of_subjects) < 0.99


def test_observations_are_kept_and_only_gaps_are_drawn():
    world, fit, _, y = fitted()
    table, truth = fit.summaries("time_above", threshold=1.5, scale="observation"), world.summary("time_above", y)
    whole = ~np.isnan(fit.curves.values).any(axis=1)
    np.testing.assert_allclose(table.loc[whole, ["mean", "lower", "upper"]].T, [truth[whole]] * 3)
    assert (table["sd"][whole] == 0).all() and table["sd"][~whole].mean() > 0.01
    assert holds(table, truth)[~whole].mean() > 0.88


def test_the_statistics_agree_with_each_other_and_with_the_bands():
    fit, window = fitted()[1], (GRID[10], GRID[30])
    mean, area = (fit.summaries(name, window, subjects=1)[BAND_COLUMNS] for name in ("mean", "area"))
    np.testing.assert_allclose(area, mean * np.ptp(window))
    curves = fit.predict(subjects=1)["mean"].to_numpy().reshape(VISITS, -1)
    np.testing.assert_allclose(area["mean"], np.trapezoid(curves[:, 10:31], GRID[10:31]), atol=0.01)
    times = {"time_below": 0, "time_between": (0, 1), "time_above": 1}
    total = sum(fit.summaries(name, window, threshold=at, subjects=1)["mean"] for name, at in times.items())
    np.testing.assert_allclose(total, np.ptp(window))


def test_groups_of_known_curves_get_students_intervals():
    data = small_table(subjects=12, visits=2).assign(g=lambda t: t["id"] % 3 == 0, h=lambda t: t["visit"])
    fit = quick(data, "y ~ g + h")
    own = data.groupby(["g", "id", "h"])["y"].max().unstack()
    people, options = own.mean(axis=1), {"statistic": "peak", "scale": "observation", "draws": 20_000}
    for ours, theirs in (
        (fit.summaries(by=None, **options), stats.ttest_1samp(people, 0)),
        (
            fit.summaries(by="g", reference=False, **options),
            stats.ttest_ind(people[True], people[False], equal_var=False),
        ),
        (fit.summaries(by="h", contrast="pairwise", **options), stats.ttest_rel(own[1], own[2])),
    ):
        limits = theirs.confidence_interval()
        np.testing.assert_allclose(ours[["lower", "upper"]].iloc[0], limits, atol=0.02 * np.ptp(limits))


def test_the_peak_of_the_mean_curve_is_below_the_mean_peak():
    peaks, of_curves = (
        fitted()[1].summaries("peak", by="group", pool=pool, draws=100) for pool in ("summaries", "curves")
    )
    assert list(peaks["group"]) == ["a", "b"] and (of_curves["mean"] < peaks["mean"]).all()
    assert holds(of_curves, [1.8, 2.4]).all()


def test_a_day_has_24_hours_and_a_night_wraps_round():
    data = small_table().assign(time=lambda t: (t["time"].rank(method="dense") - 1) * 60)
    fit = quick(data, bins=fb.Bins(180, period=1440))
    always = {"statistic": "time_above", "threshold": -1e9, "subjects": 1, "draws": 50}
    np.testing.assert_allclose(fit.summaries(**always)["mean"], 1440)
    np.testing.assert_allclose(fit.summaries(window=("22:00", "06:00"), **always)["mean"], 480)


def test_a_threshold_in_the_wrong_units_is_noticed():
    fit = quick(small_table().assign(y=lambda t: 150 + 10 * t["y"]), "log(y) ~ 1")
    with pytest.warns(fb.FrimWarning, match=r"one of log\(y\)"):
        fit.summaries("time_above", threshold=180, draws=50)


def test_visits_with_their_own_locations():
    fit = example("gaussian", "paper", True)[1]
    for scale in ("response", "observation"):
        assert_sound(table := fit.summaries("mean", scale=scale, draws=50))
        assert np.corrcoef(table["mean"], np.nanmean(fit.curves.values, axis=1))[0, 1] > 0.9


def test_results_depend_on_the_seed_and_not_on_the_workers():
    fit, options = fitted()[1], {"by": "group", "draws": 50}
    pd.testing.assert_frame_equal(fit.summaries(**options), replace(fit, n_jobs=2).summaries(**options))
    assert not fit.summaries(**options).equals(fit.summaries(seed=1, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "median"}, "peak_location"),
        ({"statistic": "time_above"}, "threshold=180"),
        ({"statistic": "time_between", "threshold": (3, 1)}, "threshold"),
        ({"threshold": 3}, "has no threshold"),
        ({"by": "sex"}, "must be in the formula"),
        ({"by": ["visit", "group"]}, "alone"),
        ({"by": "subject", "contrast": "pairwise"}, "between groups"),
        ({"by": "group", "subjects": [0, 1, 2]}, "has one subject"),
        ({"draws": 5}, "draws"),
    ],
)
def test_wrong_questions(options, message):
    with pytest.raises(fb.DataError, match=message):
        fitted()[1].summaries(**options)


def test_a_visit_with_a_few_of_its_own_timestamps_is_not_taken_for_complete():
    rng, data = np.random.default_rng(1), fb.simulate(40, 3, 48, case=2, noise_sd=0.5, seed=4).data
    data["time"] += rng.uniform(-0.003, 0.003, len(data))
    truth = data.query("visit == 1").groupby("id")["y"].mean().to_numpy()
    few = data[(data["visit"] > 1) | (data.groupby(["id", "visit"]).cumcount() % 14 == 2)]
    fit = quick(few, method="calibrated", components=(4, 4))
    means = fit.summaries("mean", scale="observation").query("visit == 1")
    assert (means["lower"].lt(truth) & means["upper"].gt(truth)).mean() >= 0.85
    times = fit.summaries("time_above", threshold=0, scale="observation")
    assert (times["sd"] > 0).equals(times["visit"] == 1)
