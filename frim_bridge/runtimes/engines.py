"""Which engine runs each stage."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, cast, get_args

from frim_bridge.choices import EngineChoice
from frim_bridge.errors import EngineError, require_choice

logger = logging.getLogger("frim_bridge")

#: Each stage's engines in the order that "auto" tries them. The first is the reference.
LocalEngine = Literal["lme4", "native"]
DecompositionEngine = Literal["refund", "native"]
ScoresEngine = Literal["cmdstan", "stanli", "native"]
STAGES: dict[str, tuple[str, ...]] = {
    "local": get_args(LocalEngine),
    "decomposition": get_args(DecompositionEngine),
    "scores": get_args(ScoresEngine),
}


@dataclass(frozen=True)
class Engines:
    """An engine for each stage.

    Each may also be "reference", for the first of those listed, or "auto", for the first that works here.

    Parameters
    ----------
    local : {"lme4", "native"}, default "auto"
        Fits each bin's GLMM.
    decomposition : {"refund", "native"}, default "auto"
        Smooths the coefficients and runs the MFPCA.
    scores : {"cmdstan", "stanli", "native"}, default "auto"
        Samples the scores and their variances.

    Examples
    --------
    >>> print(fb.Engines(local="lme4", scores="native"))
    local=lme4, decomposition=auto, scores=native
    """

    local: LocalEngine | EngineChoice = "auto"
    decomposition: DecompositionEngine | EngineChoice = "auto"
    scores: ScoresEngine | EngineChoice = "auto"

    def __post_init__(self) -> None:
        for stage, names in STAGES.items():
            require_choice(stage, getattr(self, stage), ("auto", "reference", *names))

    def __str__(self) -> str:
        return ", ".join(f"{stage}={getattr(self, stage)}" for stage in STAGES)


def engines_named(names: Iterable[str]) -> Engines:
    """`Engines` from a name for each stage in turn, which it checks."""
    return Engines(*cast(Iterable[EngineChoice], names))


def why_missing(tool: str) -> str | None:
    """None if `tool` (an engine, or the R package mgcv) works here; else why not, and the command to mend it."""
    if tool == "native":
        return None
    if tool in ("cmdstan", "stanli"):
        from frim_bridge.runtimes import stan

        return stan.why_missing(tool)
    from frim_bridge.runtimes import r

    return r.why_missing(tool)


def versions(tool: str) -> dict[str, str]:
    """The versions of the software behind a working engine, beyond the package's own dependencies."""
    if tool == "native":
        return {}
    if tool in ("cmdstan", "stanli"):
        from frim_bridge.runtimes import stan

        return stan.versions(tool)
    from frim_bridge.runtimes import r

    return r.versions(tool)


def why_unable(name: str, levels: int, beyond_lme4: str | None) -> str | None:
    """None if the engine can fit a model with so many nested `levels`. `beyond_lme4` names a family that lme4 lacks."""
    if name == "lme4" and beyond_lme4:
        return (
            f"lme4 has no {beyond_lme4} family. Fit the bins natively, with "
            'engine=fb.Engines("native", "reference", "reference") (--engine native,refund,cmdstan), or '
            'engine="native".'
        )
    if name in ("cmdstan", "stanli") and levels > 2:
        return (
            f"The {name!r} engine samples two levels, and this model has {levels}. Sample natively, with "
            'engine=fb.Engines("reference", "reference", "native") (--engine lme4,refund,native), or engine="native".'
        )
    return None


def resolve_stage(stage: str, engine: str, levels: int = 2, beyond_lme4: str | None = None) -> str:
    """The engine that will run `stage`. One that was asked for by name is never swapped."""
    names = STAGES[stage]
    require_choice("engine", engine, ("auto", "reference", *names))
    if engine == "auto":
        return next(name for name in names if not (why_unable(name, levels, beyond_lme4) or why_missing(name)))
    name = names[0] if engine == "reference" else engine
    if reason := why_unable(name, levels, beyond_lme4):
        raise EngineError(reason)
    if reason := why_missing(name):
        raise EngineError(f"The {name!r} engine is not available. {reason}")
    return name


def resolve(engine: EngineChoice | Engines, levels: int = 2, beyond_lme4: str | None = None) -> Engines:
    """Turn "auto", "reference", "native" or a mixture into the names of engines that work here, for this model."""
    if not isinstance(engine, Engines):
        require_choice("engine", engine, EngineChoice)
        engine = Engines(engine, engine, engine)
    chosen = engines_named(resolve_stage(stage, getattr(engine, stage), levels, beyond_lme4) for stage in STAGES)
    logger.info("Engines: %s", chosen)
    return chosen
