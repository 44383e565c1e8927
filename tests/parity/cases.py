"""The simulated inputs on which R's and Stan's answers are recorded, and checked live."""

from pathlib import Path

import numpy as np

import frim_bridge as fb
from frim_bridge.plan import make_plan

ANSWERS = Path(__file__).parent / "answers"
POINTS = 45

#: The arguments of `fb.simulate`, and those of `mfpca_face`.
MFPCA = {
    "balanced": ({"visits": 3}, {}),
    "unequal-visits": ({"visits": (2, 5)}, {}),
    "single-visit-subjects": ({}, {}),
    "subject-weights": ({}, {"weight": "subj"}),
    "one-way": ({}, {"twoway": False}),
    "uneven-argvals": ({}, {"argvals": 3 + 10 * np.linspace(0, 1, POINTS) ** 1.3, "knots": 15}),
    "knot-vector": ({}, {"knots": np.linspace(-0.3, 1.3, 17)}),
    "other-splines-and-shares": ({}, {"p": 2, "m": 1, "knots": 20, "pve": 0.8, "pve2": 0.9}),
    "one-component": ({}, {"npc": 1}),
    "one-component-with-gaps": ({"missing": 0.2}, {"npc": 1}),
    "contiguous-gaps": ({"missing": 0.3, "missing_visits": 0.4}, {}),
    "gaps-and-subject-weights": ({"missing": 0.2}, {"weight": "subj", "twoway": False, "npc": 3, "npc2": 2}),
    "shuffled-string-ids": ({}, {}),
}
#: The arguments of `fb.simulate`. The weak scores of the last three make many bins singular.
PIPELINES = {
    "gaussian": {"missing": 0.2},
    "binomial": {"family": "binomial", "missing": 0.2},
    "poisson": {"family": "poisson", "score_sd": 0.5, "missing": 0.2},
    "gaussian-singular": {"score_sd": 0.2},
    "binomial-singular": {"family": "binomial", "score_sd": 0.4},
    "poisson-singular": {"family": "poisson", "score_sd": 0.15},
}


def _inputs(**options):
    curves = fb.simulate(**{"subjects": 24, "visits": (1, 5), "points": POINTS, "case": 2, "seed": 11} | options).curves
    covariates = {name: curves.covariates[name].to_numpy().round(3) for name in "xz" if name in curves.covariates}
    return {
        "Y": curves.values.round(3),
        "id": curves.subject + 1,
        "visit": curves.visit_labels.to_numpy(),
        **covariates,
    }


def mfpca_inputs(name):
    inputs = _inputs(**MFPCA[name][0])
    if name == "shuffled-string-ids":
        order = np.random.default_rng(0).permutation(len(inputs["Y"]))
        inputs = {key: value[order] for key, value in inputs.items()}
        inputs["id"] = np.array([f"s{number}" for number in inputs["id"]])
    return inputs


def run_mfpca(name, inputs, engine):
    return flatten(fb.mfpca_face(inputs["Y"], inputs["id"], inputs["visit"], **MFPCA[name][1], engine=engine))


def flatten(result):
    arrays = {name: np.asarray(getattr(result, name)) for name in ("Yhat", "Yhat_subject", "mu", "eta", "sigma2")}
    for name in ("evalues", "efunctions", "scores", "pve"):
        arrays |= {f"{name}.{level}": np.asarray(value) for level, value in getattr(result, name).items()}
    return arrays


def pipeline_inputs(name):
    return _inputs(subjects=30, covariates=True, **PIPELINES[name])


def pipeline_plan(name, inputs, engine, draws=4000):
    curves = fb.Curves.from_matrix(
        inputs["Y"], inputs["id"], inputs["visit"], covariates={key: inputs[key] for key in "xz"}
    )
    sampling = fb.Sampling(draws, prior="half-normal" if name.endswith("singular") else "half-cauchy")
    options = {"bins": fb.Bins(0.2, centers=20), "components": (2, 2), "method": "paper", "seed": 1}
    return make_plan("y ~ x + z", curves, family=name.split("-")[0], engine=engine, sampling=sampling, **options)
