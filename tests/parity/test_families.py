"""Negative binomial, gamma and hurdle outcomes, trials and offsets, against lme4 and Stan."""

import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from frim_bridge.curves.block import Block
from frim_bridge.curves.both_parts import BothParts
from frim_bridge.engines.r import find_rscript
from frim_bridge.linalg.evidence import score_layout
from frim_bridge.model.families import get_family
from frim_bridge.pipeline import decompose_bins, fit_bins, score_problem
from frim_bridge.plan import make_plan, make_plans
from frim_bridge.stages.scores.stage import sample_scores
from frim_bridge.validation.answers import answer, load_answers, summarize_posterior
from frim_bridge.validation.parity import compare_answers, compare_local, compare_posteriors
from tests.parity import family_case as case
from tests.parity.cases import ANSWERS
from tests.parity.test_stages import misses

STAN = [pytest.param(name, marks=pytest.mark.needs(name)) for name in ("stanli", "cmdstan")]
FEW_BINS = {"bins": fb.Bins(0.3, centers=4), "engine": "native", "seed": 1}


def recorded(name, engine, draws=4000):
    columns = np.load(ANSWERS / f"inputs-{name}.npz")
    return case.plan(name, columns, engine, draws), load_answers(ANSWERS / f"stages-{name}.npz")


@pytest.mark.parametrize("name", case.CASES)
def test_native_matches_recorded_lme4_refund_and_cmdstan(name):
    plan, reference = recorded(name, "native")
    assert list(reference.provenance["engines"].values()) == ["lme4", "refund", "cmdstan"]
    table = compare_answers(reference, answer(plan, reference), plan)
    assert table["passed"].all(), table.to_string()


@pytest.mark.parametrize("name", case.CASES)
@pytest.mark.parametrize("engine", STAN)
def test_the_tuned_stan_program_matches_the_recorded_plain_one(name, engine):
    plan, reference = recorded(name, fb.Engines("native", "native", engine), draws=1000)
    problem = score_problem(plan, reference.decomposition)
    summary = summarize_posterior(problem, sample_scores(problem, engine, -1))
    assert not misses(compare_posteriors(reference.posterior, summary))


@pytest.mark.parametrize("engine", STAN)
def test_the_stan_engines_sample_positive_counts(engine):
    data = fb.simulate(20, 3, 24, family="hurdle_negbinomial", case=2, mean_shift=1, presence_shift=1, seed=2).data
    options = {"family": "hurdle_negbinomial", "components": (2, 1), "sampling": fb.Sampling(1000, chains=2)}
    plan = make_plans("y ~ 1", data, **FEW_BINS | options | {"bins": fb.Bins(0.3, centers=8)})[1]
    problem = score_problem(plan, decompose_bins(plan, fit_bins(plan)))
    summaries = [summarize_posterior(problem, sample_scores(problem, name, -1)) for name in (engine, "native")]
    assert not misses(compare_posteriors(*summaries))


@pytest.mark.needs("lme4")
@pytest.mark.parametrize("random", ["", " + (z | id)"])
@pytest.mark.parametrize("family", ["negbinomial", "gamma"])
def test_each_bin_matches_live_lme4(family, random):
    data = fb.simulate(25, 5, 20, family=family, case=2, covariates=True, missing=0.2, seed=3).data
    plan = make_plan("y ~ z + offset(x / 3)" + random, data, family=family, **FEW_BINS)
    ours, theirs = fit_bins(plan), fit_bins(replace(plan, engines=fb.Engines("lme4", "native", "native")))
    assert not misses(compare_local(ours, theirs, 1.0, plan))


@pytest.mark.needs("lme4")
@pytest.mark.parametrize(
    ("options", "call"),
    [
        ({"family": "gaussian", "exposure": True}, "lmer(FORMULA, rows)"),
        ({"family": "poisson", "exposure": True}, "glmer(FORMULA, rows, poisson, control = control)"),
        ({"family": "binomial", "trials": (1, 9)}, "glmer(FORMULA, rows, binomial, control = control)"),
        ({"family": "negbinomial"}, "glmer(FORMULA, rows, MASS::negative.binomial(SHAPE), control = control)"),
    ],
)
def test_a_bin_is_what_lme4_makes_of_the_same_formula_and_the_raw_rows(options, call, tmp_path):
    simulation = fb.simulate(25, 4, 20, case=2, covariates=True, missing=0.2, seed=3, **options)
    data, plan = simulation.data, make_plan(simulation.formula, simulation.data, family=options["family"], **FEW_BINS)
    ours = fit_bins(plan)
    data[(data["time"] - plan.bins.centers[1]).abs() <= 0.15].to_csv(tmp_path / "rows.csv", index=False)
    call = call.replace("FORMULA", simulation.formula + " + (1 | id/visit)").replace("SHAPE", str(plan.family.shape))
    script = f"""
        rows <- read.csv("rows.csv")
        control <- lme4::glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), tolPwrss = 1e-14)
        fit <- lme4::{call}
        cat(lme4::fixef(fit), lme4::ranef(fit)$id[[1]])"""
    done = subprocess.run([find_rscript(), "-e", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    expected = np.r_[ours.coefficients[1], ours.subject_effects[:, 1]]
    np.testing.assert_allclose(pd.to_numeric(done.stdout.split()), expected, atol=1e-4)


def test_lme4_is_never_swapped_in_silence_for_a_family_that_it_lacks():
    data, family = fb.simulate(10, 3, 20, family="hurdle_negbinomial", seed=1).data, "hurdle_negbinomial"
    assert (
        make_plans("y ~ 1", data, family=family, engine=fb.Engines("auto", "native", "native"))[1].engines.local
        == "native"
    )
    with pytest.raises(fb.EngineError, match="lme4"):
        make_plans("y ~ 1", data, family=family, engine=fb.Engines("lme4", "native", "native"))


def hurdle_differences(name, correlation):
    """The native scores less Stan's: their means and SDs in Stan's SDs, and the correlations between the parts."""
    stan, blocks = np.load(ANSWERS / f"{name}.npz"), []
    for problem in case.hurdle_problems(name, stan["y"], fb.Sampling(4000, chains=2)):
        posterior, streams = sample_scores(problem, "native"), np.arange(case.SUBJECTS) + 1000 * problem.seed
        blocks.append(Block(problem.model, posterior.scales.pooled(), posterior.scores, streams, None))
    sides = [BothParts(tuple(blocks), correlation, get_family(name)).side(number) for number in (0, 1)]
    draws = np.dstack([side.draws[score_layout(side.model).index].transpose(2, 0, 1) for side in sides])
    ours, variances = case.summarize_scores(draws), np.hstack([np.einsum("vkk->vk", side.moments[1]) for side in sides])
    return {
        "mean": (ours["mean"] - stan["mean"]) / stan["sd"],
        "sd": ours["sd"] / stan["sd"] - 1,
        "between": ours["between"] - stan["between"],
        "stated mean": (np.hstack([side.moments[0] for side in sides]) - stan["mean"]) / stan["sd"],
        "stated sd": np.sqrt(variances) / stan["sd"] - 1,
    }


@pytest.mark.parametrize("name", case.HURDLES)
def test_correlated_parts_match_the_recorded_plain_program(name):
    sizes = {key: np.sqrt(np.mean(found**2)) for key, found in hurdle_differences(name, case.CORRELATION).items()}
    assert max(sizes["mean"], sizes["stated mean"]) < 0.1 and max(sizes["sd"], sizes["stated sd"]) < 0.05, sizes
    assert sizes["between"] < 0.04
    assert np.sqrt(np.mean(hurdle_differences(name, 0 * case.CORRELATION)["mean"] ** 2)) > 0.25


@pytest.mark.needs("cmdstan")
def test_the_live_hurdle_program_gives_what_was_recorded():
    stan = np.load(ANSWERS / "hurdle_lognormal.npz")
    live = case.stans_hurdle("hurdle_lognormal", stan["y"], "cmdstan", 1000)
    assert np.sqrt(np.mean(((live["mean"] - stan["mean"]) / stan["sd"]) ** 2)) < 0.08
