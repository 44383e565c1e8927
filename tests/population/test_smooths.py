"""s(age): its bands and tests, and R's mgcv."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from benchmarks import surveys
from benchmarks.rscript import ask_r
from benchmarks.survey_fits import OPTIONS, whole_fit
from benchmarks.survey_samples import Design, draw
from tests.population.test_surveys import assert_rate
from tests.support import assert_sound, studies

DESIGN, AGES = Design(1, 2, 150, visits=2, clustered=False, bend=1.5), list(np.linspace(-2.8, 2.8, 9))
MGCV = """
do.call(rbind, lapply(split(d, d$s), function(own) {
  found <- predict(gam(y ~ s(age), data = own, method = "REML"), ages, se.fit = TRUE)
  data.frame(age = ages$age, s = own$s[1], mean = found$fit, sd = found$se.fit)
}))
"""


@cache
def data():
    curves, survey, _ = draw(DESIGN, 1)
    table = curves.to_frame().rename(columns={"subject": "id", "s": "time"})
    return table.merge(survey.people[["id", "age", "sex"]]).assign(sex=lambda own: own["sex"].map({0: "F", 1: "M"}))


@cache
def fitted(formula):
    return whole_fit(formula, DESIGN, data(), None)


@pytest.mark.needs("mgcv")
def test_the_smooth_lies_in_mgcvs_band():
    """mgcv chooses a penalty at each point, and we choose one for all."""
    means = data().groupby(["id", "time", "age"], as_index=False)["y"].mean().rename(columns={"time": "s"})
    theirs = ask_r("mgcv", MGCV, d=means, ages=pd.DataFrame({"age": AGES})).sort_values(["age", "s"], ignore_index=True)
    ours = fitted("y ~ s(age)").marginal_means("age", given={"age": AGES})
    distance = (ours["mean"] - theirs["mean"]).abs() / theirs["sd"]
    assert distance.median() < 0.5 and (distance < 1.96).mean() > 0.95
    assert theirs["mean"].between(ours["lower"], ours["upper"]).all()
    unpenalised = fitted("y ~ cr(age, df=10)").marginal_means("age", given={"age": AGES})
    assert theirs["sd"].median() < ours["sd"].median() < unpenalised["sd"].median()


@pytest.mark.parametrize(("name", "count"), [("weights alone, 400", 12), *studies(("60 df", 50))])
def test_contrasts_between_ages_are_covered_and_only_a_real_bend_is_found(name, count):
    found = pd.DataFrame([surveys.of_smooths(name, number) for number in range(count)])
    assert_rate(found["straight: a bend is found"], 0.05)
    assert found["bent: a bend is found"].mean() > 0.3
    for _, own in found.filter(regex="all ages|straight, ").items():
        assert own.mean() > 0.95 - 3 * own.sem() - 0.01, own.name


def test_a_smooth_for_each_group_is_tested_plotted_and_stored(tmp_path):
    fit = fitted("y ~ sex + s(age, by=sex, k=6)")
    loaded = fb.load(fit.save(tmp_path / "fit.nc"))
    for question in (fb.Fit.tests, lambda own: own.contrasts("sex", given={"age": [-1.5, 2]})):
        pd.testing.assert_frame_equal(question(loaded), question(fit), rtol=1e-10)
    tests = fit.tests().set_index("term")["p_value"]
    assert list(tests.index) == ["sex", "s(age, k=6):sex", "s(age, k=6):sex, nonlinear"] and tests.iloc[1] < 0.01
    surface = fit.plot("surface")
    assert surface.data["panel"].nunique() == 2 and surface.draw()
    newcomer = data().query("id == id.min()").assign(id=-1, age=0.123)
    assert_sound(loaded.update(newcomer).predict(subjects=[-1]))


def test_a_natural_spline_fits_beside_the_intercept():
    fit = fitted("y ~ cr(age, df=4)")
    assert fit.fixed_effects()["term"].nunique() == 4 and fit.tests()["p_value"].item() < 0.01


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(sex)", {}, "numeric covariate"),
        ("y ~ s(age, k=2)", {}, "k=2 must be"),
        ("y ~ s(age, bs='cr')", {}, "k= or by="),
        ("y ~ s(visit)", {}, "needs 3"),
        ("y ~ s(age)", {"variance": "model"}, r"cr\(age, df=4\)"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(fb.DataError, match=message):
        fb.frim(formula, data(), **OPTIONS | options)
