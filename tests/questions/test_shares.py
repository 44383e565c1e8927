from dataclasses import replace

import numpy as np
import pytest

import frim_bridge as fb
from benchmarks.answers import REMAINDER_SD, SUBJECT_SD, VISIT_SD, World, fit_world, holds
from frim_bridge.questions.shares import level_variances
from tests.support import example, mixed_example


@pytest.mark.study
def test_the_intraclass_correlation_is_covered():
    truth = SUBJECT_SD**2 / (SUBJECT_SD**2 + VISIT_SD**2 + REMAINDER_SD**2)
    fits = [fit_world(World("gaussian", rough=seed % 2 == 1), 40, seed)[0] for seed in range(8)]
    along = [holds(fit.variance_shares().query("level == 'subject'"), truth) for fit in fits]
    assert np.mean(along) > 0.85
    assert np.mean([fit.variance_shares(overall=True)["mean"][0] for fit in fits]) == pytest.approx(truth, abs=0.06)


@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_shares_add_up_and_noise_lowers_them(method):
    fit = example("gaussian", method)[1]
    table, noisy = fit.variance_shares(), fit.variance_shares(noise=True)
    assert list(table) == ["level", "s", "mean", "lower", "upper"]
    assert list(noisy["level"].unique()) == ["subject", "visit", "noise"]
    for own in (table, noisy):
        np.testing.assert_allclose(own.groupby("s")["mean"].sum(), 1)
    assert (noisy["mean"][: len(table)] < table["mean"]).all()


def test_slopes_and_sessions_count_as_much_as_they_move_the_curves():
    simulated, fit = mixed_example("session slopes")
    true = {key: np.mean(curves**2) for key, curves in simulated.effects.items()}
    table = fit.variance_shares(overall=True).set_index("level")
    assert list(table.index) == ["subject", "session", "visit"]
    assert table["mean"]["visit"] == pytest.approx(true["visit", "Intercept"] / true["total", "Intercept"], abs=0.08)


def test_what_an_earlier_format_lent_the_subjects_is_taken_back(tmp_path):
    fit = mixed_example("session slopes")[1]
    record, draws = fit._record, fit._record.population_draws
    lent = replace(draws, borrowed=draws.borrowed + np.outer([1, 0, 0], [0, 0.1, 0]))
    whole, found = (
        {level: own.mean() for level, own in level_variances(replace(record, population_draws=given), None).items()}
        for given in (draws, lent)
    )
    assert whole.pop("subject") - found.pop("subject") == pytest.approx(0.1 * found["session"])
    assert found == whole
    assert fb.load(fit.save(tmp_path / "fit.nc")).variance_shares().equals(fit.variance_shares())


def test_wrong_questions():
    with pytest.raises(fb.DataError, match="no noise"):
        example("binomial")[1].variance_shares(noise=True)
    with pytest.raises(fb.DataError, match="whole domain"):
        example()[1].variance_shares(at=[0.5], overall=True)
