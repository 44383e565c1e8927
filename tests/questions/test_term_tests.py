import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frim_bridge as fb
from benchmarks.false_positives import null_fit
from frim_bridge.questions.curve_test import curve_test
from frim_bridge.questions.estimates import Estimates
from tests.questions.test_means import grouped, three_groups
from tests.support import quick, small_table


@pytest.mark.parametrize(("curves", "degrees", "reach"), [(1, 6, 0.1), (2, 5, 1.0), (3, 90, 0.3)])
def test_normal_curves_are_rejected_as_often_as_they_should_be(curves, degrees, reach):
    rng, s = np.random.default_rng(1), np.linspace(0, 1, 15)
    root = (1 + s[:, None]) * np.linalg.cholesky(np.exp(-np.abs(s[:, None] - s) / reach))
    p = []
    for drawn in root @ rng.standard_normal((2000, len(s), curves + degrees)):
        errors = np.tile(drawn[:, curves:] / np.sqrt(degrees), (curves, 1, 1))
        p.append(
            curve_test(Estimates(drawn[:, :curves].T, (errors,), np.array([degrees])), np.ones(len(s)) / len(s))[1]
        )
    alphas = np.array([0.01, 0.05, 0.5])
    shares, errors = np.mean(np.array(p)[:, None] < alphas, axis=0), np.sqrt(alphas * (1 - alphas) / len(p))
    # A harmonic mean of two p-values is uniform only where it is small. Elsewhere it is at most twice the lesser.
    assert (shares < alphas + 3.3 * errors).all() and (shares > alphas * [1, 1, 0.5] - 3.3 * errors).all(), shares


@pytest.mark.parametrize("t", [0.01, 1, 2.5, 8, 40])
def test_one_point_gives_students_test(t):
    statistic, p = curve_test(Estimates(np.array([[t]]), (np.ones((1, 1, 1)),), np.array([7.0])), np.ones(1))
    assert statistic == pytest.approx(t**2) and p == pytest.approx(2 * stats.t.sf(t, 7), rel=0.2)


def test_broad_and_brief_effects_are_both_found():
    s = np.linspace(0, 1, 100)
    root = np.linalg.cholesky(np.exp(-((s[:, None] - s) ** 2) / 0.001) + 1e-9 * np.eye(100))
    for effect in (np.full(100, 2.0), 5 * np.exp(-((s - 0.3) ** 2) / 0.0005)):
        assert curve_test(Estimates(effect[None], (root[None],), np.array([200.0])), np.ones(100) / 100)[1] < 0.001


@pytest.mark.study
def test_fits_without_an_effect_are_seldom_significant():
    p = np.concatenate([null_fit("components", 8, number).tests()["p_value"] for number in range(20)])
    assert np.mean(p < 0.05) <= 0.12 and 0.4 < p.mean() < 0.65


@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_an_effect_is_found_in_its_window_alone(method):
    whole, late, early = (grouped(method).tests(window) for window in (None, (0.7, 1), (0, 0.3)))
    assert list(whole) == ["term", "statistic", "p_value"] and list(whole["term"]) == ["g"]
    assert max(whole["p_value"][0], late["p_value"][0]) < 1e-6 and early["p_value"][0] > 0.05


def test_the_coding_of_factors_hardly_matters():
    data = three_groups().assign(h=lambda t: np.where(t["visit"] == 1, "first", "later"))
    other = data.assign(h=pd.Categorical(data["h"], ["later", "first"]), g=pd.Categorical(data["g"], list("cab")))
    one, two = (quick(own, "y ~ g * h", method="calibrated", components=(4, 4)).tests() for own in (data, other))
    assert list(one["term"]) == ["g", "h", "g:h"]
    np.testing.assert_allclose(one["statistic"], two["statistic"], rtol=0.05, atol=0.3)


def test_no_term_and_wrong_windows():
    fit = quick(small_table())
    assert list(fit.tests()) == ["term", "statistic", "p_value"] and fit.tests().empty
    for window, message in ((0.5, "a start and an end"), ((0.6, 0.2), "start before"), ((0, 3), "beyond|outside")):
        with pytest.raises(fb.DataError, match=message):
            fit.tests(window)
