"""What a survey changes in a fit. tests/parity/test_survey.py holds the regression itself to R."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import frim_bridge as fb
from benchmarks import surveys
from benchmarks.survey_fits import OPTIONS, regression_only, whole_fit
from benchmarks.survey_samples import GRID, Design, draw
from tests.support import assert_sound, studies

SMALL, FORMULA = Design(6, people=8), "y ~ age + sex"


@cache
def small():
    curves, survey, _ = draw(SMALL, 1)
    return curves, survey, whole_fit(FORMULA, SMALL, curves, survey)


def stratified(people):
    return fb.Survey(people, stratum="stratum", psu="psu")


def assert_rate(found, expected):
    """Within three Monte Carlo errors, and a hundredth for the approximation of few degrees of freedom."""
    error = max(found.sem(), np.sqrt(expected * (1 - expected) / len(found)) * (found.nunique() <= 2))
    assert found.mean() == pytest.approx(expected, abs=3 * error + 0.01), found.name


@pytest.mark.parametrize(
    ("name", "count"), [("15 df", 30), *studies(("60 df", 60), ("15 df, Fay", 60), ("weights alone, 40", 100))]
)
def test_bands_cover_the_populations_curves_and_a_placebo_is_rarely_found(name, count):
    found = pd.DataFrame([surveys.of_coefficients(name, number) for number in range(count)])
    assert_rate(found.pop("a placebo of the units is found"), 0.05)
    for _, own in found.items():
        assert_rate(own, 0.95)


@pytest.mark.study
def test_shares_summaries_and_subjects_curves_are_covered():
    found = pd.DataFrame([surveys.of_whole_fits("15 df", number) for number in range(12)])
    assert abs(found["its error"].mean()) < 3 * found["its error"].sem() < found["its error without weights"].mean()
    for name in ("share, pointwise", "a group's mean summary", "a subject's curve"):
        assert_rate(found[name], 0.95)


def test_the_errors_allow_for_the_adjustment_as_its_jackknife_does():
    curves, survey, effects = draw(Design(10, people=30), 2)
    people = survey.people.assign(wore=lambda table: table["id"].isin(curves.subject_labels))
    # The cells say much about the outcome, so the adjustment matters to the error.
    cell = pd.Series(effects.mean(axis=1) > 0, curves.subject_labels).reindex(people["id"], fill_value=True).to_numpy()
    people = people.assign(cell=cell, wore=people["wore"] & (people["id"] % 3 == 0))
    dropped, paired = people[["psu"]].to_numpy() == np.arange(20), people[["stratum"]].to_numpy() == np.arange(20) // 2
    jackknife = pd.DataFrame(people[["weight"]].to_numpy() * ~dropped * (1 + paired)).add_prefix("jack")
    adjusted = stratified(people).adjusted("wore", "cell")
    designs = (
        adjusted,
        fb.Survey(people.join(jackknife), replicates="jack", scale=0.5).adjusted("wore", "cell"),
        stratified(people.assign(weight=adjusted.weights.to_numpy())),
    )
    ours, theirs, naive = (
        regression_only("y ~ 1", SMALL, curves, design).fixed_effects(smoothed=False)["sd"] for design in designs
    )
    assert np.linalg.norm(ours - theirs) < np.linalg.norm(naive - theirs) / 4


def test_the_weights_scale_changes_nothing():
    curves, survey, fit = small()
    other = whole_fit(FORMULA, SMALL, curves, stratified(survey.people.eval("weight = 1e6 * weight")))
    for question in (fb.Fit.fixed_effects, fb.Fit.tests, fb.Fit.variance_shares):
        pd.testing.assert_frame_equal(question(other), question(fit), rtol=1e-5)


def test_means_are_over_the_weighted_population():
    curves, survey, fit = small()
    weights = survey.weights[curves.subject_labels[curves.subject]]
    expected = np.average(curves.values, axis=0, weights=weights)
    for table in (fit.marginal_means(), fit.marginal_means(scale="population")):
        assert np.max(np.abs(table["mean"] - expected) / table["sd"]) < 0.6
    women = survey.people.set_index("id")["sex"][weights.index].to_numpy() == 0
    expected = np.trapezoid(np.average(curves.values[women], axis=0, weights=weights[women]), GRID)
    assert fit.summaries("mean", by="sex")["mean"][0] == pytest.approx(expected, abs=0.02)


def test_a_persons_curve_is_the_same_with_the_design_and_its_levels_add_up():
    curves, survey, fit = small()
    plain = whole_fit(FORMULA, SMALL, fit.curves, None).predict()
    pd.testing.assert_frame_equal(fit.predict(), plain)
    person = survey.people.set_index("id").loc[label := curves.subject_labels[0]]
    fixed = np.array([1, person["age"], person["sex"]]) @ fit.fixed_effects()["mean"].to_numpy().reshape(3, -1)
    random = fit.random_effects(subjects=[label])["mean"] + np.tile(fixed, SMALL.visits)
    np.testing.assert_allclose(random, plain["mean"][: len(random)], atol=1e-6)


@pytest.mark.parametrize(
    "family", ["hurdle_gamma", *studies("binomial", "poisson", "negbinomial", "gamma", "hurdle_negbinomial")]
)
def test_every_family_takes_the_weights(family):
    curves, survey, _ = draw(Design(8, people=14), 3)
    rng, mean = np.random.default_rng(0), np.exp(0.5 + 0.4 * curves.values)
    amounts = rng.gamma(4, mean / 4)
    values = rng.poisson(amounts) if family.endswith(("poisson", "negbinomial")) else amounts
    present = rng.random(mean.shape) < expit(curves.values)
    values = 1.0 * (present if family == "binomial" else values * present if "hurdle" in family else values)
    fit = whole_fit("y ~ sex", replace(SMALL, family=family), replace(curves, values=values), survey)
    weights = survey.weights[curves.subject_labels[curves.subject]]
    means, expected = fit.marginal_means(scale="population"), np.average(values, axis=0, weights=weights)
    assert abs(np.mean(means["mean"] - expected)) < abs(np.mean(values - expected)) / 3
    for table in (fit.fixed_effects(), fit.contrasts("sex", scale="response"), fit.summaries("mean", by="sex")):
        assert_sound(table)
    assert fit.tests()["p_value"].between(0, 1).all() and fit.variance_shares()["mean"].between(0, 1).all()


def test_the_design_is_stored_shown_and_kept_by_update(tmp_path):
    curves, survey, fit = small()
    loaded = fb.load(fit.save(tmp_path / "fit.nc"))
    newcomer = fit.curves.take(curves.subject == 0).to_frame().assign(subject=-1)
    for question in (fb.Fit.fixed_effects, fb.Fit.variance_shares, lambda own: own.summaries("mean", by="sex")):
        pd.testing.assert_frame_equal(question(loaded), question(fit), check_exact=True)
    pd.testing.assert_frame_equal(loaded.update(newcomer).tests(), fit.tests())
    described = f"{len(survey.people)} sampled, 12 sampling units in 6 strata"
    assert described in loaded.summary() and described in loaded.report(tmp_path / "report.html").read_text()


def test_missing_covariates_leave_their_subjects_out_only_on_request():
    curves, survey, _ = small()
    people = survey.people
    people.loc[people["id"].isin(curves.subject_labels[:3]), "age"] = np.nan
    with pytest.raises(fb.DataError, match='missing_covariates="drop"'):
        fb.frim(FORMULA, curves, survey=stratified(people), **OPTIONS)
    with pytest.warns(fb.FrimWarning, match="3 subjects"):
        fit = fb.frim(FORMULA, curves, survey=stratified(people), missing_covariates="drop", **OPTIONS)
    assert fit.curves.n_subjects == curves.n_subjects - 3


def test_extreme_weights_are_reported_with_the_design_effect():
    curves, survey, _ = small()
    people = survey.people
    people.loc[people["id"] == curves.subject_labels[4], "weight"] *= 100
    with pytest.warns(fb.FrimWarning, match=rf"extreme \(subject {curves.subject_labels[4]} .* design effect is"):
        fb.frim(FORMULA, curves, survey=stratified(people), **OPTIONS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "paper"}, "take no survey weights"),
        ({"variance": "model"}, 'needs variance="robust"'),
        ({"survey": pd.DataFrame()}, "fb.Survey"),
        ({"survey": fb.Survey(pd.DataFrame({"id": [-1, -2]}), weight=None)}, "not in the survey's design"),
    ],
)
def test_refusals(options, message):
    curves, survey, _ = small()
    with pytest.raises(fb.DataError, match=message):
        fb.frim("y ~ 1", curves, **OPTIONS | {"survey": survey} | options)
