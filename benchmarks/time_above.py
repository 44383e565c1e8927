"""Time above 180 mg/dL in hidden stretches of real glucose days, from the timestamped readings.

    python -m benchmarks.time_above FOLDER [--hours H ...]

The day is cut into stretches of so many hours. Each is hidden from one half of the days, and then from the other.
The days that have all their readings there are scored. A straight line across the gap is the predictor to beat.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks.journal import Found, code_digest, journaled, markdown
from frim_bridge.system.files import cache_folder

THRESHOLD, LONGEST_STEP = 180, 11


def hide_and_ask(folder: Path, start: int, end: int, half: int) -> Found:
    """Sums over the scored days."""
    curves = fb.read_curves(folder / "glucose_5_people.csv.gz", "gl")
    chosen = np.arange(curves.n_visits) % 2 == half
    seen = np.where(chosen[:, None] & (curves.locations >= start) & (curves.locations < end), np.nan, curves.values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FrimWarning)
        fit = fb.frim("gl ~ 1", replace(curves, values=seen), engine="native", seed=1, n_jobs=1)
    table = fit.summaries("time_above", (start, end), threshold=THRESHOLD, scale="observation", draws=400)
    minutes, rows = np.arange(start, end) + 0.5, []
    for day in np.flatnonzero(chosen):
        s, y, known = curves.locations[day], curves.values[day], ~np.isnan(seen[day])
        if np.diff(np.r_[start, s[(s > start) & (s < end)], end]).max() > LONGEST_STEP or not known.any():
            continue
        truth = np.sum(y[np.nanargmin(np.abs(s[:, None] - minutes), axis=0)] > THRESHOLD)
        line, found = np.sum(np.interp(minutes, s[known], y[known]) > THRESHOLD), table.iloc[day]
        held, crossing = found["lower"] - 1e-6 <= truth <= found["upper"] + 1e-6, 0 < truth < len(minutes)
        errors = {"FRIM": (found["mean"] - truth) ** 2, "line": (line - truth) ** 2}
        rows.append({"days": 1, "held": held, "crossing": crossing, "held if crossing": held and crossing, **errors})
    return pd.DataFrame(rows).sum().astype(float).to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--hours", type=int, nargs="+", default=[2, 6], choices=[1, 2, 3, 4, 6, 8, 12])
    parser.add_argument("--journal", type=Path, default=cache_folder() / "time_above.jsonl")
    given, rows = parser.parse_args(), []
    for hours in given.hours:
        starts = range(0, 1440, 60 * hours)
        tasks = [(given.folder.resolve(), start, start + 60 * hours, half) for start in starts for half in (0, 1)]
        sums = journaled(hide_and_ask, tasks, given.journal, code_digest("time_above")).sum()
        cover = [f"{sums['held'] / sums['days']:.3f}", f"{sums['held if crossing'] / sums['crossing']:.3f}"]
        errors = [f"{np.sqrt(sums[name] / sums['days']):.1f}" for name in ("FRIM", "line")]
        rows.append([hours, int(sums["days"]), int(sums["crossing"]), *cover, *errors])
    columns = ["hours", "stretches", "that cross", "95% cover", "in those that cross", "RMSE, minutes", "a line's"]
    print(markdown(pd.DataFrame(rows, columns=columns)))


if __name__ == "__main__":
    main()
