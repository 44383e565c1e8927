"""FRIM: credible intervals for each subject's and each visit's curve in multilevel functional data."""

from importlib import import_module
from typing import TYPE_CHECKING

from frim_bridge._version import __version__ as __version__
from frim_bridge.errors import DataError as DataError
from frim_bridge.errors import EngineError as EngineError
from frim_bridge.errors import FrimError as FrimError
from frim_bridge.errors import FrimWarning as FrimWarning

if TYPE_CHECKING:
    from frim_bridge.data.curves import Curves as Curves

# Public names load on first use, which keeps `import frim_bridge` instant.
_HOMES = {
    "Bins": "local.bins",
    "Curves": "data.curves",
    "Engines": "runtimes.engines",
    "Fit": "results.fit",
    "Sampling": "scores.problem",
    "compare_engines": "validation.parity",
    "coverage_study": "validation.study",
    "cross_validate": "validation.cross_validation",
    "frim": "pipeline",
    "load": "results.fit",
    "mfpca_face": "decompose.mfpca",
    "read_curves": "data.readers",
    "simulate": "data.simulation",
}

__all__ = ["DataError", "EngineError", "FrimError", "FrimWarning", "nhanes"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> object:
    if name == "nhanes":
        return import_module("frim_bridge.data.nhanes")
    if name in _HOMES:
        return getattr(import_module(f"frim_bridge.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'frim_bridge' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
