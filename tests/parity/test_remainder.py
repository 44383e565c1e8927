"""The posterior with a remainder, against that of the plain Stan program. Differences are in Stan's SDs."""

import numpy as np
import pytest

import frim_bridge as fb
from frim_bridge.curves.bands import block_bands
from frim_bridge.curves.block import Block
from frim_bridge.curves.request import CurveRequest
from frim_bridge.stages.scores.stage import sample_scores
from tests.parity import remainder_case as case
from tests.parity.cases import ANSWERS
from tests.support import FAMILIES


def differences(family, stan, engine):
    # Where the data say little of the visits' SD, Stan's ESS for it is about a sixth of the draws.
    problem = case.problem(family, stan["y"], fb.Sampling(2000 if family == "gaussian" else 20_000, chains=2))
    scales = sample_scores(problem, engine).scales.pooled()
    found = block_bands(Block(problem.model, scales, None, np.arange(case.SUBJECTS), None), CurveRequest("total"))
    of_curves = {name: (getattr(found, name) - stan[name]) / stan["sd"] for name in ("mean", "sd", "lower", "upper")}
    return of_curves | {
        "log_sd_mean": (scales.flat().mean(axis=0) - stan["log_sd_mean"]) / stan["log_sd_sd"],
        "log_sd_sd": scales.flat().std(axis=0) / stan["log_sd_sd"] - 1,
    }


def root_mean_square(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "engine", ["native", *(pytest.param(name, marks=pytest.mark.needs(name)) for name in ("stanli", "cmdstan"))]
)
def test_each_engine_matches_the_recorded_plain_program(family, engine):
    found = differences(family, np.load(ANSWERS / f"remainder-{family}.npz"), engine)
    assert np.abs(found["mean"]).max() < 0.1 and np.abs(found["sd"]).max() < 0.08
    assert np.abs(found["log_sd_mean"]).max() < 0.15 and np.abs(found["log_sd_sd"]).max() < 0.12
    # Working observations make the posterior symmetric, and the real one is a little skewed.
    assert max(root_mean_square(found[limit]) for limit in ("lower", "upper")) < (
        0.05 if family == "gaussian" else 0.15
    )


@pytest.mark.needs("cmdstan")
def test_the_live_plain_program_gives_what_was_recorded():
    recorded = np.load(ANSWERS / "remainder-binomial.npz")
    live = case.stans_answer("binomial", recorded["y"], "cmdstan", 2000)
    assert root_mean_square((live["mean"] - recorded["mean"]) / recorded["sd"]) < 0.06
