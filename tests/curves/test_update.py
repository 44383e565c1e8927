from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from tests.support import FAMILIES, assert_sound, coverage, example, quick


@cache
def split(family):
    simulation = fb.simulate(60, 4, 40, family=family, case=2, score_sd=0.6, seed=8)
    data = simulation.data
    new = (data["id"] > 50) | ((data["id"] > 35) & (data["visit"] == 4))
    return simulation, quick(data[~new], family=family, method="calibrated", components=(4, 4)), data[new]


@pytest.mark.parametrize("family", FAMILIES)
def test_new_visits_and_subjects(family):
    simulation, fit, new = split(family)
    updated = fit.update(new)
    assert (fit.curves.n_visits, updated.curves.n_visits) == (185, 240)
    pd.testing.assert_frame_equal(updated.fixed_effects(), fit.fixed_effects())
    pd.testing.assert_frame_equal(updated.eigenfunctions(), fit.eigenfunctions())
    for band in ("pointwise", "simultaneous"):
        before, after = (side.random_effects(band=band, subjects=[1, 35]) for side in (fit, updated))
        pd.testing.assert_frame_equal(before, after, atol=1e-5)
    assert 0.88 < coverage(updated.random_effects(subjects=range(36, 61)), simulation.truth()) < 0.995
    assert len(updated.provenance["updates"]) == 1 and not fit.provenance["updates"]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_copy_of_a_subject_gets_that_subjects_bands(family):
    simulation, fit, _ = split(family)
    updated = fit.update(simulation.data.query("id == 5").assign(id=0))
    copy, original = (updated.random_effects(subjects=label) for label in (0, 5))
    assert np.abs((copy["mean"] - original["mean"]) / original["sd"]).max() < 0.5
    assert (copy["sd"] / original["sd"]).mean() == pytest.approx(1, abs=0.1)


def test_a_day_that_is_partly_over_gets_a_forecast_and_then_its_rest():
    _, fit, new = split("gaussian")
    day = new.query("id == 40")
    morning = fit.update(day.query("time <= 0.5"))
    forecast = morning.predict(subjects=40).query("visit == 4")
    assert len(forecast) == 40
    assert forecast.query("s > 0.7")["sd"].min() > forecast.query("s < 0.45")["sd"].max()
    pd.testing.assert_frame_equal(
        morning.update(day.query("time > 0.5")).predict(subjects=40), fit.update(day).predict(subjects=40)
    )


@pytest.mark.parametrize("irregular", [False, True])
def test_new_locations_are_not_snapped_to_the_grid(irregular):
    simulation, fit = example(irregular=irregular)
    day = simulation.data.query("id == 1 and visit == 1").assign(visit="extra", time=lambda t: 0.9 * t["time"] + 0.0512)
    bands = fit.update(day).predict(subjects=1)
    assert_sound(bands)
    assert set(day["time"]) <= set(bands.query("visit == 'extra'")["s"])
    assert bands.query("visit == 1")["s"].tolist() == fit.predict(subjects=1).query("visit == 1")["s"].tolist()


def test_bad_new_data():
    data = fb.simulate(12, 3, 20, seed=1).data.assign(group=lambda t: np.where(t["id"] % 2, "a", "b"))
    fit, day = quick(data, "y ~ group"), data.query("id == 1 and visit == 1")
    for new, message in [
        (day, "already holds"),
        (day.assign(y=np.nan, group="b"), "other covariates"),
        (day.assign(visit=9, group="c"), "level 'c'"),
        (day.assign(visit=9, time=day["time"] * 100), "outside the fitted domain"),
        (day.drop(columns="group"), "no column 'group'"),
    ]:
        with pytest.raises(fb.DataError, match=message):
            fit.update(new)


def test_the_provenance_is_only_a_description():
    _, fit, new = split("gaussian")
    bare = replace(fit, _record=replace(fit._record, provenance={"updates": []}))
    assert (repr(bare), bare.summary()) == (repr(fit), fit.summary())
    assert bare.fixed_effects(band="simultaneous").equals(fit.fixed_effects(band="simultaneous"))
    assert bare.update(new).scores().equals(fit.update(new).scores())
