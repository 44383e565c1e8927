"""Run the programs in stan/ under CmdStan or stanli."""

import hashlib
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata, util
from pathlib import Path

import numpy as np
from filelock import FileLock

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.errors import EngineError
from frim_bridge.runtimes import cmdstan
from frim_bridge.runtimes.files import cache_folder
from frim_bridge.runtimes.parallel import report_progress, worker_count
from frim_bridge.runtimes.programs import program_path

logger = logging.getLogger("frim_bridge")

CMDSTANPY, OLDER_CMDSTANPY = "cmdstanpy>=1.3", "cmdstanpy>=1.3,<2"
#: The file that marks a failed build.
UNBUILT = "frim-build-failed"
#: Those of its compilers, by its version, and that of make.
RTOOLS_FOLDERS = ("x86_64-w64-mingw32.static.posix", "mingw64", "usr")
#: The values of a program's data block.
Data = dict[str, float | FloatArray | IntArray]


@dataclass(frozen=True)
class Settings:
    """`standardized` says that the posterior is nearly standard normal, so that NUTS need not learn a metric."""

    chains: int
    warmup: int
    draws: int
    seed: int
    standardized: bool


@dataclass(frozen=True, eq=False)
class Run:
    """Each variable's (chains, draws, size) `draws`, and sentences on the chains that had trouble."""

    draws: dict[str, FloatArray]
    notes: tuple[str, ...]


def why_missing(engine: str) -> str | None:
    """None if `engine` is installed; else the reason and the remedy."""
    if engine == "stanli":
        return None if util.find_spec("stanli") else "stanli is not installed. Run `pip install stanli`."
    if util.find_spec("cmdstanpy") is None:
        return "cmdstanpy is not installed. Run `frim setup`."
    cmdstan.silence()
    if cmdstan_folder() is None:
        return "CmdStan was not found. Run `frim setup`, or set CMDSTAN to its folder."
    if needs_older_cmdstanpy():
        return (
            f"cmdstanpy 2 cannot run CmdStan {versions(engine)['cmdstan']}. "
            f"Run `pip install '{OLDER_CMDSTANPY}'`, or install CmdStan 2.37 or later."
        )
    if not _find_make():
        return (
            "CmdStan needs make and a C++ compiler (Debian: `sudo apt-get install build-essential`; Windows: Rtools)."
        )
    return "CmdStan's build did not finish. Run `frim setup`." if is_unbuilt() else None


def is_unbuilt() -> bool:
    """Whether `frim setup` failed to build the CmdStan here, which still lacks the tool that a build makes last."""
    folder = cmdstan_folder()
    return folder is not None and (folder / UNBUILT).exists() and not any((folder / "bin").glob("diagnose*"))


def cmdstan_folder() -> Path | None:
    import cmdstanpy

    try:
        return Path(cmdstanpy.cmdstan_path())
    except ValueError:
        return None


def _find_make() -> bool:
    """Rtools leaves itself off the PATH, and names its folder in a variable such as RTOOLS44_HOME. It is then added."""

    def is_on(path: str | None) -> bool:
        return any(shutil.which(name, path=path) for name in (os.environ.get("MAKE", "make"), "mingw32-make"))

    if is_on(None):
        return True
    for name in sorted((name for name in os.environ if re.fullmatch(r"RTOOLS\d+_HOME", name)), reverse=True):
        folders = os.pathsep.join(str(Path(os.environ[name], tools, "bin")) for tools in RTOOLS_FOLDERS)
        if is_on(folders):
            os.environ["PATH"] = os.pathsep.join([folders, os.environ.get("PATH", "")])
            return True
    return False


def needs_older_cmdstanpy() -> bool:
    """Whether the CmdStan here is one that the installed cmdstanpy would compile with, and then refuse to run."""
    if util.find_spec("cmdstanpy") is None or int(metadata.version("cmdstanpy").split(".")[0]) < 2:
        return False
    import cmdstanpy

    cmdstan.silence()
    version = cmdstanpy.cmdstan_version()
    return version is not None and tuple(version) < (2, 37)


def versions(engine: str) -> dict[str, str]:
    if engine == "stanli":
        return {"stanli": metadata.version("stanli")}
    import cmdstanpy

    version = cmdstanpy.cmdstan_version()
    return {"cmdstan": ".".join(map(str, version or ["unknown"])), "cmdstanpy": metadata.version("cmdstanpy")}


def source(program: str) -> str:
    """The text of stan/`program`.stan, with its includes filled in."""
    return _expanded(f"{program}.stan")


def _expanded(file: str) -> str:
    lines = program_path("stan", file).read_text().splitlines()
    return "\n".join(_expanded(line.split()[1]) if line.lstrip().startswith("#include") else line for line in lines)


def sample(engine: str, program: str, data: Data, variables: Sequence[str], settings: Settings, n_jobs: int) -> Run:
    """Run NUTS. Stan's errors become `EngineError`s."""
    report_progress(f"Sampling in {engine}", 0, 1)
    run = _cmdstan if engine == "cmdstan" else _stanli
    try:
        draws, divergences, deepest = run(
            program, data, variables, settings, min(worker_count(n_jobs), settings.chains)
        )
    except (RuntimeError, ValueError, OSError) as error:
        reason = " ".join(str(error).split())
        if len(reason) > 1500:
            # A failed build gives its cause last, after the compiler's long command lines.
            reason = f"{reason[:700]} ... {reason[-700:]}"
        raise EngineError(
            f'{engine} failed on {program}.stan: {reason} Run `frim doctor`, or use engine="native".'
        ) from error
    report_progress(f"Sampling in {engine}", 1, 1)
    notes = [
        f"In Stan's chain {chain}, {count} of {settings.draws} draws {trouble}. "
        "Raise the warm-up, or use fewer components."
        for trouble, counts in (("were divergent", divergences), ("reached the largest tree depth", deepest))
        for chain, count in enumerate(counts, 1)
        if count
    ]
    shape = (settings.chains, settings.draws, -1)
    return Run({name: np.reshape(values, shape) for name, values in zip(variables, draws, strict=True)}, tuple(notes))


def compiled(program: str) -> Path:
    """The executable of `program` in the cache. The first caller builds it while the others wait."""
    import cmdstanpy

    cmdstan.silence()
    text = source(program)
    key = hashlib.sha256(f"{text}{cmdstanpy.cmdstan_path()}{cmdstanpy.cmdstan_version()}".encode()).hexdigest()
    folder = cache_folder() / "stan"
    target = folder / f"{program}-{key[:16]}{'.exe' if os.name == 'nt' else ''}"
    if target.exists():
        return target
    folder.mkdir(parents=True, exist_ok=True)
    # One lock for all programs: their builds share object files in CmdStan's own folder.
    with FileLock(folder / "build.lock"):
        if not target.exists():
            logger.info("Compiling %s.stan, once; this takes a minute or two.", program)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                path = Path(scratch) / f"{program}.stan"
                path.write_text(text)
                Path(cmdstanpy.compile_stan_file(path)).replace(target)
    return target


def _cmdstan(program: str, data: Data, variables: Sequence[str], settings: Settings, workers: int) -> cmdstan.Sampled:
    options = {
        "chains": settings.chains,
        "parallel_chains": workers,
        "seed": settings.seed,
        "iter_warmup": settings.warmup,
        "iter_sampling": settings.draws,
        "adapt_engaged": settings.warmup > 0,
        **({"metric": "unit_e", "inits": 1.0} if settings.standardized else {}),
    }
    return cmdstan.sample(compiled(program), data, variables, options)


def _stanli(program: str, data: Data, variables: Sequence[str], settings: Settings, workers: int) -> cmdstan.Sampled:
    import stanli

    fit = stanli.Model(stan_code=source(program), data=data).sample(
        chains=settings.chains,
        seed=settings.seed,
        warmup=settings.warmup,
        samples=settings.draws,
        init_radius=1.0 if settings.standardized else 2.0,
        parallel_chains=workers,
        refresh=0,
        **({"metric": "unit_e"} if settings.standardized else {}),
    )
    return [fit[name] for name in variables], fit.divergences, fit.max_treedepth_hits
