"""The whole of an NHANES survey, beside R's svyglm at each point and mgcv's smooth of age.

    python -m benchmarks.survey_nhanes FOLDER [--cycle 2003]

The folder has the two files that the vignette on the survey describes.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks.common import peak_gigabytes
from benchmarks.journal import markdown
from benchmarks.rscript import ask_r

AGES = [10, 20, 30, 40, 50, 60, 70, 80]
SVYGLM = """
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = people)
do.call(rbind, lapply(seq_along(means)[-1], function(column) {
  own <- update(design, y = means[[column]][match(people$id, means$id)])
  fit <- svyglm(y ~ age + sex, subset(own, !is.na(y)))
  data.frame(point = column - 2, term = 1:3, mean = coef(fit), sd = SE(fit))
}))
"""
MGCV = f"""
people <- people[match(means$id, people$id), ]
do.call(rbind, lapply(seq_along(means)[-1], function(column) {{
  fit <- gam(means[[column]] ~ s(age) + sex, data = people, method = "REML")
  rows <- predict(fit, expand.grid(age = c({", ".join(map(str, AGES))}), sex = c("Female", "Male")), type = "lpmatrix")
  rows <- (head(rows, {len(AGES)}) + tail(rows, {len(AGES)})) / 2
  sd <- sqrt(diag(rows %*% fit$Vp %*% t(rows)))
  data.frame(point = column - 2, term = seq_along(sd), mean = rows %*% coef(fit), sd = sd)
}}))
"""


def timed_fit(formula: str, curves: fb.Curves, survey: fb.Survey | None) -> tuple[fb.Fit, float]:
    start = time.perf_counter()
    return fb.frim(formula, curves, survey=survey, engine="native", seed=1), time.perf_counter() - start


def beside(ours: pd.DataFrame, theirs: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """For each curve, in units of R's errors."""
    theirs = theirs.sort_values(["term", "point"]).reset_index(drop=True)
    distance, ratio = (ours["mean"] - theirs["mean"]).abs() / theirs["sd"], ours["sd"] / theirs["sd"]
    inside = {"theirs": theirs["mean"].between(ours["lower"], ours["upper"]), "ours": distance < 1.96}
    both = pd.DataFrame({"distance": distance, "ratio": ratio} | inside)
    found = both.groupby(np.array(names)[theirs["term"] - 1], sort=False).agg(
        **{
            "median distance": ("distance", "median"),
            "largest": ("distance", "max"),
            "median ratio of errors": ("ratio", "median"),
            "least": ("ratio", "min"),
            "greatest": ("ratio", "max"),
            "R's estimate is in our band": ("theirs", "mean"),
            "ours is in R's": ("ours", "mean"),
        }
    )
    return found.round(2).reset_index(names="curve")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cycle", default="2003")
    given = parser.parse_args()
    warnings.simplefilter("ignore", fb.FrimWarning)
    people = pd.read_csv(given.folder / f"nhanes_{given.cycle}_people.csv.gz")
    curves = fb.read_curves(given.folder / f"nhanes_{given.cycle}_wear.csv.gz", "worn", visit="weekday")
    curves = replace(curves, covariates=curves.covariates.merge(people[["id", "age", "sex"]], how="left"))
    survey = fb.Survey(people, stratum="stratum", psu="psu")
    # Everyone has all seven days, so the regression of the days is that of the people's means.
    means = pd.DataFrame(curves.values).groupby(curves.subject_labels[curves.subject]).mean().reset_index(names="id")
    theirs = ask_r("survey", SVYGLM, people=people, means=means)
    for name, design in (("Without the design", None), ("With the design", survey)):
        fit, seconds = timed_fit("worn ~ age + sex", curves, design)
        print(f"{name}, beside svyglm ({seconds:.0f} s)\n")
        print(markdown(beside(fit.fixed_effects(), theirs, ["intercept", "age", "sex"])), end="\n\n", flush=True)
    fit, seconds = timed_fit("worn ~ s(age) + sex", curves, None)
    ours, theirs = fit.marginal_means("age", given={"age": AGES}), ask_r("mgcv", MGCV, people=people, means=means)
    print(f"s(age) without the design, beside mgcv ({seconds:.0f} s)\n")
    print(markdown(beside(ours, theirs, [f"age {age}" for age in AGES])))
    print(f"\nPeak memory: {peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    main()
