"""Predict hidden stretches of real curves, beside two simple predictors.

    python -m benchmarks.real_data FOLDER [SET ...] [--hidings N] [--anomalies] [--blur SD]

FOLDER holds the data, or gets them from their sources. A stretch is hidden in half of the visits: anywhere for a gap,
and at the end for a forecast.
FRIM fits `y ~ 1` at its defaults on the native engines. Its seconds are those of the fit and 200 draws, on one core.

With --anomalies, a second table has the share of ordinary visits that `Fit.anomalies` flags, by cross-validation.
With --blur, the curves are first smoothed by a normal kernel with an SD of so many points, as if they came filtered.

Each result goes into a journal when it is ready, so the same command resumes. A result is used again only while the
code that made it is unchanged.
"""

import argparse
import importlib
import json
import sys
import time
import warnings
import zlib
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import frim_bridge as fb
from benchmarks.baselines import gaussian_process, other_visits
from benchmarks.journal import digest, markdown
from benchmarks.real_curves import SETS, DataSet, as_curves, load_set
from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.model.families import FamilyName
from frim_bridge.system.files import cache_folder
from frim_bridge.system.parallel import one_blas_thread
from frim_bridge.validation.scoring import chance_inside, crps
from frim_bridge.validation.study import read_journal

DRAWS = 200
FRIM, OTHER_VISITS, PROCESS = "FRIM", "other visits", "Gaussian process"
GAP, FORECAST, ANOMALIES = "gap", "forecast", "anomalies"
#: The heading and the format of each measure.
MEASURES = {
    "rmse": ("RMSE", "#.4g"),
    "crps": ("CRPS", "#.4g"),
    "cover95": ("95% cover", ".3f"),
    "cover50": ("50% cover", ".3f"),
    "stretch95": ("stretch mean", ".3f"),
    "own_stretch95": ("stretch mean, not on the log scale", ".3f"),
    "worst_third": ("worst third", ".3f"),
    "seconds": ("seconds", ".1f"),
}


@dataclass(frozen=True)
class Task:
    """One predictor on one hiding of a `GAP` or a `FORECAST`, or one fold of the `ANOMALIES`.

    number: the hiding's seed, or which of the `folds`. code: a hash of the code that the result depends on.
    """

    name: str
    kind: str
    predictor: str
    number: int
    code: str
    folds: int = 0
    blur: float = 0.0


def blurred(data: DataSet, sd: float) -> DataSet:
    """The curves through a normal filter. It runs across their gaps on straight lines, and the gaps stay."""
    filled = pd.DataFrame(data.values).interpolate(axis=1, limit_direction="both").to_numpy()
    return replace(data, values=np.where(np.isnan(data.values), np.nan, gaussian_filter1d(filled, sd, axis=1)))


def fit_at_defaults(curves: fb.Curves, family: FamilyName, seed: int) -> fb.Fit:
    """The fit that is measured."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FrimWarning)
        return fb.frim("y ~ 1", curves, family=family, engine="native", seed=seed, n_jobs=1)


def hide(data: DataSet, seed: int, at_end: bool) -> BoolArray:
    """Mark the observed points of one stretch in about half of the visits. Each keeps at least four others."""
    rng, seen = np.random.default_rng(seed), ~np.isnan(data.values)
    hidden, last = np.zeros_like(seen), seen.shape[1] - data.length
    starts = np.full(len(seen), last) if at_end else rng.integers(last + 1, size=len(seen))
    for visit in np.flatnonzero(rng.random(len(seen)) < 0.5):
        stretch = slice(starts[visit], starts[visit] + data.length)
        hidden[visit, stretch] = seen[visit, stretch] & (seen[visit].sum() - seen[visit, stretch].sum() >= 4)
    return hidden


def scores_of(draws: FloatArray, values: FloatArray, hidden: BoolArray, subject: IntArray) -> dict[str, float]:
    """Of (draws, visits, points) for the `hidden` ones among the `values`."""
    drawn, truth, (visit, point) = draws[:, hidden].T, values[hidden], np.nonzero(hidden)
    inside, firsts = chance_inside(drawn, truth, 0.95), np.unique(visit, return_index=True)[1]
    variability = pd.DataFrame(np.where(hidden, np.nan, values)).std(axis=1).groupby(subject).transform("mean")
    orders = np.argsort([point, variability.to_numpy()[visit]], kind="stable")
    found = {
        "rmse": np.sqrt(np.mean((drawn.mean(axis=1) - truth) ** 2)),
        "crps": crps(drawn, truth).mean(),
        "cover95": inside.mean(),
        "cover50": chance_inside(drawn, truth, 0.5).mean(),
        "stretch95": chance_inside(np.add.reduceat(drawn, firsts), np.add.reduceat(truth, firsts), 0.95).mean(),
        "worst_third": min(third.mean() for order in orders for third in np.array_split(inside[order], 3)),
    }
    return {name: float(value) for name, value in found.items()}


def score_hiding(data: DataSet, task: Task) -> dict[str, float]:
    """The `MEASURES` of one predictor on one hiding."""
    hidden = hide(data, task.number, task.kind == FORECAST)
    seen, started = np.where(hidden, np.nan, data.values), time.perf_counter()
    if task.predictor == FRIM:
        drawn = fit_at_defaults(as_curves(seen, data.subject), data.family, task.number).draws(DRAWS)
        draws = drawn.to_numpy()[:, np.argsort(drawn["visit"].to_numpy())]
    else:
        predict = other_visits if task.predictor == OTHER_VISITS else gaussian_process
        draws = predict(seen, data.subject, DRAWS, np.random.default_rng(task.number))
    seconds, own = time.perf_counter() - started, scores_of(draws, data.values, hidden, data.subject)
    if data.from_logs:
        own = scores_of(np.log1p(draws), np.log1p(data.values), hidden, data.subject) | {
            "own_stretch95": own["stretch95"]
        }
    return own | {"seconds": seconds}


def assign_folds(subject: IntArray, folds: int) -> IntArray:
    """Each visit's fold, or -1 for a subject's only visit, which always stays in training.

    The visits are shuffled within subjects and dealt out in turn, so that no fold has all of a subject's.
    """
    shuffled = np.lexsort((np.random.default_rng(0).random(len(subject)), subject))
    dealt = shuffled[np.bincount(subject)[subject[shuffled]] > 1]
    fold = np.full(len(subject), -1)
    fold[dealt] = np.arange(len(dealt)) % folds
    return fold


def judge_fold(data: DataSet, task: Task) -> dict[str, float]:
    """How many visits of one fold are judged, and how many a fit of the other visits flags."""
    curves = as_curves(data.values, data.subject)
    observed = curves.take(~np.isnan(curves.values).all(axis=1))
    held_out = assign_folds(observed.subject, task.folds) == task.number
    flags = fit_at_defaults(observed.take(~held_out), data.family, task.number).anomalies(observed.take(held_out))
    return {"judged": int(held_out.sum()), "flagged": flags["visit"].nunique()}


def run_task(folder: Path, task: Task) -> tuple[Task, dict[str, float]]:
    """The task and its results."""
    data = load_set(folder, task.name)
    data = blurred(data, task.blur) if task.blur else data
    with one_blas_thread():
        if task.kind == ANOMALIES:
            return task, judge_fold(data, task)
        return task, score_hiding(data, task)


def list_tasks(folder: Path, names: list[str], hidings: int, folds: int) -> list[Task]:
    """The tasks in the order of the tables. The Gaussian process is for Gaussian outcomes alone."""
    tasks, package = [], sorted(Path(fb.__file__).parent.rglob("*.py"))
    shared = [Path(__file__).with_name(f"{name}.py") for name in ("real_data", "real_curves", "baselines")]
    for name in names:
        data = load_set(folder, name)
        family, of_data = data.family, str(zlib.crc32(data.values.tobytes()))
        codes = {FRIM: digest([*shared, *package]) + of_data, OTHER_VISITS: digest(shared) + of_data}
        if family == "gaussian":
            codes[PROCESS] = codes[OTHER_VISITS]
        tasks += [
            Task(name, kind, predictor, seed, code)
            for kind in (GAP, FORECAST)
            for predictor, code in codes.items()
            for seed in range(hidings)
        ]
        tasks += [Task(name, ANOMALIES, FRIM, fold, codes[FRIM], folds) for fold in range(folds)]
    return tasks


def run_tasks(folder: Path, tasks: list[Task], journal: Path, jobs: int) -> pd.DataFrame:
    """A row for each task with its results, from the `journal` or else from parallel processes."""
    entries = read_journal(journal) if journal.exists() else []
    done = {Task(**entry["task"]): entry["results"] for entry in entries}
    todo = [task for task in tasks if task not in done]
    print(f"{len(tasks) - len(todo)} of {len(tasks)} results are in {journal}.", file=sys.stderr)
    journal.parent.mkdir(parents=True, exist_ok=True)
    pool = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    for count, (task, results) in enumerate(pool(joblib.delayed(run_task)(folder, task) for task in todo), 1):
        done[task] = results
        with journal.open("a") as file:
            # The line break comes first, which closes a line that an interruption cut short.
            file.write("\n" + json.dumps({"task": asdict(task), "results": results}))
        print(f"{count}/{len(todo)}: {task.name}, {task.kind} {task.number}, {task.predictor}", file=sys.stderr)
    return pd.DataFrame([asdict(task) | done[task] for task in tasks])


def prediction_table(results: pd.DataFrame) -> pd.DataFrame:
    """Each measure's mean over the hidings."""
    measures = {name: own for name, own in MEASURES.items() if name in results}
    means = results.groupby(["name", "kind", "predictor"], sort=False)[list(measures)].mean()
    cells = {heading: means[name].map(f"{{:{spec}}}".format) for name, (heading, spec) in measures.items()}
    return pd.DataFrame(cells).replace("nan", "").rename_axis(["data", "hidden", "predictor"]).reset_index()


def anomaly_table(results: pd.DataFrame) -> pd.DataFrame:
    """The visits of all folds together."""
    totals = results.groupby("name", sort=False)[["judged", "flagged"]].sum().astype(int)
    shares = (totals["flagged"] / totals["judged"]).map("{:.3f}".format)
    return totals.assign(share=shares).rename_axis("data").reset_index()


def main(arguments: list[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the folder of the data")
    parser.add_argument("sets", nargs="*", type=str.lower, metavar="SET", help=f"of {', '.join(SETS)}; by default all")
    parser.add_argument("--hidings", type=int, default=3, help="how many of each kind; 3 by default, and 0 for none")
    parser.add_argument("--anomalies", action="store_true", help="also count the ordinary visits that are flagged")
    parser.add_argument("--folds", type=int, default=5, help="for --anomalies; 5 by default")
    parser.add_argument("--blur", type=float, default=0.0, help="smooth the curves first, by this SD in points")
    parser.add_argument("--journal", type=Path, default=cache_folder() / "real_data.jsonl", help="the journal's file")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one for each core")
    given = parser.parse_intermixed_args(arguments)
    folder, names = given.folder.resolve(), list(dict.fromkeys(given.sets or SETS))
    if unknown := [name for name in names if name not in SETS]:
        parser.error(f"there is no set {unknown[0]!r}. Choose from {', '.join(SETS)}.")
    if given.hidings < (0 if given.anomalies else 1) or given.folds < 2:
        parser.error("give at least 1 for --hidings, or 0 with --anomalies, and at least 2 for --folds.")
    if given.blur < 0 or (given.blur and any(SETS[name][0] != "gaussian" for name in names)):
        parser.error("--blur takes a positive SD, and only sets with a Gaussian outcome.")
    try:
        tasks = list_tasks(folder, names, given.hidings, given.folds if given.anomalies else 0)
        results = run_tasks(folder, [replace(task, blur=given.blur) for task in tasks], given.journal, given.jobs)
    except (fb.FrimError, FileNotFoundError) as error:
        sys.exit(f"Error: {error}")
    judged = results["kind"] == ANOMALIES
    tables = [prediction_table(results[~judged])] if given.hidings else []
    tables += [anomaly_table(results[judged])] if given.anomalies else []
    print(*map(markdown, tables), sep="\n\n")


if __name__ == "__main__":
    # Workers find a cached function by its module's name, which must be one that they can import.
    importlib.import_module("benchmarks.real_data").main()
