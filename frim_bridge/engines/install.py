"""Install the reference engines, for `frim setup`."""

import logging
import shutil
import subprocess
import urllib.error
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import util

from filelock import FileLock

from frim_bridge.engines import cmdstan_build, conda, packages, r
from frim_bridge.engines.packages import PROBE_SECONDS, Say
from frim_bridge.engines.programs import program_path
from frim_bridge.engines.r_installation import users_own
from frim_bridge.engines.selection import forget_trials, why_missing
from frim_bridge.errors import EngineError

CMDSTAN_RELEASES = "https://api.github.com/repos/stan-dev/cmdstan/releases/latest"
ENGINES = tuple(conda.PACKAGES)


def set_up(engines: Sequence[str], use_conda: bool, mirror: str | None, say: Say) -> Iterator[tuple[str, str | None]]:
    """Install those `engines` that do not work yet. Yield each with None if it then works, and else with the reason."""
    tool, failure = conda.find_tool() if use_conda else None, None
    if tool:
        try:
            _install_with_conda(tool, engines, say)
        except EngineError as error:
            failure = str(error)
    for engine in engines:
        try:
            if not tool:
                install_cmdstan(say) if engine == "cmdstan" else install_r_package(engine, mirror, say)
        except EngineError as error:
            yield engine, str(error)
        else:
            reason = why_missing(engine)
            yield engine, reason and f"{engine} does not work. {failure or reason}"


def _install_with_conda(tool: str, engines: Sequence[str], say: Say) -> None:
    """Into an environment in the cache. One whose making was cut short is made again."""
    if "cmdstan" in engines:
        _install_cmdstanpy(say)
    if not (needed := [engine for engine in engines if why_missing(engine)]):
        return
    prefix = conda.cache_prefix()
    prefix.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(prefix.with_suffix(".lock")):
        if conda.unfinished_mark().exists():
            shutil.rmtree(prefix, ignore_errors=True)
        if not prefix.exists():
            conda.unfinished_mark().touch()
        say(f"Installing {', '.join(needed)} from conda-forge into {prefix}. All three take 2 GB and a few minutes.")
        hint = "Is this machine offline? `frim setup --no-conda` installs from CRAN and from Stan's releases instead."
        packages.run(conda.install_command(tool, needed), tool, hint)
        conda.unfinished_mark().unlink(missing_ok=True)
    forget_trials()


def install_r_package(package: str, mirror: str | None, say: Say) -> None:
    """Install `package` from CRAN into the user's library, and the rpy2 that goes with this R."""
    if not why_missing(package):
        return
    if (own := users_own()) is None:
        raise EngineError(f"R was not found. {r.INSTALL_R} Then run `frim setup` again.")
    script = [own.rscript, str(program_path("r", "install.R")), package, mirror or ""]
    # Asked to do nothing, the script names the mirror that it would use, or none if the package will do as it is.
    printed = subprocess.run([*script, "ask"], capture_output=True, text=True, errors="replace").stdout
    source = printed.rpartition("<mirror>")[2].partition("</mirror>")[0] if "<mirror>" in printed else ""
    if source:
        _require_online(f"{source}/src/contrib/PACKAGES.gz", package, "Name another mirror with --cran.")
        say(f"Installing the R package {package} and what it needs. From source this takes several minutes.")
        packages.run([*script, "install"], f"Installing {package}")
        forget_trials()
    if why_missing(package):
        packages.install_rpy2(say)


def _install_cmdstanpy(say: Say) -> None:
    if util.find_spec("cmdstanpy") is None:
        packages.install(cmdstan_build.CMDSTANPY, say)
    if cmdstan_build.needs_older_cmdstanpy():
        packages.install(cmdstan_build.OLDER_CMDSTANPY, say)
    forget_trials()


def install_cmdstan(say: Say) -> None:
    """Install CmdStan with cmdstanpy's installer; or, where there is one, the cmdstanpy that runs it."""
    _install_cmdstanpy(say)
    before = cmdstan_build.find()
    if before and not before.is_unbuilt:
        return
    _require_online(CMDSTAN_RELEASES, "CmdStan", "stanli runs the same programs: `pip install stanli`.")
    import cmdstanpy

    say("Downloading and building CmdStan. This takes about ten minutes.")
    built = False
    try:
        # Its reasons go to its log alone. A half-built CmdStan is built again.
        with _log_shown():
            built = cmdstanpy.install_cmdstan(progress=True, overwrite=before is not None)
    except (RuntimeError, ValueError, OSError) as error:
        raise EngineError(f"cmdstanpy could not install CmdStan: {error}") from None
    finally:
        if not built and (found := cmdstan_build.find()):
            (found.folder / cmdstan_build.UNBUILT).touch()
        forget_trials()
    if not built:
        raise EngineError(f"cmdstanpy could not install CmdStan; its messages are above. {why_missing('cmdstan')}")


@contextmanager
def _log_shown() -> Iterator[None]:
    log, handler = logging.getLogger("cmdstanpy"), logging.StreamHandler()
    handler.setLevel(logging.WARNING)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def _require_online(url: str, what: str, remedy: str) -> None:
    """Both installers retry for minutes when there is no network, so ask once first."""
    try:
        urllib.request.urlopen(url, timeout=PROBE_SECONDS).close()
    except (OSError, ValueError) as error:
        raise EngineError(
            f"Cannot reach {url} to install {what} ({getattr(error, 'reason', error)}). Is this machine offline? "
            f'{remedy} engine="native" needs no download.'
        ) from None
