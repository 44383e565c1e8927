"""What one set of engines answers at each stage, in a form that can be compared and kept as a baseline."""

import json
import time
import zipfile
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.curves.block import Block, spans, take_subjects
from frim_bridge.engines.selection import STAGES
from frim_bridge.errors import DataError
from frim_bridge.linalg.evidence import score_layout
from frim_bridge.output.diagnostics import import_arviz
from frim_bridge.pipeline import decompose_bins, fit_bins, score_problem
from frim_bridge.plan import Plan
from frim_bridge.record import new_streams
from frim_bridge.stages.decompose.result import Decomposition
from frim_bridge.stages.local.result import LocalFits
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem
from frim_bridge.stages.scores.stage import sample_scores
from frim_bridge.system.files import atomic_path
from frim_bridge.system.parallel import one_blas_thread

STATISTICS = ("means", "SDs", "2.5% quantiles", "97.5% quantiles")
COMPARED_SCORES = 200
BASELINE_VERSION = 1


@dataclass(frozen=True, eq=False)
class Answers:
    """posterior: (2, `STATISTICS`, parameters), the estimates and their Monte Carlo errors."""

    local: LocalFits
    decomposition: Decomposition
    posterior: FloatArray
    seconds: dict[str, float]
    provenance: dict[str, Any]


def answer(plan: Plan, inputs: Answers | None = None) -> Answers:
    """Run the paper's three steps. With `inputs`, each starts from their answer to the step before."""
    clock = [time.perf_counter()]
    local = fit_bins(plan)
    clock.append(time.perf_counter())
    decomposition = decompose_bins(plan, inputs.local if inputs else local)
    clock.append(time.perf_counter())
    problem = score_problem(plan, inputs.decomposition if inputs else decomposition)
    # Two runs that shared their random numbers would agree better than their Monte Carlo errors say.
    problem = replace(problem, seed=problem.seed + (inputs is not None))
    with one_blas_thread():
        posterior = sample_scores(problem, plan.engines.scores, plan.n_jobs)
    clock.append(time.perf_counter())
    seconds = dict(zip(STAGES, np.diff(clock).tolist(), strict=True))
    provenance = plan.provenance() | {"notes": [*local.notes, *decomposition.notes, *posterior.notes]}
    return Answers(local, decomposition, summarize_posterior(problem, posterior), seconds, provenance)


def chosen_draws(problem: ScoreProblem, posterior: Posterior, how_many: int) -> FloatArray:
    """(parameters, chains, draws) of every log SD, and of a fixed choice of `how_many` scores."""
    count, scales = problem.model.curves.n_subjects, posterior.scales
    subjects = np.unique(np.linspace(0, count - 1, 20).astype(int))
    stored = (
        None if posterior.scores is None else posterior.scores[:, spans(score_layout(problem.model).offsets, subjects)]
    )
    streams = new_streams(problem.seed, len(subjects))
    scores = Block(take_subjects(problem.model, subjects), scales.pooled(), stored, streams, None).draws
    chosen = np.unique(np.linspace(0, len(scores) - 1, how_many).astype(int))
    return np.concatenate([np.moveaxis(scales.flat(), 2, 0), scores[chosen].reshape(-1, *scales.shape)])


def summarize_posterior(problem: ScoreProblem, posterior: Posterior) -> FloatArray:
    """`Answers.posterior`."""
    draws = chosen_draws(problem, posterior, COMPARED_SCORES)
    arviz, summary = import_arviz(), np.empty((2, len(STATISTICS), len(draws)))
    for column, x in enumerate(draws):
        summary[0, :, column] = x.mean(), x.std(ddof=1), *np.quantile(x, [0.025, 0.975])
        of_mean, of_square = (np.squeeze(arviz.mcse(part, method="mean")) for part in (x, (x - x.mean()) ** 2))
        summary[1, :2, column] = of_mean, of_square / (2 * x.std())
        # A tail's own error estimate is noisy, so it may not fall below that of independent normal draws.
        tails = [np.squeeze(arviz.mcse(x, method="quantile", prob=prob)) for prob in (0.025, 0.975)]
        summary[1, 2:, column] = np.maximum(tails, 2.67 * x.std() / np.sqrt(x.size))
    return summary


def save_answers(answers: Answers, path: Path) -> None:
    """An .npz file of plain arrays."""
    arrays: dict[str, Any] = {"posterior": answers.posterior}
    for stage in ("local", "decomposition"):
        arrays |= {
            f"{stage}.{name}": value for name, value in asdict(getattr(answers, stage)).items() if name != "notes"
        }
    about = {"version": BASELINE_VERSION, "seconds": answers.seconds, "provenance": answers.provenance}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, about=json.dumps(about), **arrays)


def load_answers(path: Path) -> Answers:
    try:
        with np.load(path, allow_pickle=False) as file:
            about = json.loads(str(file["about"]))
            if about["version"] > BASELINE_VERSION:
                raise ValueError("a newer release wrote it")
            stages: list[Any] = [
                kind(**{field.name: file[key] for field in fields(kind) if (key := f"{stage}.{field.name}") in file})
                for stage, kind in (("local", LocalFits), ("decomposition", Decomposition))
            ]
            return Answers(stages[0], stages[1], file["posterior"], about["seconds"], about["provenance"])
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot read the baseline {path}: {error}. Record one with record= or --record.") from None
