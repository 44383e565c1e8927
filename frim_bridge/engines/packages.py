"""Install and remove Python packages in the running environment, with pip or else with uv."""

import shutil
import subprocess
import sys
from collections.abc import Callable
from importlib import invalidate_caches, metadata, util

from frim_bridge.engines import r
from frim_bridge.errors import EngineError

PROBE_SECONDS = 5
#: From 3.6 on, rpy2's code lies in these. Left in place, they shadow an older rpy2's files.
RPY2_PARTS = ("rpy2-rinterface", "rpy2-robjects")
Say = Callable[[str], None]


def install(requirement: str, say: Say) -> None:
    say(f"Installing {requirement}.")
    _pip("install", requirement)


def install_rpy2(say: Say) -> None:
    """The one that goes with this R, in place of any other."""
    requirement = r.rpy2_requirement()
    if requirement == r.OLDER_RPY2 and (parts := [name for name in RPY2_PARTS if _is_installed(name)]):
        say("Removing an rpy2 that needs a newer R.")
        _pip("uninstall", "rpy2", *parts)
    install(requirement, say)
    r.forget_trials()


def _is_installed(name: str) -> bool:
    return any(True for _ in metadata.distributions(name=name))


def _pip(verb: str, *names: str) -> None:
    if util.find_spec("pip") is not None:
        options = ["--retries=1", f"--timeout={PROBE_SECONDS}"] if verb == "install" else ["--yes"]
        command = [sys.executable, "-m", "pip", verb, "--disable-pip-version-check", *options]
    elif uv := shutil.which("uv"):
        command = [uv, "pip", verb, "--python", sys.executable]
    else:
        raise EngineError(f"There is neither pip nor uv here. Please {verb} {' and '.join(names)}, and try again.")
    run([*command, *names], f"pip {verb} '{' '.join(names)}'", "Is this machine offline?" * (verb == "install"))
    invalidate_caches()


def run(command: list[str], what: str, hint: str = "") -> None:
    """Run an installer, whose messages go to the terminal."""
    if subprocess.run(command).returncode:
        raise EngineError(f"{what} failed; its messages are above. {hint}".strip())
