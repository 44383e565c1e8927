"""Smoothing by mgcv and MFPCA by refund."""

from dataclasses import replace

from frim_bridge.arrays import FloatArray
from frim_bridge.engines import r
from frim_bridge.errors import EngineError
from frim_bridge.stages.decompose import native
from frim_bridge.stages.decompose.result import LEVELS, Mfpca, MfpcaProblem


def smooth(x: FloatArray, y: FloatArray, rank: int, at: FloatArray) -> tuple[FloatArray, tuple[str, ...]]:
    """mgcv's thin plate smooth of `y` at `at`, and R's warnings."""
    answer, messages = r.call("mgcv", "decompose.R", "smooth", "mgcv::gam", x=x, y=y, rank=rank, at=at)
    return answer["fitted"], messages


def mfpca(problem: MfpcaProblem) -> Mfpca:
    """Call `refund::mfpca.face`."""
    try:
        answer, messages = r.call(
            "refund",
            "decompose.R",
            "mfpca",
            "refund::mfpca.face",
            Y=problem.Y,
            id=problem.subject + 1,
            visit=problem.visit + 1,
            pve=problem.pve[0],
            pve2=problem.pve[1],
            npc=problem.npc[0],
            npc2=problem.npc[1],
            **{name: getattr(problem, name) for name in ("twoway", "weight", "argvals", "p", "m", "knots")},
        )
    except EngineError:
        # refund fails obscurely when a level has no variance. Find out whether that is the cause.
        diagnosis = native.mfpca(problem)
        if all(diagnosis.npc.values()):
            raise
        return replace(diagnosis, notes=("refund cannot decompose such data, so the native MFPCA did",))
    return Mfpca(
        answer["Yhat"],
        answer["Yhat.subject"],
        problem.Y,
        answer["mu"],
        answer["eta"],
        scores={level: answer[f"scores.{level}"] for level in LEVELS},
        efunctions={level: answer[f"efunctions.{level}"] for level in LEVELS},
        evalues={level: answer[f"evalues.{level}"] for level in LEVELS},
        pve={level: float(answer[f"pve.{level}"][0]) for level in LEVELS},
        sigma2=float(answer["sigma2"][0]),
        notes=messages,
    )
