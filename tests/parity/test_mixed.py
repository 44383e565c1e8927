"""Slopes, sessions and covariates that vary along the curve, against lme4 and Stan."""

import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from benchmarks.mixed_curves import FORMULAS, Design, simulate
from frim_bridge.engines.r import find_rscript
from frim_bridge.pipeline import decompose_bins, fit_bins, score_problem
from frim_bridge.plan import make_plan
from frim_bridge.stages.scores.plain_stan import sample_plain
from frim_bridge.stages.scores.stage import outcome_unit, sample_scores
from frim_bridge.validation.answers import answer, load_answers, summarize_posterior
from frim_bridge.validation.parity import compare_answers, compare_local, compare_posteriors
from tests.parity import cases, mixed_case
from tests.parity.test_stages import misses
from tests.support import FAMILIES


def recorded(family, engine, draws=4000):
    columns = np.load(cases.ANSWERS / f"inputs-mixed-{family}.npz")
    return mixed_case.plan(family, columns, engine, draws), load_answers(cases.ANSWERS / f"stages-mixed-{family}.npz")


def small_plan(model, family, **options):
    design = Design(model, 8, family, trials=4, points=30, size=0.5 if family == "poisson" else 1)
    data = simulate(design, 1).data
    options = {"bins": fb.Bins(0.2, centers=4), "engine": "native", "seed": 1} | options
    return data, make_plan(design.formula, data, visit=["session", "trial"], family=family, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_native_matches_recorded_lme4_refund_and_cmdstan(family):
    plan, reference = recorded(family, "native")
    assert list(reference.provenance["engines"].values()) == ["lme4", "refund", "cmdstan"]
    table = compare_answers(reference, answer(plan, reference), plan)
    assert "their covariances" in set(table["quantity"])
    assert table["passed"].all(), table.to_string()


@pytest.mark.needs("lme4")
@pytest.mark.parametrize(
    ("model", "family"),
    [
        *((model, "gaussian") for model in FORMULAS),
        ("sessions", "binomial"),
        ("varying", "binomial"),
        ("slope", "poisson"),
    ],
)
def test_each_bin_matches_live_lme4(model, family):
    _, plan = small_plan(model, family)
    ours, theirs = fit_bins(plan), fit_bins(replace(plan, engines=fb.Engines("lme4", "native", "native")))
    assert not misses(compare_local(ours, theirs, outcome_unit(plan.curves, plan.family), plan))


@pytest.mark.needs("lme4")
@pytest.mark.parametrize("model", ["independent slope", "session slopes", "varying"])
def test_a_bin_is_what_lmer_makes_of_the_same_formula_and_the_raw_rows(model, tmp_path):
    data, plan = small_plan(model, "gaussian")
    ours, center = fit_bins(plan), plan.bins.centers[1]
    data[(data["time"] - center).abs() <= 0.1].to_csv(tmp_path / "rows.csv", index=False)
    script = f"""
        control <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
        fit <- lme4::lmer({FORMULAS[model]} + (1 | id:session:trial), read.csv("rows.csv"), control = control)
        cat(lme4::fixef(fit), sigma(fit), lme4::ranef(fit)$id[["(Intercept)"]])"""
    done = subprocess.run([find_rscript(), "-e", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    expected = np.r_[ours.coefficients[1], ours.noise_sd[1], ours.subject_effects[:, 1]]
    np.testing.assert_allclose(pd.to_numeric(done.stdout.split()), expected, atol=1e-4)


@pytest.mark.needs("stanli")
def test_the_plain_program_still_gives_its_recorded_answer():
    plan, reference = recorded("binomial", "native", draws=600)
    problem = score_problem(plan, reference.decomposition)
    summary = summarize_posterior(problem, sample_plain("stanli", problem, -1))
    assert not misses(compare_posteriors(reference.posterior, summary))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    "engine", [pytest.param(name, marks=pytest.mark.needs(name)) for name in ("stanli", "cmdstan")]
)
def test_the_stan_engines_sample_slopes(family, engine):
    _, plan = small_plan("varying", family, components=(2, 1), sampling=fb.Sampling(1500, chains=2))
    problem = score_problem(plan, decompose_bins(plan, fit_bins(plan)))
    summaries = [summarize_posterior(problem, sample_scores(problem, name, -1)) for name in (engine, "native")]
    assert not misses(compare_posteriors(*summaries))


def test_stan_is_never_swapped_in_silence_for_three_levels():
    with pytest.raises(fb.EngineError, match="samples two levels, and this model has 3"):
        small_plan("sessions", "gaussian", engine=fb.Engines("native", "native", "stanli"))
    assert (
        small_plan("sessions", "gaussian", engine=fb.Engines("native", "native", "auto"))[1].engines.scores == "native"
    )
