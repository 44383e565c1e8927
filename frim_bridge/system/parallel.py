"""Run tasks through joblib, with progress, cancellation and results that do not depend on the workers."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import TypeVar
from uuid import uuid4

import joblib
from threadpoolctl import ThreadpoolController, threadpool_limits

from frim_bridge.system.numerics import guarded_numerics
from frim_bridge.system.progress import report_progress

Task = TypeVar("Task")
Result = TypeVar("Result")

FEWEST_NUMBERS_FOR_THREADS = 25_000

_jobs: ContextVar[tuple[str, ...]] = ContextVar("jobs", default=())
_threads: ContextVar[int] = ContextVar("threads", default=1)
_cancelled: set[str] = set()
_blas_lock = threading.Lock()
_blas_limits: list[threadpool_limits] = []


class CancelledError(Exception):
    """Ends a worker thread whose caller has given up."""


def checkpoint() -> None:
    """Stop a long task whose caller was interrupted. Threads cannot be killed, so long loops call this."""
    if _cancelled and not _cancelled.isdisjoint(_jobs.get()):
        raise CancelledError


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings its own BLAS, which must be loaded to be found.

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: its rounding depends on the thread count, and our workers fill the cores.

    The limit is global to the process. As a stack, the last user to leave restores what the first one found.
    All numerical work runs inside this, so it is also where that is guarded.
    """
    with _blas_lock:
        _blas_limits.append(_blas().limit(limits=1, user_api="blas"))
        # Until a `with` ends, threadpoolctl lets no other thread set limits. The last to leave may be another.
        with _blas().limit(limits=None):
            pass
    try:
        with guarded_numerics():
            yield
    finally:
        with _blas_lock, _blas_limits.pop():
            pass


def _run(function: Callable[[Task], Result], task: Task, jobs: tuple[str, ...]) -> Result:
    token = _jobs.set(jobs)
    try:
        checkpoint()
        with one_blas_thread():
            return function(task)
    finally:
        _jobs.reset(token)


def worker_count(n_jobs: int) -> int:
    """How many tasks run at once under the active joblib backend."""
    return max(1, int(joblib.effective_n_jobs(n_jobs)))


def uses_threads() -> bool:
    """Whether the workers are threads of this process."""
    return bool(getattr(joblib.parallel.get_active_backend(prefer="threads")[0], "uses_threads", False))


def unless_small(n_jobs: int, numbers: float) -> int:
    """`n_jobs`, or 1 for threads whose array operations touch so few `numbers` that they would queue for the GIL."""
    return 1 if uses_threads() and numbers < FEWEST_NUMBERS_FOR_THREADS else n_jobs


@contextmanager
def with_threads(n_jobs: int) -> Iterator[None]:
    """Let `in_threads` use so many of this machine's cores, unless this is a worker."""
    token = _threads.set(1 if _jobs.get() else min(worker_count(n_jobs), joblib.cpu_count()))
    try:
        yield
    finally:
        _threads.reset(token)


def in_threads(function: Callable[[Task], Result], pieces: Iterable[Task], label: str = "") -> list[Result]:
    """Apply `function` to each piece of one step, in order. The pieces may write to their own parts of an array.

    They take milliseconds, which is too little for joblib, and stay on this machine. Within a worker they take turns.
    """
    tasks, found = list(pieces), []
    run = partial(_run, function, jobs=_jobs.get())
    with ThreadPoolExecutor(_threads.get()) as pool:
        try:
            for result in (pool.map if _threads.get() > 1 and len(tasks) > 1 else map)(run, tasks):
                found.append(result)
                report_progress(label, len(found), len(tasks))
        finally:
            pool.shutdown(cancel_futures=True)
    return found


def parallel_map(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int, label: str = ""
) -> list[Result]:
    """Apply `function` to each task, in order.

    Workers are threads, since the kernels release the GIL, unless `joblib.parallel_config` names another
    backend such as Dask. So `function` and the tasks must be picklable.
    """
    return list(parallel_stream(function, tasks, n_jobs, label))


def parallel_stream(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int,
    label: str = "",
    prefer: str = "threads",
) -> Iterator[Result]:
    """Yield the results of `parallel_map` as they come. `prefer` may also be "processes"."""
    jobs = (*_jobs.get(), uuid4().hex)
    report_progress(label, 0, len(tasks))
    try:
        if len(tasks) <= 1 or n_jobs == 1:
            stream = (_run(function, task, jobs) for task in tasks)
        else:
            pool = joblib.Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator", batch_size=1)
            stream = pool(joblib.delayed(_run)(function, task, jobs) for task in tasks)
        for done, result in enumerate(stream, 1):
            report_progress(label, done, len(tasks))
            yield result
    except BaseException:
        _cancelled.add(jobs[-1])
        raise
