"""One bin's GLMM by lme4."""

import numpy as np

from frim_bridge.engines import r
from frim_bridge.errors import EngineError
from frim_bridge.stages.local.result import BinFit, BinProblem


def fit_bin(problem: BinProblem) -> BinFit:
    """Fit with `fit_bin` of r/local.R, which gets numbers and integer codes only."""
    family, random = problem.family, problem.random
    if family.lme4_family is None:
        raise EngineError(f'lme4 cannot fit family="{family.name}". Use engine="native".')
    answer, messages = r.call(
        "lme4",
        "local.R",
        "fit_bin",
        f"lme4 in the {problem.label}",
        family=family.lme4_family,
        link=family.link.name,
        X=problem.matrix,
        Z=random.multipliers,
        term=random.term + 1,
        groups=random.groups[:, random.level] + 1,
        count=problem.count,
        total=problem.total,
        within=problem.within,
        known=problem.offset + np.zeros_like(problem.total),
        shape=family.shape or 1.0,
    )
    noise_sd, converged = float(answer["sigma"][0]), bool(answer["converged"][0])
    return BinFit(answer["coefficients"], answer["effects"], answer["covariance"], noise_sd, converged, messages)
