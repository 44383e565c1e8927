"""Calls that once gave a wrong answer without a word."""

import datetime
import warnings
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from frim_bridge.curves.limits import count_limits
from frim_bridge.plan import make_plan
from tests.support import example, quick, small_table

DAYS = small_table(subjects=20).assign(time=lambda t: (t["time"] * 1440).round() - 60)
NEW = DAYS.query("id == 1 and visit == 1").assign(visit=9)


@pytest.fixture(scope="module")
def fit():
    return quick(DAYS)


def test_a_fit_shares_no_array_with_its_caller():
    curves = fb.simulate(10, 3, 12, covariates=True, seed=1).curves
    fit = quick(curves, "y ~ x")
    before = fit.predict()
    for own in (curves, fit.curves):
        own.values[:] += 10
        own.locations[:] *= 2
        own.covariates["x"] *= 3
    pd.testing.assert_frame_equal(fit.predict(), before)


def test_a_transformed_response_is_not_transformed_twice():
    data = DAYS.assign(y=np.exp(DAYS["y"] / 2 + 2))
    fit = quick(data, "log1p(y) ~ 1")
    assert fit.curves.names.response == "log1p(y)"
    for back in (fit.curves, fit.curves.to_frame()):
        pd.testing.assert_frame_equal(quick(back, "log1p(y) ~ 1").predict(), fit.predict())
    pd.testing.assert_frame_equal(fit.anomalies(fit.curves.take(slice(0, 9))), fit.anomalies(data.query("id <= 3")))


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.assign(time=NEW["time"] / 60), "60 times shorter"),
        (NEW.assign(time=NEW["time"] * 60), "outside the fitted domain"),
        (fb.Curves.from_matrix(NEW[["y"]].T, [1], [9]), "give grid="),
        (NEW.assign(id="001"), "subject '001', where the fit has '1'"),
        (NEW.assign(visit="02"), "visit '02', where the fit has '2'"),
    ],
)
def test_other_units_and_other_spellings_are_refused(fit, new, message):
    for ask in (fit.update, fit.anomalies):
        with pytest.raises(fb.DataError, match=message):
            ask(new)


def test_whole_numbers_are_one_label_however_they_are_written(fit):
    for label in (1.0, "1", "1.0"):
        assert fit.update(NEW.assign(id=label)).curves.n_subjects == 20


def test_a_covariate_in_other_units_is_noticed():
    fit = quick(DAYS.assign(age=DAYS["id"] + 40), "y ~ age")
    with pytest.warns(fb.FrimWarning, match="'age' is typically 600"):
        fit.update(NEW.assign(age=600))


@pytest.fixture(scope="module")
def cyclic():
    """In hours. The subjects' true curves come round, and the visits' do not."""
    return quick(DAYS.assign(time=DAYS["time"] / 60), method="calibrated", components=(4, 4), bins=fb.Bins(period=24))


def test_a_clock_time_is_read_in_the_domains_units(cyclic, fit):
    pd.testing.assert_frame_equal(cyclic.fixed_effects(at="08:30"), cyclic.fixed_effects(at=8.5))
    pd.testing.assert_frame_equal(fit.fixed_effects(at="08:30"), fit.fixed_effects(at=510))
    with pytest.raises(fb.DataError, match="units that the fit does not know"):
        example()[1].predict(at="08:30")
    with pytest.raises(fb.DataError, match="longer than the period"):
        cyclic.update(NEW)


def test_at_wraps_and_the_ends_join_but_for_a_visits_own(cyclic):
    def means(ask, at):
        return ask(at=at)["mean"].to_numpy().reshape(-1, len(at))

    for ask in (cyclic.fixed_effects, cyclic.predict):
        assert np.ptp(means(ask, [0.5, 24.5, -23.5, 48.5]), axis=1).max() < 1e-9
    seam = [23.999, 23.9999, 0, 0.0009]
    for ask in (cyclic.fixed_effects, lambda at: cyclic.random_effects("subject", at=at)):
        before, last, first, after = means(ask, seam).T
        np.testing.assert_allclose(last, first, atol=2e-3)
        np.testing.assert_allclose(last - before, after - first, atol=1e-5)
    own = means(lambda at: cyclic.random_effects("visit", at=at), seam)
    assert np.std(own[:, 1] - own[:, 2]) > 1


def test_joined_curves_cover_and_ends_that_differ_are_reported():
    simulation = fb.simulate(60, 4, 48, case=2, seed=2)
    options = {"method": "calibrated", "components": (4, 4), "bins": fb.Bins(period=1)}
    both = quick(simulation.data, **options).random_effects("subject").merge(simulation.truth("subject"))
    held = both["truth"].between(both["lower"], both["upper"])
    assert 0.9 < held.mean() < 0.99 and held[(both["s"] - 0.5).abs() > 0.45].mean() > 0.88
    with pytest.warns(fb.FrimWarning, match="two ends of Intercept differ"):
        quick(simulation.data.eval("y = y + 8 * time"), **options)


def test_one_visit_off_the_grid_leaves_the_others_on_it(fit):
    with pytest.warns(fb.FrimWarning, match="off the fit's grid"):
        once = fit.update(NEW.assign(time=NEW["time"] + 7))
    twice = once.update(NEW.head(5).assign(id=2))
    assert twice.predict(subjects=2).query("visit == 9")["s"].tolist() == NEW["time"].tolist()
    pd.testing.assert_frame_equal(twice.predict(subjects=3), fit.predict(subjects=3), atol=0.1)
    assert "24 points" in twice.summary()


def test_a_decimal_covariate_is_a_number():
    data = DAYS.assign(dose=[Decimal(int(i)) / 4 for i in DAYS["id"]])
    expected = quick(data.astype({"dose": float}), "y ~ dose").fixed_effects()
    pd.testing.assert_frame_equal(quick(data, "y ~ dose").fixed_effects(), expected)


def test_dates_stay_dates_in_parquet(tmp_path):
    fit = quick(DAYS.assign(visit=[datetime.date(2024, 3, day) for day in DAYS["visit"]]))
    fit.write_predictions(tmp_path / "bands.parquet")
    assert pd.read_parquet(tmp_path / "bands.parquet")["visit"].tolist() == fit.predict()["visit"].tolist()


@pytest.mark.parametrize(("log_mean", "spread", "points"), [(4, 0.05, 480), (4, 0.7, 480), (-1, 0.3, 480), (1, 0.3, 9)])
def test_simultaneous_limits_hold_new_curves_of_counts(log_mean, spread, points):
    rng, sds = np.random.default_rng(0), spread * np.linspace(0.2, 1, points)[:, None]
    draws, new = (rng.poisson(np.exp(log_mean + sds * rng.standard_normal((points, 2000)))) for _ in range(2))
    lower, upper = count_limits(draws.astype(float), 0.95, "simultaneous")
    assert 0.93 < ((lower[:, None] <= new) & (new <= upper[:, None])).all(axis=0).mean() < 0.985


@pytest.mark.parametrize(("family", "points"), [("poisson", 480), ("gaussian", 60)])
def test_simultaneous_bands_hold_whole_curves(family, points):
    options = {"family": family, "case": 2, "mean_shift": 4, "score_sd": 0.3, "noise_sd": 0.3, "seed": 1}
    simulation = fb.simulate(60, 3, points, **options)
    options = {"components": (4, 4), "bins": fb.Bins(centers=30), "sampling": fb.Sampling(600, 30, 2)}
    fit = quick(simulation.curves, family=family, method="calibrated", **options)
    eta = simulation.effects("link")
    fresh = fit._record.model.family.sample(eta, 0.3, np.random.default_rng(1))
    for scale, truth in (("observation", fresh), ("link", eta)):
        band = fit.predict(scale, band="simultaneous")
        held = pd.Series(truth.ravel()).between(band["lower"], band["upper"]).to_numpy().reshape(truth.shape)
        assert 0.89 < held.all(axis=1).mean() < 0.995, scale


BAD = [None, "a", -1, 0, 1.5, np.nan, [], {}]


def test_a_bad_argument_never_ends_in_a_bare_error(fit, tmp_path):
    stored = fit.save(tmp_path / "fit.nc")
    calls = {
        fit.predict: {"scale": "link", "prob": 0.9, "band": "pointwise", "subjects": 1, "at": 60},
        fit.random_effects: {"level": "total", "term": "Intercept", "subjects": 1},
        fit.fixed_effects: {"prob": 0.9, "band": "pointwise", "at": 60},
        fit.draws: {"draws": 2, "scale": "link", "level": None, "seed": 1, "subjects": 1},
        fit.impute: {"imputations": 1, "seed": 1},
        fit.scores: {"prob": 0.9, "subjects": 1},
        fit.diagnostics: {"scores": 0},
        fit.update: {"new_data": NEW},
        fit.anomalies: {"new_data": NEW, "alpha": 0.1, "min_length": 0, "rule": "paper"},
        fit.plot: {"kind": "eigenfunctions", "components": 1},
        fb.load: {"path": stored, "n_jobs": 1},
        fb.Bins: {"width": 1, "centers": 5, "period": 9},
        fb.Sampling: {"draws": 100, "warmup": 1, "chains": 1, "prior": "half-normal"},
        fb.simulate: dict.fromkeys(("subjects", "visits", "points", "case", "seed", "noise_sd", "score_sd"), 2)
        | {"family": "gaussian", "missing": 0.1, "missing_visits": 0.1, "mean_shift": 0, "score_seed": 1},
        make_plan: {"formula": "y ~ 1", "data": DAYS, "engine": "native", "components": 0.9, "seed": 1, "n_jobs": 1}
        | dict.fromkeys(("subject", "visit", "domain", "bins", "sampling"))
        | {"family": "gaussian", "method": "paper", "residuals": "auto"},
    }
    bare = []
    for call, good in calls.items():
        for name, value in ((name, value) for name in good for value in BAD):
            try:
                call(**good | {name: value})
            except fb.FrimError:
                pass
            except Exception as error:
                bare.append(f"{call.__name__}({name}={value!r}): {error!r}"[:150])
    assert not bare, "\n".join(bare)
    for refused in (lambda: fit.predict(prob=None), lambda: quick(DAYS, components=None), lambda: fb.load(stored, 0)):
        with pytest.raises(fb.DataError):
            refused()


def test_results_that_are_not_finite_are_an_error_and_numpy_is_silent(fit):
    record = fit._record
    population = replace(record.model.population, coefficients=record.model.population.coefficients * np.inf)
    broken = fb.Fit(replace(record, model=replace(record.model, population=population)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for ask in (broken.predict, broken.fixed_effects, broken.draws, broken.scores):
            with pytest.raises(fb.EngineError, match="broke down"):
                ask()
