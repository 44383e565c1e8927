"""The processes in which R runs.

Embedded R can be neither forked nor entered from two threads, and a crash in it would take the user's
Python down. So each caller borrows a process of its own, and idle ones are kept for the next call.
"""

import atexit
import os
import pickle
import shutil
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

from frim_bridge.engines import r_worker
from frim_bridge.engines.r_installation import Installation
from frim_bridge.errors import EngineError, last_words
from frim_bridge.system.parallel import checkpoint

_idle: list["Worker"] = []
_idle_lock = threading.Lock()


class Worker:
    """A process of r_worker.py. Its `folder` has R's temporary files, and a log of what R prints."""

    def __init__(self, installation: Installation) -> None:
        variables = installation.worker_variables()
        self.installation, self.folder = installation, Path(tempfile.mkdtemp(prefix="frim-r-"))
        self.log = self.folder / "log"
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [installation.python, "-P", *["-s"] * installation.is_cached, r_worker.__file__, self.folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=variables | {"TMPDIR": str(self.folder)},
            )

    def ask(self, request: object, task: str) -> Any:
        """The reply. If there is none, the process is stopped, and the error has what R last printed."""
        with ThreadPoolExecutor(1) as reader:
            reply = reader.submit(self._exchange, request)
            try:
                while not wait([reply], timeout=0.2).done:
                    checkpoint()
                return reply.result()
            except (EOFError, OSError, pickle.UnpicklingError):
                raise self._death(task) from None
            except BaseException:
                self.stop()
                raise

    def _exchange(self, request: object) -> Any:
        assert self.process.stdin and self.process.stdout
        with suppress(OSError):
            os.truncate(self.log, 0)
        pickle.dump(request, self.process.stdin, r_worker.PROTOCOL)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def _death(self, task: str) -> EngineError:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(timeout=5)
        printed = last_words(self.log.read_bytes()) if self.log.exists() else ""
        self.stop()
        said = f" It printed: {printed}" if printed else ""
        return EngineError(f"R died (exit status {self.process.returncode}) while running {task}.{said}")

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        for pipe in filter(None, (self.process.stdin, self.process.stdout)):
            with suppress(OSError):  # A request may be left that R never read.
                pipe.close()
        shutil.rmtree(self.folder, ignore_errors=True)


def exchange(installation: Installation, request: object, task: str) -> Any:
    """Send `request` to a process of this R, and return its reply."""
    worker = _borrow(installation)
    reply = worker.ask(request, task)
    _idle.append(worker)
    return reply


def _borrow(installation: Installation) -> Worker:
    with _idle_lock:
        for worker in [worker for worker in reversed(_idle) if worker.installation == installation]:
            _idle.remove(worker)
            if worker.process.poll() is None and worker.folder.exists():
                return worker
            worker.stop()
    return Worker(installation)


@atexit.register
def stop_workers() -> None:
    """End the idle R processes."""
    while _idle:
        _idle.pop().stop()


def _forget_workers() -> None:
    """A forked child must not talk to its parent's workers."""
    global _idle_lock
    _idle_lock = threading.Lock()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)
