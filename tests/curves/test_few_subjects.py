"""With a handful of subjects, the mean curve's band is about the t interval of their means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frim_bridge as fb
from benchmarks.mixed_curves import Design, simulate
from benchmarks.placebo import load, reach
from benchmarks.real_curves import as_curves, load_set
from tests.support import mixed_fit, quick


def width_ratios(curves, fit):
    means = np.array([np.nanmean(curves.values[curves.subject == i], axis=0) for i in range(curves.n_subjects)])
    band = fit.fixed_effects()
    return (band["upper"] - band["mean"]) / (stats.t.ppf(0.975, len(means) - 1) * stats.sem(means))


@pytest.mark.parametrize("variance", ["robust", "model"])
def test_the_band_is_narrow_where_the_subjects_agree(variance):
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 50)
    peaks = rng.normal(3, 2, (7, 1)) * np.exp(-(((s - 0.6) / 0.08) ** 2)) + rng.normal(0, 0.05, (7, 1))
    curves = as_curves(peaks.repeat(30, axis=0) + rng.normal(0, 0.5, (210, 50)), np.arange(7).repeat(30))
    ratios = width_ratios(curves, quick(curves, method="calibrated", variance=variance, components=0.99))
    assert 0.7 < ratios.median() < 1.4
    assert 0.7 < ratios[s < 0.3].median() < 1.4 and 0.85 < ratios[30] < 1.2


@pytest.mark.parametrize("name", ["glucose", "photometry"])
def test_real_curves(shared_data, name):
    data = load_set(shared_data, name)
    curves = as_curves(data.values, data.subject)
    fit = quick(curves, method="calibrated", components=0.99, bins=fb.Bins(centers=30))
    assert 0.7 < width_ratios(curves, fit).median() < 1.4


def test_a_slope_keeps_the_subjects_differences_from_passing_for_an_effect():
    data = simulate(Design("slope", 8, trials=16, points=40, effect=0), 4).data
    with pytest.warns(fb.FrimWarning, match=r"effect of x differs between subjects.*too narrow.*\(x \| id\)"):
        without = mixed_fit("y ~ x", data, variance="model")
    sloped = mixed_fit("y ~ x + (x | id)", data, variance="model")
    assert reach(sloped, "x") < 1 < reach(without, "x")
    with pytest.warns(fb.FrimWarning, match=r"effect of x differs between subjects.*allow for that"):
        assert reach(mixed_fit("y ~ x", data), "x") < 1
    assert not any("differs between" in note for note in sloped.notes)


def test_what_a_mouses_sessions_share_is_the_mouses(shared_data):
    curves = load(shared_data, "photometry_sessions.csv.gz")
    fit = quick(
        curves,
        "photometry ~ session + (1 | id/session)",
        method="calibrated",
        variance="model",
        components=0.99,
        bins=fb.Bins(centers=25),
    )
    means = pd.Series(curves.values[:, 55]).groupby([curves.subject, curves.covariates["session"].to_numpy()]).mean()
    mouse, session = means.index.to_frame().to_numpy().T
    design = np.column_stack([session, pd.get_dummies(mouse)]).astype(float)
    within = np.linalg.lstsq(design, means)[0]
    residuals = means.to_numpy() - design @ within
    error = np.sqrt(residuals @ residuals / 21 * np.linalg.inv(design.T @ design)[0, 0])
    slope = fit.fixed_effects(at=[56]).iloc[1]
    assert slope["mean"] == pytest.approx(within[0], abs=error)
    assert slope["sd"] == pytest.approx(error, rel=0.25)
    assert np.std(fit.random_effects("session", at=[56])["mean"] - residuals) < 0.3
