"""Time the fit of each NHANES outcome at the defaults, over that of the Gaussian fit of the log counts.

    python -m benchmarks.nhanes_outcomes FOLDER

The outcomes take turns twice, and the faster run counts, so that compilation does not.
"""

import sys
import time
import warnings
from pathlib import Path

import pandas as pd

import frim_bridge as fb
from benchmarks.journal import markdown

OUTCOMES = [
    ("log_counts", "gaussian"),
    ("active", "binomial"),
    ("steps", "hurdle_negbinomial"),
    ("expm1(log_counts)", "hurdle_lognormal"),
    ("expm1(log_counts)", "hurdle_gamma"),
]


def main(folder: Path) -> None:
    data, rows = pd.read_csv(folder / "nhanes_long.csv.gz"), []
    for outcome, family in 2 * OUTCOMES:
        started = time.perf_counter()
        fit = fb.frim(f"{outcome} ~ 1", data, visit="day", domain="minute", family=family, engine="native", seed=1)
        seconds, r_hat = time.perf_counter() - started, fit.diagnostics().groupby("kind")["r_hat"].max()
        rows.append({"outcome": outcome, "family": family, "seconds": seconds, **r_hat.add_prefix("R-hat: ")})
    table = pd.DataFrame(rows).groupby(["outcome", "family"], sort=False).min().reset_index()
    print(markdown(table.assign(ratio=table["seconds"] / table["seconds"][0]).round(3)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FrimWarning)
    main(Path(sys.argv[1]))
