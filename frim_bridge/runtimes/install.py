"""Install the reference engines, for `frim setup`."""

import subprocess
import sys
import urllib.error
import urllib.request
from collections.abc import Callable
from importlib import invalidate_caches, util

from frim_bridge.errors import EngineError
from frim_bridge.runtimes import r, stan
from frim_bridge.runtimes.programs import program_path

PROBE_SECONDS = 5
CMDSTAN_RELEASES = "https://api.github.com/repos/stan-dev/cmdstan/releases/latest"
Say = Callable[[str], None]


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
        _run([*script, "install"], f"Installing {package}")
    if r.why_missing(package):
        _pip(r.rpy2_requirement(), say)
        r.forget_probes()
    if reason := r.why_missing(package):
        raise EngineError(f"{package} still does not work. {reason}")


def install_cmdstan(say: Say) -> None:
    """Install CmdStan with cmdstanpy's installer; or, where there is one, the cmdstanpy that runs it."""
    if util.find_spec("cmdstanpy") is None:
        _pip(stan.CMDSTANPY, say)
    if stan.needs_older_cmdstanpy():
        _pip(stan.OLDER_CMDSTANPY, say)
    if stan.why_missing("cmdstan") is None:
        return
    _require_online(CMDSTAN_RELEASES, "CmdStan", "stanli runs the same programs: `pip install stanli`.")
    import cmdstanpy

    say("Downloading and building CmdStan. This takes about ten minutes.")
    try:
        cmdstanpy.install_cmdstan(progress=True)
    except (RuntimeError, ValueError, OSError) as error:
        raise EngineError(f"cmdstanpy could not install CmdStan: {error}") from None
    if reason := stan.why_missing("cmdstan"):
        raise EngineError(f"cmdstanpy could not install CmdStan; its messages are above. {reason}")


def _require_online(url: str, what: str, remedy: str) -> None:
    """Both installers retry for minutes when there is no network, so ask once first."""
    try:
        urllib.request.urlopen(url, timeout=PROBE_SECONDS).close()
    except (OSError, ValueError) as error:
        raise EngineError(
            f"Cannot reach {url} to install {what} ({getattr(error, 'reason', error)}). Is this machine offline? "
            f'{remedy} engine="native" needs no download.'
        ) from None


def _pip(requirement: str, say: Say) -> None:
    say(f"Installing {requirement} with pip.")
    _run(
        [sys.executable, "-m", "pip", "install", "--retries=1", f"--timeout={PROBE_SECONDS}", requirement],
        f"pip install '{requirement}'",
        "Is this machine offline?",
    )
    invalidate_caches()


def _run(command: list[str], what: str, hint: str = "") -> None:
    if subprocess.run(command).returncode:
        raise EngineError(f"{what} failed; its messages are above. {hint}".strip())
