"""Try each engine on a tiny problem."""

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from frim_bridge.datasets.simulation import simulate
from frim_bridge.engines.selection import STAGES, engines_named, versions, why_missing
from frim_bridge.errors import FrimError, FrimWarning
from frim_bridge.pipeline import frim
from frim_bridge.stages.local.bins import Bins
from frim_bridge.stages.scores.problem import Sampling


@dataclass(frozen=True)
class Finding:
    """`detail` has the versions of an engine that works, and otherwise the reason and the remedy."""

    engine: str
    works: bool
    detail: str


def examine() -> Iterator[Finding]:
    """The native engines, then each other one in its own stage."""
    yield _try("native", {})
    for stage, names in STAGES.items():
        for name in names[:-1]:
            yield Finding(name, False, reason) if (reason := why_missing(name)) else _try(name, {stage: name})


def _try(name: str, engines: dict[str, str]) -> Finding:
    simulation, started = simulate(20, 3, 30, case=2, seed=1), time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FrimWarning)
            fit = frim(
                "y ~ 1",
                simulation.curves,
                bins=Bins(0.1, centers=15),
                components=(2, 2),
                method="paper",
                engine=engines_named(engines.get(stage, "native") for stage in STAGES),
                sampling=Sampling(100, chains=1),
                seed=1,
                n_jobs=1,
            )
    except FrimError as error:
        return Finding(name, False, f"{error} Reinstall it with `frim setup`.")
    if not np.corrcoef(fit.random_effects()["mean"], simulation.effects().ravel())[0, 1] > 0.5:
        return Finding(name, False, "It ran, but its answer is wrong. Reinstall it with `frim setup`.")
    software = [f"{tool} {version}" for tool, version in versions(name).items()]
    return Finding(name, True, ", ".join([*software, f"{time.perf_counter() - started:.1f} s"]))
