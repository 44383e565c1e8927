"""Time and peak memory of the native engines, from a data frame to pointwise bands for every visit.

    python -m benchmarks.speed [WORK ...]

Each work and method runs in a process of its own, after a tiny fit that loads the compiled kernels.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import frim_bridge as fb
from benchmarks.common import peak_gigabytes, survey

WORKS = ("gaussian", "binomial", "poisson", "gaussian:10000", "nhanes", "all-nhanes")
METHODS = ("paper", "calibrated")


def workload(work: str) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    """A family's name may be followed by a number of subjects, as in gaussian:10000, and "nhanes" by "-correlated"."""
    if "nhanes" in work:
        whole = work.startswith("all-")
        data = survey(*((88_004, 1440) if whole else (15_505, 145)), correlated=work.endswith("-correlated"))
        bins = fb.Bins(40, range(10, 1441, 10) if whole else None, 1440)
        return "y ~ age + female + weekday", data, {"bins": bins, "components": (10, 10)}
    family, _, subjects = work.partition(":")
    data = fb.simulate(int(subjects or 1000), family=family, case=2, seed=1).data
    return "y ~ 1", data, {"family": family, "components": (4, 4)}


def measure(work: str, method: str) -> dict[str, float]:
    formula, data, options = workload(work)
    family = options.get("family", "gaussian")
    tiny = fb.simulate(40, 3, 20, family=family, missing=0.2, seed=1).data
    fb.frim("y ~ 1", tiny, family=family, method=method, engine="native", sampling=fb.Sampling(40, 20)).random_effects()
    started = time.perf_counter()
    fit = fb.frim(formula, data, method=method, engine="native", seed=1, n_jobs=2, **options)
    fitted = time.perf_counter()
    if work.startswith("all-"):
        with tempfile.TemporaryDirectory() as folder:
            fit.write_random_effects(Path(folder) / "bands.parquet")
    else:
        fit.random_effects()
    ended, peak = time.perf_counter(), peak_gigabytes()
    table = fit.diagnostics().groupby("kind")
    return {
        "seconds": ended - started,
        "of which bands": ended - fitted,
        "GB": peak,
        "median score ESS": table["ess_bulk"].median()["score"],
        "least variance ESS": table["ess_bulk"].min()["variance"],
        "largest R-hat": table["r_hat"].max().max(),
    }


def main(works: list[str]) -> None:
    for work in works or WORKS:
        seconds = {}
        for method in METHODS:
            command = [sys.executable, "-m", "benchmarks.speed", "--one", work, method]
            found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            seconds[method] = found["seconds"]
            print(f"{work} {method}: " + ", ".join(f"{name} {value:.4g}" for name, value in found.items()))
        print(f"{work}: calibrated over paper {seconds['calibrated'] / seconds['paper']:.2f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FrimWarning)
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(sys.argv[1:])
