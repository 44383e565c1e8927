"""Run the Stan programs that state each kind of model as one would first write it.

They share no numerics with the other samplers, which are held to them. No fit runs them.
"""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.engines import stan
from frim_bridge.linalg.evidence import score_layout
from frim_bridge.model.population import Model
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem
from frim_bridge.stages.scores.stan import observations, outcome, run_program, scales_of, shared_data


def sample_plain(engine: str, problem: ScoreProblem, n_jobs: int) -> Posterior:
    """Run stan/plain.stan, or stan/nested.stan for slopes or further levels. Gaussian scores are kept too."""
    if problem.model.population.random_terms.are_the_papers:
        program, data = "plain", shared_data(problem) | observations(problem.model, problem.unit)
    else:
        program, data = "nested", _nested_data(problem)
    run = run_program(engine, program, data, problem, n_jobs)
    scores = problem.unit * run.draws["scores"].reshape(-1, run.draws["scores"].shape[-1])
    return Posterior(scales_of(run, problem), scores.astype(np.float32), run.notes)


def _nested_data(problem: ScoreProblem) -> stan.Data:
    model, layout, terms = problem.model, score_layout(problem.model), problem.model.population.random_terms
    seen = ~np.isnan(model.curves.values)
    rows, columns = np.nonzero(seen)
    return outcome(model, problem.unit) | {
        "half_normal": int(problem.sampling.prior == "half-normal"),
        "K": layout.index.shape[1],
        "columns": len(terms.component),
        "S": layout.size,
        "component": layout.component + 1,
        "score": layout.index[rows][:, terms.component].T + 1,
        "eigenfunctions": model.population.at(np.broadcast_to(model.curves.locations, seen.shape)[seen]),
        "multipliers": model.design.at_cells(rows, columns)[1][:, terms.effect],
    }


def sample_plain_remainder(engine: str, problem: ScoreProblem, n_jobs: int) -> tuple[LogScales, FloatArray]:
    """Run stan/remainder.stan on a shared grid. Give the SDs, and (chains, draws, visits, points) total effects."""
    model = problem.model
    assert model.curves.regular
    process, locations = model.process, model.curves.locations
    variances = process.variances_at(locations) * np.exp(model.log_scales)[:, None]
    data = shared_data(problem) | observations(model, problem.unit)
    data |= {"locations": locations, "ranges": process.ranges, "variances": variances}
    run = run_program(engine, "remainder", data, problem, n_jobs)
    totals = run.draws["total"].reshape(*run.draws["total"].shape[:2], *model.curves.values.shape)
    return scales_of(run, problem), problem.unit * totals


def sample_plain_hurdle(
    engine: str, presence: Model, amount: ScoreProblem, correlation: FloatArray, n_jobs: int
) -> FloatArray:
    """Run stan/hurdle.stan. Give the (chains, draws, visits, components) scores, the presence's first."""
    seen, counts = ~np.isnan(presence.curves.values), presence.population.components
    data = shared_data(amount) | observations(amount.model, amount.unit)
    data |= {
        "J1": counts[0],
        "J2": counts[1],
        "M": int(seen.sum()),
        "present": presence.curves.values[seen].astype(int),
    }
    data |= {"presence_visit": np.nonzero(seen)[0] + 1, "presence_fixed": presence.fixed_part()[seen]}
    data["presence_functions"] = np.broadcast_to(presence.functions(), (*seen.shape, sum(counts)))[seen]
    for first, second in zip(presence.population.random_terms, amount.model.population.random_terms, strict=True):
        cross = correlation[first.components, second.components]
        data[f"{first.level.name}_correlation"] = np.block(
            [[np.eye(first.size), cross], [cross.T, np.eye(second.size)]]
        )
    scores = run_program(engine, "hurdle", data, amount, n_jobs).draws["scores"]
    units = np.repeat([1, amount.unit], correlation.shape)
    return np.asarray(scores.reshape(*scores.shape[:2], len(seen), -1) * units)
