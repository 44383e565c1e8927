"""The Stan engines: data for the programs in stan/, and their draws as a `Posterior`.

The normal approximation only sets the coordinates in which Stan samples. The density is the model's own.
"""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.engines import stan
from frim_bridge.errors import EngineError
from frim_bridge.linalg.evidence import score_layout
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.families import Family
from frim_bridge.model.population import Model
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.scores.approximation import approximate
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem

#: In coordinates that are nearly standard normal only the step size is learnt, and elsewhere a metric too.
WARMUP = {True: 100, False: 200}
#: What is kept of each program's draws beside the log SDs, and whether its coordinates are nearly standard normal.
PROGRAMS = {
    "gaussian": ((), True),
    "generalized": (("z",), True),
    "plain": (("scores",), False),
    "nested": (("scores",), False),
    "hurdle": (("scores",), False),
    "remainder": (("total",), False),
}


def sample(engine: str, problem: ScoreProblem, n_jobs: int) -> Posterior:
    """Run stan/gaussian.stan or stan/generalized.stan under `engine`."""
    _family_code(problem.model.family)  # Refuses before the long work.
    marginal, start = approximate(problem)
    mode = marginal.mode(start)
    data = shared_data(problem) | {"mode": mode - np.log(problem.unit), "axes": marginal.axes(mode)}
    if problem.model.has_normal_scores:
        run = run_program(engine, "gaussian", data | _statistics(marginal.quadratic, problem.unit), problem, n_jobs)
        return Posterior(scales_of(run, problem), None, run.notes)

    normal, layout = Normal(marginal.quadratic, mode), marginal.quadratic.layout
    variances = np.einsum("vkk->k", normal.covariance()) / len(layout.subject)
    following = np.clip(variances * normal.prior, 0, 1)
    data |= observations(problem.model, 1.0) | _coordinates(normal) | {"following": following}
    run = run_program(engine, "generalized", data, problem, n_jobs)
    log_sd, standard = run.draws["log_sd"], run.draws["z"].reshape(-1, layout.size)
    scores = np.empty(standard.shape, dtype=np.float32)
    for draw, stretch in enumerate(np.exp(following * (log_sd.reshape(len(scores), -1) - mode))):
        scores[draw] = normal.scores(standard[draw]) * stretch[layout.component]
    return Posterior(scales_of(run, problem), scores, run.notes)


def run_program(engine: str, program: str, data: stan.Data, problem: ScoreProblem, n_jobs: int) -> stan.StanDraws:
    sampling = problem.sampling
    keep, tuned = PROGRAMS[program]
    seed = int(problem.generator().integers(1, 2**31 - 1))
    settings = stan.SamplerSettings(sampling.chains, sampling.warmup_or(WARMUP[tuned]), sampling.per_chain, seed, tuned)
    return stan.sample(engine, program, data, ("log_sd", *keep), settings, n_jobs)


def scales_of(run: stan.StanDraws, problem: ScoreProblem) -> LogScales:
    """The programs sample one flat vector, in the priors' unit."""
    return LogScales.from_flat(run.draws["log_sd"] + np.log(problem.unit), problem.model.family.parameters)


def _family_code(family: Family) -> int:
    if family.stan_code is None:
        raise EngineError(f'The Stan programs have no likelihood for family="{family.name}".')
    return family.stan_code


def shared_data(problem: ScoreProblem) -> stan.Data:
    first, second = score_layout(problem.model).components
    return {"K1": first, "K2": second, "half_normal": int(problem.sampling.prior == "half-normal")}


def _statistics(quadratic: Quadratic, unit: float) -> stan.Data:
    return {
        "has_noise": len(quadratic.parameters),
        "subjects": len(quadratic.weight),
        "visits": len(quadratic.pattern),
        "patterns": len(quadratic.gram),
        "starts": quadratic.layout.starts,
        "pattern": quadratic.pattern + 1,
        "gram": quadratic.gram,
        "linear": quadratic.linear / unit,
        "weight": quadratic.weight,
        "squares": quadratic.squares / unit**2,
        "observations": float(quadratic.observations),
    }


def outcome(model: Model, unit: float) -> stan.Data:
    """The data of stan/outcome.stan."""
    family, seen, trials = model.family, ~np.isnan(model.curves.values), model.design.known.trials
    y, fixed = model.curves.values[seen], model.fixed_part()[seen]
    return {
        "family": _family_code(family),
        "shape": family.shape or 1.0,
        "N": len(y),
        "fixed": (fixed - y) / unit if family.link.is_identity else fixed,
        "y": y,
        "count": y.astype(int) if family.is_discrete else np.zeros(len(y), dtype=int),
        "trials": np.ones(len(y), dtype=int) if trials is None else trials[seen].astype(int),
    }


def observations(model: Model, unit: float) -> stan.Data:
    curves, functions = model.curves, model.functions()
    seen, shared = ~np.isnan(curves.values), functions.ndim == 2
    visit, column = np.nonzero(seen)
    functions = functions if shared else functions[seen]
    return outcome(model, unit) | {
        "subjects": curves.n_subjects,
        "visits": curves.n_visits,
        "points": len(functions),
        "subject": curves.subject + 1,
        "visit": visit + 1,
        "point": (column if shared else np.arange(len(visit))) + 1,
        "eigenfunctions": functions,
    }


def _coordinates(normal: Normal) -> stan.Data:
    """The affine map from z to the scores, block by block."""
    visits, subjects, pattern = normal.factor[:3]
    layout, split = normal.quadratic.layout, subjects.shape[1]

    def inverse(blocks: FloatArray) -> FloatArray:
        diagonal = np.einsum("nkk->nk", blocks)
        return np.asarray(np.linalg.inv(np.tril(blocks, -1) + np.eye(blocks.shape[1]) / diagonal[:, None]))

    of_visits, mean = inverse(visits[pattern, split:, split:]), normal.mean()
    return {
        "subject_mean": mean[layout.starts[:-1], :split],
        "visit_mean": mean[:, split:],
        "subject_map": inverse(subjects),
        "visit_map": np.concatenate([-of_visits @ visits[pattern, split:, :split], of_visits], axis=2),
        "starts": layout.starts,
    }
