"""How often `Fit.tests` with variance="model" finds a term that has no effect, where that model is about right.

    python -m benchmarks.false_positives [MODEL ...] [--subjects N ...] [--replicates N] [--first N]

Each model has a subject's `group`, a visit's `x`, and their interaction, none of which has an effect. "rough" and
"slopes" are the curves of `benchmarks.mixed_curves`, which are not from FRIM's model. The others are those of
`fb.simulate`. Each replicate goes into a journal, so the same command resumes.
"""

import argparse
import warnings
import zlib
from typing import Any

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks import mixed_curves
from benchmarks.journal import Found, code_digest, journaled, markdown, parse_study

#: The options of `fb.frim`.
MODELS: dict[str, dict[str, Any]] = {
    "components": {},
    "rough": {"visit": ["session", "trial"]},
    "slopes": {"visit": ["session", "trial"]},
    "binary": {"family": "binomial"},
    "counts": {"family": "negbinomial"},
    "paper": {"method": "paper"},
}
WINDOW, ALPHA, POINTS = (0.3, 0.5), 0.05, 40


def simulate(model: str, subjects: int, seed: int) -> tuple[str, pd.DataFrame]:
    """Many subjects fall into three groups, and few into two."""
    if "visit" in MODELS[model]:
        kind, size = "slope" if model == "slopes" else "intercepts", (1, 4) if subjects > 30 else (3, 4)
        simulated = mixed_curves.simulate(
            mixed_curves.Design(kind, subjects, "gaussian", *size, POINTS, effect=0), seed
        )
        data = simulated.data
        data["y"] -= data["group"] * np.resize(simulated.coefficients["group"], len(data))
    else:
        family, visits = MODELS[model].get("family", "gaussian"), 4 if subjects > 30 else 8
        data = fb.simulate(subjects, visits, POINTS, family=family, case=2, score_sd=0.7, missing=0.2, seed=seed).data
        data["x"] = (data["visit"] + data["id"] // 2) % 2
    data["group"] = np.array(list("abc"))[data["id"] % (3 if subjects > 30 else 2)]
    return "y ~ group * x" + " + (x | id)" * (model == "slopes"), data


def null_fit(model: str, subjects: int, number: int) -> fb.Fit:
    formula, data = simulate(model, subjects, zlib.crc32(f"{model} {subjects} {number}".encode()))
    options = {"bins": fb.Bins(centers=20), "sampling": fb.Sampling(40, 20, 1), "engine": "native", "n_jobs": 1}
    options["variance"] = "model"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FrimWarning)
        return fb.frim(formula, data, seed=number, **options, **MODELS[model])


def replicate(model: str, subjects: int, number: int) -> Found:
    """The p-values."""
    fit = null_fit(model, subjects, number)
    whole, window = (fit.tests(window).set_index("term")["p_value"] for window in (None, WINDOW))
    return whole.to_dict() | window.add_prefix("window: ").to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(MODELS), metavar="MODEL")
    parser.add_argument("--subjects", type=int, nargs="+", default=[8, 100])
    given, numbers = parse_study(parser, "false_positives", 200)
    tasks = [(model, subjects, number) for number in numbers for subjects in given.subjects for model in given.models]
    found = journaled(replicate, tasks, given.journal, code_digest("false_positives", "mixed_curves")) < ALPHA
    whole, window = found.filter(regex="^(?!window)"), found.filter(regex="^window")
    rates = whole.assign(**{"all three": whole.mean(axis=1), "in the window": window.mean(axis=1)})
    designs = pd.DataFrame([task[:2] for task in tasks], columns=["model", "subjects"])
    rates = rates.join(designs).groupby(["subjects", "model"], sort=False).mean()
    print(markdown(rates.map("{:.3f}".format).reset_index()))


if __name__ == "__main__":
    main()
