"""Curves that were filtered beforehand get wider bands in gaps, and others do not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import frim_bridge as fb
from frim_bridge.model.residuals import Widening
from tests.support import quick, rough_example


@pytest.fixture(scope="module")
def filtered():
    """Low-passed noise about a wave for each subject, the stretches that are hidden in it, and the fit of the rest."""
    rng, subject = np.random.default_rng(1), np.repeat(np.arange(30), 8)
    values = gaussian_filter1d(rng.standard_normal((240, 100)), 2, axis=1)[:, 20:80]
    values += 0.3 * rng.standard_normal((30, 1))[subject] * np.sin(np.linspace(0, 6, 60))
    offsets = np.arange(60) - rng.integers(0, 52, (240, 1))
    hidden = (offsets >= 0) & (offsets < 8) & (rng.random((240, 1)) < 0.6)
    curves = fb.Curves.from_matrix(np.where(hidden, np.nan, values), subject)
    with pytest.warns(fb.FrimWarning, match="bands in gaps were widened"):
        return values, hidden, quick(curves, method="calibrated", components=0.99)


def without_widening(fit):
    model = fit._record.model
    remainder = replace(model.remainder, process=replace(model.remainder.process, widening=Widening()))
    return fb.Fit(replace(fit._record, model=replace(model, remainder=remainder)), 1)


def test_gaps_in_filtered_curves_are_covered(filtered):
    values, hidden, fit = filtered
    wide, plain = (each.predict("observation") for each in (fit, without_widening(fit)))
    covered = [pd.Series(values.ravel()).between(t["lower"], t["upper"])[hidden.ravel()].mean() for t in (wide, plain)]
    # The components have seen the check's stretches, so the widening falls a little short.
    assert 0.87 < covered[0] < 0.98 and covered[1] < 0.75
    np.testing.assert_allclose(wide["mean"], plain["mean"])
    np.testing.assert_allclose(wide["sd"][~hidden.ravel()], plain["sd"][~hidden.ravel()], rtol=1e-4)


def test_draws_are_widened_like_the_bands(filtered):
    _, hidden, fit = filtered
    ratio = fit.draws(200).to_numpy().std(axis=0).ravel() / fit.predict("observation")["sd"]
    assert ratio[hidden.ravel()].median() == pytest.approx(1, abs=0.05)


def test_asking_for_some_points_changes_nothing(filtered):
    whole = filtered[2].predict()
    some = whole["s"].unique()[::3]
    np.testing.assert_allclose(filtered[2].predict(at=some)["sd"], whole["sd"][whole["s"].isin(some)], rtol=1e-3)


def test_a_stored_fit_keeps_its_widening(filtered, tmp_path):
    fit = filtered[2]
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(fb.load(tmp_path / "fit.nc").predict(), fit.predict())


@pytest.mark.parametrize("irregular", [False, True])
def test_curves_that_suit_the_remainder_are_left_alone(irregular):
    assert rough_example("gaussian", irregular)[2]._record.model.process.widening.factors.max(initial=1) < 1.05
