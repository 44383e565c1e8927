"""Conda environments that hold the reference engines: the one that we run in, and the one that `frim setup` makes."""

import os
import shutil
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from frim_bridge.system.files import cache_folder

TOOLS = ("micromamba", "mamba", "conda")
#: R runs in a process of its own, under this environment's Python and rpy2. environment.yml says why each pin is there.
_R = ("python=3.12", "r-base=4.3", "rpy2", "numpy>=2")
PACKAGES = {"lme4": (*_R, "r-lme4"), "refund": (*_R, "r-refund>=0.1_36"), "cmdstan": ("cmdstan=2.39",)}
#: The file that marks an environment whose installation has begun and not ended.
UNFINISHED = "frim-unfinished"
#: Runs its arguments as `conda activate` would, which needs no conda tool.
ACTIVATE = 'for script in "$CONDA_PREFIX"/etc/conda/activate.d/*.sh; do . "$script"; done >/dev/null 2>&1; exec "$@"'


def find_tool() -> str | None:
    """The first of micromamba, mamba and conda that is on the PATH."""
    return next(filter(None, map(shutil.which, TOOLS)), None)


def cache_prefix() -> Path:
    """Where `frim setup` puts the engines."""
    return (cache_folder() / "engines").absolute()


def unfinished_mark() -> Path:
    return cache_prefix().with_name(UNFINISHED)


def is_environment(prefix: Path) -> bool:
    return (prefix / "conda-meta").is_dir()


def running() -> Path | None:
    """The conda environment of this Python, whether or not it is activated."""
    return Path(sys.prefix) if is_environment(Path(sys.prefix)) else None


def cached() -> Path | None:
    """The environment that `frim setup` has made."""
    return cache_prefix() if is_environment(cache_prefix()) and not unfinished_mark().exists() else None


def search_path(prefix: Path) -> str:
    """The folders that activation puts on the PATH."""
    folders = (
        ("", "Library/mingw-w64/bin", "Library/usr/bin", "Library/bin", "Scripts") if os.name == "nt" else ("bin",)
    )
    return os.pathsep.join(str(prefix / folder) for folder in folders)


def program(prefix: Path | None, name: str) -> str | None:
    return None if prefix is None else shutil.which(name, path=search_path(prefix))


def variables(prefix: Path) -> dict[str, str]:
    """Those by which a process finds the programs of this environment."""
    return {"CONDA_PREFIX": str(prefix), "PATH": os.pathsep.join([search_path(prefix), os.environ.get("PATH", "")])}


def activated(command: Sequence[str]) -> list[str]:
    """`command`, after the scripts that name the environment's compiler. It needs that environment's `variables`."""
    bash = None if os.name == "nt" else shutil.which("bash") or shutil.which("bash", path=os.defpath)
    return [bash, "-c", ACTIVATE, "bash", *command] if bash else list(command)


def install_command(tool: str, engines: Iterable[str]) -> list[str]:
    """The command that makes the cached environment with these `engines`, or adds them to it."""
    packages = dict.fromkeys(package for engine in engines for package in PACKAGES[engine])
    verb = "install" if is_environment(cache_prefix()) else "create"
    channel = ["--override-channels", "--channel", "conda-forge"]
    return [tool, verb, "--yes", "--quiet", "--prefix", str(cache_prefix()), *channel, *packages]
