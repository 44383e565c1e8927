"""The native and the tuned reference engines against the plain ones, at a size that those can finish.

    python -m benchmarks.reference [mfpca] [gaussian] [binomial] [poisson] [--stanli]

Efficiency is the smallest bulk ESS, among the SDs and 100 scores, for each second. Compilation is not counted.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import frim_bridge as fb
from frim_bridge.engines import r, stan
from frim_bridge.output.diagnostics import convergence
from frim_bridge.pipeline import decompose_bins, fit_bins, score_problem
from frim_bridge.plan import Plan, make_plan
from frim_bridge.stages.local.bins import bin_members
from frim_bridge.stages.scores.plain_stan import sample_plain
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem
from frim_bridge.stages.scores.stage import sample_scores
from frim_bridge.system.parallel import one_blas_thread
from frim_bridge.validation.answers import chosen_draws

SUBJECTS, VISITS = 40, 5
#: Stan's runs are short, since they take minutes even so. The native one has the default 2,000 draws.
STAN_SAMPLING = fb.Sampling(draws=500, warmup=200, chains=2)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    with one_blas_thread():
        result = work()
    return time.perf_counter() - started, result


def least_ess(problem: ScoreProblem, posterior: Posterior) -> float:
    return float(convergence(np.moveaxis(chosen_draws(problem, posterior, 100), 0, 2))["ess_bulk"].min())


def raw_bins(plan: Plan) -> None:
    """lme4 with its defaults on each bin's raw rows, one bin after another."""
    curves = plan.curves
    for center in plan.bins.centers:
        values = curves.values[:, bin_members(curves.locations, center, plan.bins)]
        visit = np.arange(curves.n_visits).repeat(values.shape[1])
        script = str(Path(__file__).with_name("plain.R").resolve())
        r.call(
            "lme4",
            script,
            "fit_rows",
            "lme4",
            family=plan.family.lme4_family,
            y=values.ravel(),
            subject=curves.subject[visit],
            visit=visit,
        )


def pipelines(family: str, engine: str) -> None:
    curves = fb.simulate(SUBJECTS, VISITS, family=family, case=2, seed=1).curves
    plan = make_plan(
        "y ~ 1", curves, family=family, components=(4, 4), method="paper", engine="native", seed=1, n_jobs=2
    )
    reference = replace(plan, engines=fb.Engines("lme4", "refund", engine))
    local = fit_bins(plan)
    problem = score_problem(plan, decompose_bins(plan, local))
    # Load the kernels, start R and compile the programs before any clock runs.
    sample_scores(replace(problem, sampling=fb.Sampling(16, 20)), "native")
    decompose_bins(reference, local)
    for program in ("plain", "gaussian", "generalized") * (engine == "cmdstan"):
        stan.compiled(program)
    short = replace(problem, sampling=STAN_SAMPLING)
    runs = {
        "plain": (partial(raw_bins, plan), reference, partial(sample_plain, engine, short, 2)),
        "tuned": (partial(fit_bins, reference), reference, partial(sample_scores, short, engine, 2)),
        "native": (partial(fit_bins, plan), plan, partial(sample_scores, problem, "native", 2)),
    }
    rates = {}
    for name, (bins, engines, sample) in runs.items():
        seconds = [timed(bins)[0], timed(partial(decompose_bins, engines, local))[0]]
        sampling, posterior = timed(sample)
        ess = least_ess(problem, posterior)
        rates[name] = np.array([ess / sampling, ess / (sum(seconds) + sampling)])
        gain = rates[name] / rates["plain"]
        print(
            f"{family} {name}: bins {seconds[0]:.2f} s, MFPCA {seconds[1]:.2f} s, sampling {sampling:.2f} s, least ESS "
            f"{ess:.0f}; sampler {gain[0]:.0f} x plain, pipeline {gain[1]:.0f} x plain",
            flush=True,
        )


def mfpca() -> None:
    for missing in (0, 0.25):
        curves = fb.simulate(1000, 10, case=2, missing=missing, seed=1).curves
        native, refund = (
            min(timed(partial(fb.mfpca_face, curves.values, curves.subject, engine=engine))[0] for _ in range(2))
            for engine in ("native", "refund")
        )
        print(
            f"mfpca_face, missing={missing}: native {native:.3f} s, refund {refund:.2f} s, {refund / native:.0f} x",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FrimWarning)
    works = [word for word in sys.argv[1:] if not word.startswith("--")]
    for work in works or ("mfpca", "gaussian", "binomial", "poisson"):
        mfpca() if work == "mfpca" else pipelines(work, "stanli" if "--stanli" in sys.argv else "cmdstan")
