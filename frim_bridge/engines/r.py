"""Call the wrappers in r/ through rpy2, in an R that has passed a trial of the package that they need."""

from functools import cache
from importlib import util
from typing import Any

from frim_bridge.engines import r_process
from frim_bridge.engines.programs import program_path
from frim_bridge.engines.r_installation import Installation, installations, users_own
from frim_bridge.engines.trials import Trial
from frim_bridge.errors import EngineError

INSTALL_R = (
    "Put micromamba, mamba or conda on the PATH, or install R "
    "(Debian and Ubuntu: `sudo apt-get install r-base-dev r-cran-lme4`; macOS: `brew install r`)."
)
NEWER_RPY2, OLDER_RPY2 = "rpy2>=3.6", "rpy2==3.5.17"
#: The answer to a call: its named list, and R's warnings.
Answer = tuple[dict[str, Any], tuple[str, ...]]


def call(package: str, script: str, function: str, task: str, /, **arguments: Any) -> Answer:
    """Run `function` of r/`script` on plain arrays, in the R where `package` works. `task` names it in errors."""
    installation, found = _choose(package)
    if installation is None:
        raise EngineError(f"R cannot run {task}. {found.fault}")
    try:
        return _call(installation, script, function, task, arguments)
    except EngineError as error:
        raise EngineError(f'{str(error).rstrip(".")}. Run `frim doctor`, or use engine="native".') from None


def _call(installation: Installation, script: str, function: str, task: str, arguments: dict[str, Any]) -> Answer:
    request = (str(program_path("r", script)), function, arguments)
    answer, warnings, error = r_process.exchange(installation, request, task)
    if error is not None:
        raise EngineError(f"R failed while running {task}: {error}")
    return answer, tuple(f"R warned: {' '.join(text.split()).rstrip('.')}" for text in dict.fromkeys(warnings))


def trial(package: str) -> Trial:
    """Whether `package` solves a tiny problem through rpy2. Each process asks once."""
    return _choose(package)[1]


_installations = cache(installations)


@cache
def _choose(package: str) -> tuple[Installation | None, Trial]:
    """The first R in which `package` works. Failing that, the first fault of one that has it."""
    failed = []
    for installation in _installations():
        if (found := _try(installation, package)).fault is None:
            return installation, found
        failed.append(found)
    absent = Trial.absent(f"R was not found. {INSTALL_R} Then run `frim setup`.")
    return None, max(failed, key=lambda found: found.installed, default=absent)


def _try(installation: Installation, package: str) -> Trial:
    def run(function: str, task: str) -> dict[str, str]:
        answer, _ = _call(installation, "trial.R", function, task, {"package": package})
        return {name: str(value[0]) for name, value in answer.items()}

    if not installation.is_cached and util.find_spec("rpy2") is None:
        return Trial.absent(f"rpy2 is not installed. Run `frim setup`, or `pip install '{rpy2_requirement()}'`.")
    try:
        versions = run("embedding", "its start")
    except EngineError as error:
        return Trial(f"rpy2 cannot start R ({error}). Run `frim setup`, which installs a pair that match.")
    suspect = ""
    try:
        found = run("examine", f"a check of {package}")
        if "absent" in found:
            return Trial.absent(f"R does not have the package {package}. Run `frim setup`.")
        if "problem" in found:
            return Trial(f"{found['problem']} Run `frim setup`.")
        suspect = found.pop("suspect", "")
        run("solve_tiny", f"a trial of {package}")
    except EngineError as error:
        return Trial(f"{suspect} {str(error).rstrip('.')}. Run `frim setup`.".strip())
    return Trial(versions=versions | found)


def forget_trials() -> None:
    """Look for R and its packages afresh, after an installation."""
    r_process.stop_workers()
    _installations.cache_clear()
    _choose.cache_clear()


def find_rscript(package: str = "lme4") -> str | None:
    """The Rscript of the R in which `package` works."""
    installation = _choose(package)[0]
    return installation.rscript if installation else None


def r_version() -> tuple[int, ...] | None:
    """The version of the user's own R, found without rpy2; None if there is none that runs."""
    own = users_own()
    try:
        return own.settings.version if own else None
    except EngineError:
        return None


def rpy2_requirement() -> str:
    """The rpy2 that works with the user's own R. Recent releases call functions that R gained in 4.5."""
    return NEWER_RPY2 if (r_version() or (0,)) >= (4, 5) else OLDER_RPY2
