"""Find R, and learn from it how a process that embeds it must be started.

The user's start-up files are run once, in an Rscript of their own, for the library paths that they set. The R that
computes sees nothing else of them, and nothing of a saved workspace.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from frim_bridge.engines import conda
from frim_bridge.engines.programs import program_path
from frim_bridge.errors import EngineError, last_words

logger = logging.getLogger("frim_bridge")

#: Where the system's loader looks for shared libraries.
LOADER_PATH = "DYLD_FALLBACK_LIBRARY_PATH" if sys.platform == "darwin" else "LD_LIBRARY_PATH"
#: A start-up file that takes longer is taken to be waiting for something.
STARTUP_SECONDS = 60


@dataclass(frozen=True)
class Settings:
    """What an R says of itself, once the user's start-up files have run. `own_library` is among the `libraries`."""

    version: tuple[int, ...]
    home: str
    loader_path: str
    own_library: str
    libraries: tuple[str, ...]


@dataclass(frozen=True)
class Installation:
    """An R, and the `python` whose rpy2 embeds it. `prefix` is the conda environment of both, if they have one."""

    rscript: str
    python: str
    prefix: Path | None = None

    @property
    def is_cached(self) -> bool:
        return self.python != sys.executable

    @cached_property
    def settings(self) -> Settings:
        try:
            return self._ask()
        except EngineError as error:
            found = self._ask("--no-init-file")
            logger.warning("Your .Rprofile fails in Rscript, so any library paths that it sets are not used. %s", error)
            return found

    def _variables(self) -> dict[str, str]:
        if self.prefix is None:
            return dict(os.environ)
        # These would lead to another R, or to another Python's packages.
        foreign = ("R_HOME", "PYTHONPATH", "PYTHONHOME") if self.is_cached else ()
        return {name: value for name, value in os.environ.items() if name not in foreign} | conda.variables(self.prefix)

    def _ask(self, *options: str) -> Settings:
        """The answer comes in a file, since start-up files may print anything."""
        with tempfile.TemporaryDirectory(prefix="frim-r-") as folder:
            answer = Path(folder) / "settings"
            try:
                done = subprocess.run(
                    [self.rscript, *options, str(program_path("r", "settings.R")), str(answer), LOADER_PATH],
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    env=self._variables() | {"TMPDIR": folder},
                    timeout=STARTUP_SECONDS,
                )
            except (OSError, subprocess.TimeoutExpired) as error:
                raise EngineError(f"{self.rscript} does not run: {error}") from None
            if not answer.exists():
                raise EngineError(f"{self.rscript} does not start: {last_words(done.stderr)}")
            version, home, loader_path, own_library, *libraries = os.fsdecode(answer.read_bytes()).splitlines()
        return Settings(tuple(map(int, version.split("."))), home, loader_path, own_library, tuple(libraries))

    def worker_variables(self) -> dict[str, str]:
        """The environment of a process that embeds this R."""
        settings, variables = self.settings, self._variables()
        # The user's own packages were built for another R than the cached one, so there they come second.
        libraries = (settings.own_library,) * self.is_cached + settings.libraries
        variables.pop("R_DEFAULT_PACKAGES", None)
        return variables | {
            "R_HOME": settings.home,
            "R_LIBS": os.pathsep.join(libraries),
            LOADER_PATH: os.pathsep.join(filter(None, [str(Path(settings.home) / "lib"), settings.loader_path])),
            # rpy2 starts Rscripts of its own, and reads what they print.
            **dict.fromkeys(("R_PROFILE", "R_PROFILE_USER", "R_ENVIRON_USER"), os.devnull),
            **dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1"),
        }


def users_own() -> Installation | None:
    """The R under R_HOME, or else that of this Python's conda environment, or else the one on the PATH."""
    home = os.environ.get("R_HOME")
    if not home and (rscript := conda.program(conda.running(), "Rscript")):
        return Installation(rscript, sys.executable, conda.running())
    rscript = shutil.which("Rscript", path=str(Path(home) / "bin") if home else None)
    return Installation(rscript, sys.executable) if rscript else None


def installations() -> list[Installation]:
    """In the order in which they are tried. The cached R comes before one that merely is on the PATH."""
    own, prefix = users_own(), conda.cached()
    rscript, python = conda.program(prefix, "Rscript"), conda.program(prefix, "python")
    cached = Installation(rscript, python, prefix) if rscript and python else None
    is_chosen = own is not None and (own.prefix is not None or bool(os.environ.get("R_HOME")))
    return list(filter(None, (own, cached) if is_chosen else (cached, own)))
