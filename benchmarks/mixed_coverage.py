"""Coverage of the coefficients and of every level's curves, with slopes, sessions and few subjects.

    python -m benchmarks.mixed_coverage [MODEL ...] [--subjects N ...] [--family NAME] [--replicates N] [--first N]

The data are those of `benchmarks.mixed_curves`, in turn of full rank and of rank 3. Each replicate goes into a
journal, so the same command resumes.
"""

import argparse
import warnings
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks.journal import code_digest, journaled, markdown, with_errors
from benchmarks.mixed_curves import FORMULAS, Design, Mixed, simulate
from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.choices import Band
from frim_bridge.system.files import cache_folder

BANDS: tuple[Band, ...] = ("pointwise", "simultaneous")
#: The curves of so many subjects are scored at the outer levels, and of so many at the visit's.
SCORED_SUBJECTS, SCORED_FOR_VISITS = 15, 2


def fit_mixed(design: Design, simulated: Mixed, seed: int, draws: int = 400) -> fb.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FrimWarning)
        return fb.frim(
            design.formula,
            simulated.data,
            visit=["session", "trial"],
            family=design.family,
            bins=fb.Bins(centers=20),
            engine="native",
            sampling=fb.Sampling(draws, 20, 1),
            seed=seed,
            n_jobs=1,
        )


def held(table: pd.DataFrame, truth: FloatArray, band: Band) -> BoolArray:
    """Whether the band holds each point, or each whole curve. The table may have the first curves only."""
    lower, upper = (table[side].to_numpy().reshape(-1, truth.shape[1]) for side in ("lower", "upper"))
    inside = (lower <= truth[: len(lower)]) & (truth[: len(lower)] <= upper)
    return np.asarray(inside if band == "pointwise" else inside.all(axis=1))


def coverages(fit: fb.Fit, simulated: Mixed) -> dict[str, float]:
    """By "curves/band"."""
    found, subjects = {}, fit.curves.subject_labels
    for band in BANDS:
        table = fit.fixed_effects(band=band)
        truth = np.array([simulated.coefficients[term] for term in table["term"].unique()])
        found[f"coefficients/{band}"] = float(held(table, truth, band).mean())
        for (level, term), truth in simulated.effects.items():
            some = subjects[: SCORED_FOR_VISITS if level in ("visit", "total") else SCORED_SUBJECTS]
            table = fit.random_effects(level, band=band, subjects=some, term=term)
            found[f"{level}{' slope' * (term != 'Intercept')}/{band}"] = float(held(table, truth, band).mean())
    return found


def replicate(design: Design, number: int) -> dict[str, float]:
    simulated = simulate(design, zlib.crc32(f"{design} {number}".encode()))
    return coverages(fit_mixed(design, simulated, number), simulated)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(FORMULAS), metavar="MODEL")
    parser.add_argument("--subjects", type=int, nargs="+", default=[5, 8, 15, 100])
    parser.add_argument("--family", default="gaussian")
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first replicate's number")
    parser.add_argument("--journal", type=Path, default=cache_folder() / "mixed_coverage.jsonl")
    given = parser.parse_args()
    # Many subjects get fewer trials, and counts smaller curves.
    size = 0.5 if given.family == "poisson" else 1.0
    designs = [
        Design(model, subjects, given.family, trials=8 if subjects < 50 else 4, size=size)
        for subjects in given.subjects
        for model in given.models
    ]
    numbers = range(given.first, given.first + given.replicates)
    tasks = [(replace(design, rank=(None, 3)[number % 2]), number) for number in numbers for design in designs]
    results = journaled(replicate, tasks, given.journal, code_digest("mixed_coverage", "mixed_curves"))
    for by in ("subjects", "model", "rank"):
        print(markdown(with_errors(results, [str(getattr(design, by)) for design, _ in tasks], by)), end="\n\n")


if __name__ == "__main__":
    main()
