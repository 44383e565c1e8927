from functools import cache

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from frim_bridge.curves.anomalies.scan import critical_values
from tests.support import quick, studies


@cache
def trained(family):
    data = fb.simulate(100, 9, 50, family=family, case=2, score_sd=0.6, seed=4).data
    fit = quick(data.query("visit <= 4"), family=family, method="calibrated", components=(4, 4))
    return fit, data.query("visit > 4")


def flagged(table):
    return len(table[["subject", "visit"]].drop_duplicates())


@pytest.mark.parametrize("family", ["gaussian", *studies("binomial", "poisson")])
def test_ordinary_days_are_flagged_at_about_alpha(family):
    fit, new = trained(family)
    # Three binomial standard errors of 500 days.
    assert flagged(fit.anomalies(new)) / 500 == pytest.approx(0.05, abs=0.03)


def test_a_shift_that_the_eigenfunctions_cannot_represent():
    fit, new = trained("gaussian")
    day = new.query("id <= 20 and visit == 5")
    shifted = day.assign(y=day["y"] - 4 * day["time"].between(0.49, 0.57))
    found = fit.anomalies(shifted)
    assert list(found) == ["subject", "visit", "start", "end", "direction"]
    in_place = "direction == 'low' and start >= 0.44 and end <= 0.62"
    assert flagged(found.query(in_place)) >= 18
    assert flagged(fit.anomalies(shifted, rule="paper").query(in_place)) < 5
    assert flagged(fit.anomalies(shifted, min_length=0.3)) <= 1
    pd.testing.assert_frame_equal(fit.anomalies(shifted.query("id == 1")), found.query("subject == 1"))


def test_the_papers_rule_is_the_new_days_mean_against_the_pooled_band():
    fit, new = trained("gaussian")
    day = new.query("id == 7 and visit == 5")
    day = day.assign(y=day["y"] + 8 * (day["time"] - 0.5))
    scores = fit.to_arviz(subjects=7).posterior["visit_scores"].to_numpy().reshape(-1, 4)
    functions = fit.eigenfunctions().query("level == 'visit'")["value"].to_numpy().reshape(4, -1)
    lower, upper = np.quantile(scores @ functions, [0.025, 0.975], axis=0, method="weibull")
    own = fit.update(day).random_effects("visit", subjects=7).query("visit == 5")
    expected = 1 * (own["mean"] > upper) - (own["mean"] < lower)
    found = sum(
        own["s"].between(row.start, row.end) * (1 if row.direction == "high" else -1)
        for row in fit.anomalies(day, rule="paper").itertuples()
    )
    assert set(expected) == {-1, 0, 1} and (found != expected).sum() <= 1


def test_new_subjects_and_empty_days():
    fit, new = trained("gaussian")
    stranger = new.query("id == 1 and visit == 5").assign(id="new")
    assert set(fit.anomalies(stranger.assign(y=stranger["y"] + 9))["direction"]) == {"high"}
    assert fit.anomalies(stranger.assign(y=np.nan)).empty
    with pytest.raises(fb.DataError, match="other visits"):
        fit.anomalies(stranger, rule="paper")


@pytest.mark.parametrize("correlation", [0, 0.9, 1])
def test_the_two_scans_together_flag_a_share_alpha(correlation):
    first, other = np.random.default_rng(0).standard_normal((2, 1000))
    extremes = np.exp([first, correlation * first + np.sqrt(1 - correlation**2) * other])
    flagged = extremes > critical_values(extremes, 0.05)[:, None]
    assert flagged.any(axis=0).sum() in (49, 50)
    assert flagged[0].sum() == flagged[1].sum()
