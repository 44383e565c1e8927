"""Time and memory of each question that is put to a large fit.

    python -m benchmarks.questions_at_scale [WORK] [--draws N]

A work is one of `benchmarks.speed`'s surveys. Times are over that of the fit. Memory is the most that the
process holds during the call.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import psutil

import frim_bridge as fb
from benchmarks.speed import workload


def measure(name: str, call: Callable[[], object], fitting: float) -> None:
    process, started = psutil.Process(), time.perf_counter()
    before = most = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(call)
        while wait([running], timeout=0.02).not_done:
            most = max(most, process.memory_info().rss)
    running.result()
    ratio = (time.perf_counter() - started) / fitting
    print(f"{name}: {ratio:.3f} of the fit's time, from {before / 1e9:.2f} to {most / 1e9:.2f} GB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", nargs="?", default="all-nhanes")
    parser.add_argument("--draws", type=int, default=40)
    given = parser.parse_args()
    formula, data, options = workload(given.work)
    started = time.perf_counter()
    fit = fb.frim(formula, data, engine="native", seed=1, **options)
    fitting = time.perf_counter() - started
    del data
    print(f"the fit: {fitting:.0f} s", flush=True)
    questions: dict[str, Callable[[], object]] = {
        "tests": fit.tests,
        "21 familywise contrasts": lambda: fit.contrasts("weekday", band="familywise"),
        "variance shares": fit.variance_shares,
        "each visit's time above": lambda: fit.summaries("time_above", threshold=1, draws=given.draws),
        "each weekday's peak": lambda: fit.summaries("peak", by="weekday", pool="curves", draws=given.draws),
        "the peaks of 100 subjects, from 1,000 draws": lambda: fit.summaries("peak", subjects=list(range(100))),
    }
    for name, call in questions.items():
        measure(name, call, fitting)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FrimWarning)
    main()
