"""An unbalanced design, and questions about it as they are put to us and to emmeans.

What is recorded is the combination of the coefficients that emmeans takes for each row, which does not depend on the
outcome. So the same questions can be checked at every point of a curve.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.parity.cases import ANSWERS

RECORDED = ANSWERS / "emmeans.json"
FORMULA = "y ~ g * h + g * age + dose"
AGES, TREND = {"age": [55, 70]}, {"trend": [-1, 0, 1], "b": [-0.5, 1, -0.5]}
#: By the R expression: the method of `Fit`, and its arguments.
QUESTIONS = {
    "emmeans(m, ~ 1)": ("marginal_means", {}),
    "emmeans(m, ~ g)": ("marginal_means", {"factor": "g"}),
    "emmeans(m, ~ g | h)": ("marginal_means", {"factor": "g", "by": "h"}),
    "emmeans(m, ~ g, weights = 'proportional')": ("marginal_means", {"factor": "g", "average": "proportional"}),
    "emmeans(m, ~ g, weights = 'cells')": ("marginal_means", {"factor": "g", "average": "cells"}),
    "emmeans(m, ~ h * age, at = list(age = c(55, 70)))": ("marginal_means", {"factor": ["h", "age"], "given": AGES}),
    "pairs(emmeans(m, ~ g))": ("contrasts", {"factor": "g"}),
    "pairs(emmeans(m, ~ dose))": ("contrasts", {"factor": "dose"}),
    "pairs(emmeans(m, ~ g * h))": ("contrasts", {"factor": ["g", "h"]}),
    "pairs(emmeans(m, ~ age | g, at = list(age = c(55, 70))))": (
        "contrasts",
        {"factor": "age", "by": "g", "given": AGES},
    ),
    "contrast(emmeans(m, ~ g), 'trt.vs.ctrl', ref = 2)": ("contrasts", {"factor": "g", "reference": "b"}),
    "contrast(emmeans(m, ~ g), list(trend = c(-1, 0, 1), b = c(-0.5, 1, -0.5)))": (
        "contrasts",
        {"factor": "g", "weights": TREND},
    ),
} | {
    f"contrast(emmeans(m, ~ g | h), '{method}')": ("contrasts", {"factor": "g", "method": method, "by": "h"})
    for method in ("revpairwise", "trt.vs.ctrl", "consec", "eff")
}


def visits():
    """The covariates of 3 visits of each of 24 subjects."""
    number = np.arange(72)
    subject = number // 3
    columns = {"g": np.array(list("abcaabc"))[subject % 7], "h": np.array(list("uuvuv"))[number % 5]}
    return pd.DataFrame(columns | {"age": 50 + subject * 7 % 30, "dose": 10 * (number % 4 == 0), "id": subject})


def emmeans_answers():
    """For each question the rows' labels and weights; and for each term the rows of `joint_tests`."""
    lines = [
        "suppressMessages(library(emmeans)); d <- read.csv('visits.csv'); d$y <- sin(seq_len(nrow(d)))",
        f"m <- lm({FORMULA}, d)",
        "keep <- function(rows, name) write.csv(`colnames<-`(rows, names(coef(m))), paste0(name, '.csv'))",
        "labelled <- function(e) `rownames<-`(e@linfct, do.call(paste, c(e@grid[names(e@levels)], sep = '|')))",
        *(f"keep(labelled({question}), {number})" for number, question in enumerate(QUESTIONS)),
        "terms <- attr(joint_tests(m), 'est.fcns')",
        "keep(`rownames<-`(do.call(rbind, terms), rep(names(terms), sapply(terms, nrow))), 'terms')",
        "cat(format(packageVersion('emmeans')))",
    ]
    with tempfile.TemporaryDirectory() as folder:
        visits().to_csv(Path(folder) / "visits.csv")
        (Path(folder) / "ask.R").write_text("\n".join(lines))
        version = subprocess.run(["Rscript", "ask.R"], cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout
        files = {question: number for number, question in enumerate(QUESTIONS)} | {"terms": "terms"}
        tables = {key: pd.read_csv(Path(folder) / f"{name}.csv", index_col=0) for key, name in files.items()}
    return {"version": version} | {key: table.to_dict("split") for key, table in tables.items()}


def record():
    entries = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in emmeans_answers().items())
    RECORDED.write_text("{\n" + ",\n".join(entries) + "\n}\n")
