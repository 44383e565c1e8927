"""Small models of the families beyond the paper's, for lme4, stan/plain.stan and stan/hurdle.stan."""

from dataclasses import replace

import numpy as np
import pandas as pd

import frim_bridge as fb
from frim_bridge.model.design import Design
from frim_bridge.model.families import PARTS, ShapedFamily, get_family
from frim_bridge.model.population import Model
from frim_bridge.pipeline import score_problem
from frim_bridge.plan import make_plan
from frim_bridge.stages.scores.plain_stan import sample_plain, sample_plain_hurdle
from frim_bridge.stages.scores.problem import ScoreProblem
from frim_bridge.validation.answers import answer, summarize_posterior
from tests.parity.remainder_case import GRID, POPULATION

#: The formula, and the arguments of `fb.simulate`.
CASES = {
    "negbinomial": ("y ~ x + z + offset(log(exposure))", {"family": "negbinomial", "exposure": True, "mean_shift": 1}),
    "gamma": ("y ~ x + z", {"family": "gamma"}),
    "trials": ("cbind(y, n - y) ~ x + z", {"family": "binomial", "trials": (1, 8)}),
}
HURDLES = ("hurdle_lognormal", "hurdle_negbinomial")
SUBJECTS, VISITS, CORRELATION = 30, 3, np.diag([0.7, -0.5])


def inputs(name):
    """Rounded, so that they are the same numbers wherever they are made."""
    simulation = fb.simulate(30, (1, 4), 30, case=2, covariates=True, missing=0.2, seed=11, **CASES[name][1])
    columns = {key: column.to_numpy().round(4) for key, column in simulation.data.items()}
    return columns | {"y": np.maximum(columns["y"], 1e-4 * (name == "gamma"))}


def plan(name, columns, engine, draws=4000):
    options = {"bins": fb.Bins(0.25, centers=10), "components": (2, 2), "sampling": fb.Sampling(draws), "seed": 1}
    formula, family = CASES[name][0], CASES[name][1]["family"]
    return make_plan(formula, pd.DataFrame(dict(columns)), family=family, method="paper", engine=engine, **options)


def reference_answers(name, columns):
    """Those of lme4, refund, and the plain program in CmdStan."""
    asked = plan(name, columns, "reference", draws=400)
    found = answer(asked)
    problem = replace(score_problem(asked, found.decomposition), sampling=fb.Sampling(6000, 500, 2))
    posterior = sample_plain("cmdstan", problem, -1)
    print(name, *posterior.notes, flush=True)
    return replace(found, posterior=summarize_posterior(problem, posterior))


def hurdle(name):
    family = get_family(name)
    return replace(family, amount=family.amount.with_shape(2.0)) if isinstance(family.amount, ShapedFamily) else family


def hurdle_observations(name):
    rng, scores = np.random.default_rng(4), []
    for count, sd, correlation in zip((SUBJECTS, SUBJECTS * VISITS), (0.9, 0.6), np.diag(CORRELATION), strict=True):
        pairs = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count, method="cholesky")
        scores.append(sd * pairs.repeat(SUBJECTS * VISITS // count, axis=0))
    presence, amount = 0.3 + np.stack(scores, axis=-1).transpose(1, 0, 2) @ POPULATION.at(GRID).T
    y = hurdle(name).sample(presence, amount, np.array(0.5), rng).round(4)
    y[::3, 4:9] = np.nan
    return y


def hurdle_problems(name, y, sampling):
    """Both parts have the same known population."""
    family, design, problems = hurdle(name), Design.plain(np.ones((len(y), 1)), ("Intercept",)), []
    for seed, part in enumerate(PARTS):
        curves = fb.Curves.from_matrix(family.values(part, y), np.arange(len(y)) // VISITS, grid=GRID)
        problems.append(ScoreProblem(Model(curves, design, family.family(part), POPULATION), 1.0, sampling, seed))
    return problems


def summarize_scores(scores):
    """Of (draws, visits, 4) scores: the presence's subject and visit score, and then the amount's."""
    standard = (scores - scores.mean(axis=0)) / scores.std(axis=0)
    between = np.mean(standard[:, :, :2] * standard[:, :, 2:], axis=0)
    return {"mean": scores.mean(axis=0), "sd": scores.std(axis=0), "between": between}


def stans_hurdle(name, y, engine, draws):
    presence, amount = hurdle_problems(name, y, fb.Sampling(draws, 500, 2))
    scores = sample_plain_hurdle(engine, presence.model, amount, CORRELATION, 2)
    return {"y": y, **summarize_scores(scores.reshape(-1, *scores.shape[2:]))}
