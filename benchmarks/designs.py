"""Summarise the coverage study that `frim study` recorded in vignettes/study.

python -m benchmarks.designs
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.journal import markdown

RECORDED = Path(__file__).parents[1] / "vignettes/study"
PAPERS = ("small-gaussian", "small-binomial", "gaussian", "binomial")
DESIGN = ["family", "case", "subjects", "visits", "width", "missing"]


def results(*names: str) -> pd.DataFrame:
    return pd.concat([pd.read_csv(RECORDED / name / "coverage.csv") for name in names], ignore_index=True)


def span(values: pd.Series, digits: int = 3) -> str:
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}"


def coverages(study: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (band, interval), own in study.groupby(["band", "interval"], sort=False):
        ours, paper = (own[own["method"] == method] for method in ("calibrated", "paper"))
        rows.append(
            {
                "band": band,
                "interval": interval,
                "mean": f"{ours['coverage'].mean():.3f}",
                "range": span(ours["coverage"]),
                "within 0.93 to 0.97": f"{ours['coverage'].between(0.93, 0.97).sum()} of {len(ours)}",
                "largest Monte Carlo error": f"{ours['mc_error'].max():.3f}",
                "paper": span(paper["coverage"], 2),
            }
        )
    return pd.DataFrame(rows).sort_values("band", kind="stable")


def pooled_coefficients(study: pd.DataFrame) -> pd.DataFrame:
    """The designs' replicates are independent, so their errors add in squares."""
    groups = study.query("interval == 'coefficients'").groupby(["family", "band", "method", "components"])
    errors = groups["mc_error"].agg(lambda own: np.sqrt(np.sum(own**2)) / len(own))
    return pd.concat([groups["coverage"].mean(), errors], axis=1).round(3).reset_index()


def over_the_papers_method(study: pd.DataFrame) -> pd.DataFrame:
    keys, measures = [*DESIGN, "interval"], ["rmse", "interval_score"]
    pointwise = study.query("band == 'pointwise'").set_index(keys)
    ratios = pointwise.query("method == 'calibrated'")[measures] / pointwise.query("method == 'paper'")[measures]
    table = ratios.groupby("interval").agg(["mean", "max"]).round(3)
    return table.set_axis(table.columns.map(" ".join), axis=1).reset_index()


def far_from_the_published(study: pd.DataFrame) -> pd.DataFrame:
    table = study.query("method == 'paper' and subjects >= 500 and abs(coverage - published) > 0.02")
    return table[[*DESIGN, "published", "coverage"]].round(3)


if __name__ == "__main__":
    for summary in (coverages, pooled_coefficients, over_the_papers_method, far_from_the_published):
        print(markdown(summary(results(*PAPERS))), end="\n\n")
    print(markdown(coverages(results("own"))))
