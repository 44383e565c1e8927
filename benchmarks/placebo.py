"""How often a simultaneous band or a test finds an effect that is not there, on real curves; and one that is.

    python -m benchmarks.placebo FOLDER [PLACEBO ...] [--tries N] [--power N]

FOLDER holds the data. Each try gives them random labels, and fits the model at its defaults but for fewer bins and
draws. Seven mice can be labelled in few ways, so tries that come out alike share one fit.

With --power, N simulated data sets without an effect set the critical values of the band and of a t test of the
subjects' own estimates, both by their largest statistic along the curve. N more have an effect.
"""

import argparse
import importlib
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks.journal import Found, code_digest, journaled, markdown
from benchmarks.mixed_coverage import fit_mixed
from benchmarks.mixed_curves import Design, simulate
from frim_bridge.system.files import cache_folder

Labelling = Literal["swaps", "groups", "trials"]


@dataclass(frozen=True)
class Placebo:
    """The `formula` has the term `placebo`: `cs` swapped at random for each mouse, or a random half of the units."""

    file: str
    formula: str
    labelling: Labelling


PLACEBOS = {
    "swaps": Placebo("photometry_cues.csv.gz", "photometry ~ placebo + (placebo | id)", "swaps"),
    "mice": Placebo("photometry_cues.csv.gz", "photometry ~ cs + placebo + (cs | id)", "groups"),
    "sessions": Placebo("photometry_sessions.csv.gz", "photometry ~ placebo + (1 | id/session)", "groups"),
    "patients": Placebo("DTI.RData", "cca ~ case + placebo", "groups"),
    "trials": Placebo("photometry_cues.csv.gz", "photometry ~ cs + placebo + (cs | id)", "trials"),
}


@cache
def load(folder: Path, file: str) -> fb.Curves:
    if file == "DTI.RData":
        return fb.read_curves(folder / file, "cca", subject="ID")
    # The rows of the cues' file have no labels of their own, so they are numbered.
    return fb.read_curves(folder / file, "photometry", visit=["session", "trial"] if "sessions" in file else None)


def draw_labels(curves: fb.Curves, labelling: Labelling, seed: int) -> tuple[int, ...]:
    """0 or 1 for each subject, or for each trial. The first is 0, since exchanging the two changes only the sign."""
    rng, units = np.random.default_rng(seed), curves.n_visits if labelling == "trials" else curves.n_subjects
    labels = rng.integers(2, size=units) if labelling == "swaps" else rng.permutation(units) % 2
    return tuple((labels ^ labels[0]).tolist())


def labelled(curves: fb.Curves, labelling: Labelling, labels: tuple[int, ...]) -> fb.Curves:
    of_visits = np.array(labels) if labelling == "trials" else np.array(labels)[curves.subject]
    if labelling == "swaps":
        of_visits = of_visits ^ curves.covariates["cs"].to_numpy(dtype=int)
    return replace(curves, covariates=curves.covariates.assign(placebo=of_visits))


def reach(fit: fb.Fit, term: str) -> float:
    """The coefficient's largest distance from 0, in half-widths of its simultaneous band."""
    band = fit.fixed_effects(band="simultaneous").query("term == @term")
    return float((band["mean"].abs() / (band["upper"] - band["mean"])).max())


def try_placebo(folder: Path, name: str, labels: tuple[int, ...]) -> Found:
    placebo = PLACEBOS[name]
    curves = labelled(load(folder, placebo.file), placebo.labelling, labels)
    bins, sampling = fb.Bins(centers=25), fb.Sampling(200, 20, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FrimWarning)
        fit = fb.frim(placebo.formula, curves, bins=bins, engine="native", sampling=sampling, seed=1, n_jobs=1)
    return {"reach": reach(fit, "placebo"), "p": fit.tests().set_index("term")["p_value"]["placebo"]}


def try_effect(design: Design, seed: int) -> Found:
    simulated = simulate(design, seed)
    means = simulated.data.groupby(["x", "id", "time"])["y"].mean()
    differences = (means[1] - means[0]).groupby("time")
    t = differences.mean() / differences.sem()
    fit = fit_mixed(design, simulated, seed)
    test = -np.log(fit.tests().set_index("term")["p_value"]["x"])
    return {"band": reach(fit, "x"), "test": float(test), "t test": float(t.abs().max())}


def placebo_rates(folder: Path, names: list[str], tries: int, journal: Path, code: str) -> pd.DataFrame:
    """A row for each placebo, with the share of its tries in which the band excludes 0, or the test rejects."""
    rows = []
    for name in names:
        curves, labelling = load(folder, PLACEBOS[name].file), PLACEBOS[name].labelling
        tasks = [(folder, name, draw_labels(curves, labelling, seed)) for seed in range(tries)]
        found = journaled(try_placebo, tasks, journal, code)
        shares = [f"{hits.mean():.3f}" for hits in (found["reach"] > 1, found["p"] < 0.05)]
        rows.append([name, f"`{PLACEBOS[name].formula}`".replace("|", r"\|"), len(set(tasks)), *shares])
    return pd.DataFrame(rows, columns=["placebo", "formula", "distinct tries", "band excludes 0", "p < 0.05"])


def power(count: int, journal: Path, code: str) -> pd.DataFrame:
    rows = []
    for subjects, effect in ((6, 1.6), (12, 0.85)):
        null, real = (
            journaled(try_effect, [(Design("slope", subjects, effect=size), k) for k in seeds], journal, code)
            for size, seeds in ((0, range(count)), (effect, range(count, 2 * count)))
        )
        found = (real > null.quantile(0.95)).mean().add_prefix("power at 0.05: ").to_dict()
        own = {"band excludes 0: no effect": (null["band"] > 1).mean(), "an effect": (real["band"] > 1).mean()}
        rows.append({"subjects": subjects, **own, **found})
    return pd.DataFrame(rows).round(3).astype(str)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("placebos", nargs="*", metavar="PLACEBO", help=f"of {', '.join(PLACEBOS)}; by default all")
    parser.add_argument("--tries", type=int, default=200, help="200 by default, and 0 for none")
    parser.add_argument("--power", type=int, default=0)
    parser.add_argument("--journal", type=Path, default=cache_folder() / "placebo.jsonl")
    given = parser.parse_intermixed_args()
    code = code_digest("placebo", "mixed_coverage", "mixed_curves")
    if given.tries:
        names = given.placebos or list(PLACEBOS)
        print(markdown(placebo_rates(given.folder.resolve(), names, given.tries, given.journal, code)))
    if given.power:
        print(markdown(power(given.power, given.journal, code)))


if __name__ == "__main__":
    # Workers find a cached function by its module's name, which must be one that they can import.
    importlib.import_module("benchmarks.placebo").main()
