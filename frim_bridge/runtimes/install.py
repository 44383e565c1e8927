"""Install the reference engines, for `frim setup`."""

import logging
import subprocess
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import util

from frim_bridge.errors import EngineError
from frim_bridge.runtimes import packages, r, stan
from frim_bridge.runtimes.packages import PROBE_SECONDS, Say
from frim_bridge.runtimes.programs import program_path

CMDSTAN_RELEASES = "https://api.github.com/repos/stan-dev/cmdstan/releases/latest"


def install_r_package(package: str, mirror: str | None, say: Say) -> None:
    """Install `package` from CRAN into the user's library, and the rpy2 that goes with this R."""
    rscript = r.find_rscript()
    if rscript is None:
        raise EngineError(f"R was not found. {r.INSTALL_R} Then run `frim setup` again.")
    script = [rscript, str(program_path("r", "install.R")), package, mirror or ""]
    # Asked to do nothing, the script names the mirror that it would use, or none if the package loads.
    source = subprocess.run([*script, "ask"], capture_output=True, text=True).stdout.strip()
    if source:
        _require_online(f"{source}/src/contrib/PACKAGES.gz", package, "Name another mirror with --cran.")
        say(f"Installing the R package {package} and what it needs. From source this takes several minutes.")
        packages.run([*script, "install"], f"Installing {package}")
    if r.why_missing(package):
        packages.install_rpy2(say)
    if reason := r.why_missing(package):
        raise EngineError(f"{package} still does not work. {reason}")


def install_cmdstan(say: Say) -> None:
    """Install CmdStan with cmdstanpy's installer; or, where there is one, the cmdstanpy that runs it."""
    if util.find_spec("cmdstanpy") is None:
        packages.install(stan.CMDSTANPY, say)
    if stan.needs_older_cmdstanpy():
        packages.install(stan.OLDER_CMDSTANPY, say)
    if stan.why_missing("cmdstan") is None:
        return
    _require_online(CMDSTAN_RELEASES, "CmdStan", "stanli runs the same programs: `pip install stanli`.")
    import cmdstanpy

    say("Downloading and building CmdStan. This takes about ten minutes.")
    built, before = False, stan.cmdstan_folder()
    try:
        # Its reasons go to its log alone. A half-built CmdStan is built again.
        with _log_shown():
            built = cmdstanpy.install_cmdstan(progress=True, overwrite=stan.is_unbuilt())
    except (RuntimeError, ValueError, OSError) as error:
        raise EngineError(f"cmdstanpy could not install CmdStan: {error}") from None
    finally:
        if not built and (folder := stan.cmdstan_folder()) and folder != before:
            (folder / stan.UNBUILT).touch()
    if (reason := stan.why_missing("cmdstan")) or not built:
        raise EngineError(f"cmdstanpy could not install CmdStan; its messages are above. {reason or ''}".strip())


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
