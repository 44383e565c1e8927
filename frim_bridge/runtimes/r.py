"""Call the wrappers in r/ through rpy2, in worker processes.

Embedded R can be neither forked nor entered from two threads, and a crash in it would take the user's
Python down. So each caller borrows a process of its own, and idle ones are kept for the next call.
"""

import atexit
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from importlib import metadata, util
from pathlib import Path
from typing import Any

from frim_bridge.errors import EngineError
from frim_bridge.runtimes.parallel import checkpoint
from frim_bridge.runtimes.programs import program_path

INSTALL_R = "Install R (Debian and Ubuntu: `sudo apt-get install r-base-dev r-cran-lme4`; macOS: `brew install r`)."
_idle: list[subprocess.Popen[bytes]] = []


def call(script: str, function: str, task: str, **arguments: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Run `function` of r/`script` on plain arrays. Return its named list, and R's warnings.

    `task` says what the call is for, in errors.
    """
    worker = _borrow()
    request = (str(program_path("r", script)), function, arguments)
    with ThreadPoolExecutor(1) as reader:
        reply = reader.submit(_exchange, worker, request)
        try:
            while not wait([reply], timeout=0.2).done:
                checkpoint()
            answer, warnings, error = reply.result()
        except BaseException as failure:
            _stop(worker)
            if isinstance(failure, EOFError | OSError | pickle.UnpicklingError):
                raise EngineError(
                    f"R died (exit status {worker.returncode}) while running {task}. "
                    'Run `frim doctor`, or use engine="native".'
                ) from None
            raise
    _idle.append(worker)
    if error is not None:
        raise EngineError(f"R failed while running {task}: {error}")
    return answer, tuple(f"R warned: {' '.join(text.split()).rstrip('.')}" for text in dict.fromkeys(warnings))


def _exchange(worker: subprocess.Popen[bytes], request: object) -> Any:
    assert worker.stdin and worker.stdout
    pickle.dump(request, worker.stdin)
    worker.stdin.flush()
    return pickle.load(worker.stdout)


def _borrow() -> subprocess.Popen[bytes]:
    while True:
        try:
            worker = _idle.pop()
        except IndexError:
            break
        if worker.poll() is None:
            return worker
        _stop(worker)
    return subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("r_worker.py"))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
    )


def _stop(worker: subprocess.Popen[bytes]) -> None:
    worker.kill()
    worker.wait()
    for pipe in filter(None, (worker.stdin, worker.stdout)):
        with suppress(OSError):  # A request may be left that R never read.
            pipe.close()


@atexit.register
def stop_workers() -> None:
    """End the idle R processes."""
    while _idle:
        _stop(_idle.pop())


if hasattr(os, "register_at_fork"):
    # A forked child must not talk to its parent's workers.
    os.register_at_fork(after_in_child=_idle.clear)


NEWER_RPY2, OLDER_RPY2 = "rpy2>=3.6", "rpy2==3.5.17"


def r_version() -> tuple[int, ...] | None:
    """The version of the R on the PATH or under R_HOME, found without rpy2; None if there is none."""
    rscript = find_rscript()
    if rscript is None:
        return None
    found = subprocess.run([rscript, "-e", "cat(format(getRversion()))"], capture_output=True, text=True)
    return tuple(int(part) for part in found.stdout.split()[-1].split(".")) if found.returncode == 0 else None


def find_rscript() -> str | None:
    """The Rscript program of the R that rpy2 would embed."""
    home = os.environ.get("R_HOME")
    return shutil.which("Rscript", path=str(Path(home) / "bin") if home else None)


def rpy2_requirement() -> str:
    """The rpy2 that works with this R. Recent releases call functions that R gained in 4.5."""
    return NEWER_RPY2 if (r_version() or (0,)) >= (4, 5) else OLDER_RPY2


@cache
def _probe(package: str) -> dict[str, str] | str:
    if find_rscript() is None:
        return f"R was not found. {INSTALL_R} Then run `frim setup`."
    if util.find_spec("rpy2") is None:
        return f"rpy2 is not installed. Run `pip install '{rpy2_requirement()}'`, or `frim setup`."
    try:
        answer, _ = call("versions.R", "versions", "a version check", package=package)
    except EngineError as error:
        return f"rpy2 cannot start R. Run `frim setup`, which installs {rpy2_requirement()}. ({error})"
    if "problem" in answer:
        return f"R cannot load the package {package}. Run `frim setup`. ({answer['problem'][0]})"
    return {name: str(value[0]) for name, value in answer.items()} | {"rpy2": metadata.version("rpy2")}


def forget_probes() -> None:
    """Look for R's packages afresh, after an installation."""
    stop_workers()
    _probe.cache_clear()


def why_missing(package: str) -> str | None:
    """None if R loads `package` through rpy2; else the reason and the remedy."""
    found = _probe(package)
    return found if isinstance(found, str) else None


def versions(package: str) -> dict[str, str]:
    """The versions of R, rpy2 and `package`."""
    found = _probe(package)
    return {} if isinstance(found, str) else dict(found)
