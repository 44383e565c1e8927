"""Find CmdStan and its toolchain, and compile programs into the cache."""

import hashlib
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata, util
from pathlib import Path

import psutil
from filelock import FileLock

from frim_bridge.engines import conda
from frim_bridge.engines.trials import Trial
from frim_bridge.system.files import cache_folder
from frim_bridge.system.parallel import checkpoint

logger = logging.getLogger("frim_bridge")

CMDSTANPY, OLDER_CMDSTANPY = "cmdstanpy>=1.3", "cmdstanpy>=1.3,<2"
REMEDY = (
    "CmdStan needs make and a C++ compiler. Run `frim setup` with micromamba, mamba or conda on the PATH, or install "
    "them (Debian: `sudo apt-get install build-essential`; Windows: Rtools)."
)
#: The file that marks a failed build.
UNBUILT = "frim-build-failed"
#: Those of its compilers, by its version, and that of make.
RTOOLS_FOLDERS = ("x86_64-w64-mingw32.static.posix", "mingw64", "usr")
COMPILERS = ("g++", "clang++", "c++")
#: cmdstanpy takes its settings from the environment, so it compiles in a process whose environment we choose.
COMPILE = """
import sys, cmdstanpy
cmdstanpy.disable_logging()
try:
    cmdstanpy.compile_stan_file(sys.argv[1])
except ValueError as error:
    sys.exit(str(error))
"""


@dataclass(frozen=True)
class CmdStan:
    """An installation's `folder`."""

    folder: Path

    @property
    def prefix(self) -> Path | None:
        """The conda environment that it is part of, which also has its compiler."""
        return next((parent for parent in self.folder.parents[:3] if conda.is_environment(parent)), None)

    @property
    def version(self) -> tuple[int, ...]:
        """Empty if it cannot be told."""
        makefile = self.folder / "makefile"
        found = makefile.exists() and re.search(r"CMDSTAN_VERSION := (\d+)\.(\d+)", makefile.read_text())
        return tuple(map(int, found.groups())) if found else ()

    @property
    def is_unbuilt(self) -> bool:
        """Whether `frim setup` failed to build it, and it still lacks the tool that a build makes last."""
        return (self.folder / UNBUILT).exists() and not any((self.folder / "bin").glob("diagnose*"))

    def variables(self) -> dict[str, str]:
        """The environment of a build. Rtools leaves itself off the PATH, and names its folder as in RTOOLS44_HOME."""
        variables = os.environ | {"CMDSTAN": str(self.folder)} | (conda.variables(self.prefix) if self.prefix else {})
        homes = sorted((name for name in os.environ if re.fullmatch(r"RTOOLS\d+_HOME", name)), reverse=True)
        rtools = [str(Path(os.environ[name], tools, "bin")) for name in homes[:1] for tools in RTOOLS_FOLDERS]
        return variables | {"PATH": os.pathsep.join([variables.get("PATH", ""), *rtools])}

    def missing_tool(self) -> str | None:
        """Looked for each time, since the programs that were compiled earlier say nothing about the next one."""
        variables, settings = self.variables(), self.folder / "make/local"

        def has(*names: str) -> bool:
            return any(shutil.which(name, path=variables["PATH"]) for name in names)

        if not has(variables.get("MAKE", "make"), "mingw32-make"):
            return "make"
        # A compiler that is named by activation or in CmdStan's settings is left to the build to find.
        named = self.prefix or (settings.exists() and re.search(r"^\s*CXX\s*[:?]?=", settings.read_text(), re.M))
        return None if named or has(*variables.get("CXX", "").split()[:1] or COMPILERS) else "C++ compiler"


def find() -> CmdStan | None:
    """That which CMDSTAN names; or else that of this Python's conda environment, of the cache, or of cmdstanpy."""
    if named := os.environ.get("CMDSTAN"):
        folders = [Path(named).absolute()]
    else:
        prefixes = filter(None, (conda.running(), conda.cached()))
        folders = [prefix / ("Library" * (os.name == "nt")) / "bin/cmdstan" for prefix in prefixes]
        folders += sorted((Path.home() / ".cmdstan").glob("cmdstan-*"), key=lambda own: CmdStan(own).version)[::-1]
    return next((CmdStan(folder) for folder in folders if any(folder.glob("bin/stanc*"))), None)


def needs_older_cmdstanpy() -> bool:
    """Whether the CmdStan here is one that the installed cmdstanpy would compile with, and then refuse to run."""
    if util.find_spec("cmdstanpy") is None or int(metadata.version("cmdstanpy").split(".")[0]) < 2:
        return False
    return (found := find()) is not None and () < found.version < (2, 37)


def obstacle() -> Trial | None:
    """What shows, without a build, that CmdStan cannot run."""
    if util.find_spec("cmdstanpy") is None:
        return Trial.absent("cmdstanpy is not installed. Run `frim setup`.")
    if (found := find()) is None:
        if named := os.environ.get("CMDSTAN"):
            return Trial(f"CMDSTAN names {named}, which has no CmdStan. Set it to the right folder, or unset it.")
        return Trial.absent("CmdStan was not found. Run `frim setup`, or set CMDSTAN to its folder.")
    if needs_older_cmdstanpy():
        return Trial(
            f"cmdstanpy 2 cannot run CmdStan {versions()['cmdstan']}. "
            f"Run `pip install '{OLDER_CMDSTANPY}'`, or install CmdStan 2.37 or later."
        )
    if tool := found.missing_tool():
        return Trial(f"There is no {tool}. {REMEDY}")
    return Trial("CmdStan's build did not finish. Run `frim setup`.") if found.is_unbuilt else None


def versions() -> dict[str, str]:
    version = ".".join(map(str, found.version)) if (found := find()) else ""
    return {"cmdstan": version or "unknown", "cmdstanpy": metadata.version("cmdstanpy")}


def executable(name: str, text: str) -> Path:
    """That of the program `text`, in the cache. The first caller builds it while the others wait."""
    if (found := find()) is None:
        raise ValueError("CmdStan was not found.")
    key = hashlib.sha256(f"{text}{found.folder}{found.version}".encode()).hexdigest()
    folder, suffix = cache_folder().absolute() / "stan", ".exe" * (os.name == "nt")
    target = folder / f"{name}-{key[:16]}{suffix}"
    if target.exists():
        return target
    folder.mkdir(parents=True, exist_ok=True)
    # One lock for all programs: their builds share object files in CmdStan's own folder.
    with FileLock(folder / "build.lock"):
        if not target.exists():
            logger.warning("Compiling %s.stan with CmdStan, once. This can take a minute or two.", name)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                path = Path(scratch) / f"{name}.stan"
                path.write_text(text)
                _compile(found, path)
                path.with_suffix(suffix).replace(target)
    return target


def _compile(found: CmdStan, path: Path) -> None:
    command, log = [sys.executable, "-P", "-c", COMPILE, str(path)], path.with_suffix(".log")
    with log.open("wb") as output:
        build = psutil.Popen(
            conda.activated(command) if found.prefix else command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=found.variables(),
        )
    try:
        while not psutil.wait_procs([build], timeout=0.2)[0]:
            checkpoint()
    except BaseException:
        with suppress(psutil.Error):
            for process in [build, *build.children(recursive=True)]:
                process.kill()
        raise
    if build.returncode:
        raise ValueError(log.read_text(errors="replace"))
