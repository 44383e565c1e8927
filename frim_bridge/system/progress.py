"""How far the work has come: the stages report it, and a listener shows it."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from inspect import isfunction
from typing import ParamSpec, TypeVar

Given = ParamSpec("Given")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)
#: Called with (label, tasks done, tasks in all).
Listener = Callable[[str, int, int], None]

#: A call from Python shows its progress after so many seconds, and then looks again at this interval.
PATIENCE, INTERVAL = 5.0, 0.5
#: The environment variable which, set to 0, keeps those calls silent.
SWITCH = "FRIM_PROGRESS"

_listener: ContextVar[Listener | None] = ContextVar("progress", default=None)


def report_progress(label: str, done: int, total: int) -> None:
    """Tell the listener, if there is one, how far `label` has come."""
    listener = _listener.get()
    if listener is not None and label:
        listener(label, done, total)


@contextmanager
def reporting_to(listener: Listener | None) -> Iterator[None]:
    """Send the progress of the work inside to `listener`, or with None to nobody."""
    token = _listener.set(listener or (lambda *_: None))
    try:
        yield
    finally:
        _listener.reset(token)


def with_present_listener(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """`function`, which reports to this thread's listener in whichever thread it runs."""
    return reporting_to(_listener.get())(function)


@contextmanager
def reporting_even_silence_to(listener: Listener) -> Iterator[None]:
    """The same. If `PATIENCE` runs out before the first report, as in reading a large file, that is reported."""
    timer = threading.Timer(PATIENCE, listener, ("Working", 0, 1))

    def listen(label: str, done: int, total: int) -> None:
        timer.cancel()
        listener(label, done, total)

    timer.daemon = True
    if os.environ.get(SWITCH) != "0":
        timer.start()
    try:
        with reporting_to(listen):
            yield
    finally:
        timer.cancel()


class _StatusLine(threading.Thread):
    """Writes the latest report to the standard error, once `PATIENCE` has run out.

    A terminal or a notebook has one line, which goes when the work ends. A log has a line for each quarter of a step.
    """

    def __init__(self, call: str) -> None:
        super().__init__(name=call, daemon=True)
        self.latest, self.ended = ("working", 0, 0), threading.Event()

    def listen(self, label: str, done: int, total: int) -> None:
        self.latest = label, done, total

    def run(self) -> None:
        started, wait, shown, width = time.monotonic(), PATIENCE, None, 0
        # The work goes on without a standard error to write to.
        with suppress(AttributeError, OSError, ValueError):
            rewrites = sys.stderr.isatty() or "ipykernel" in sys.modules
            while not self.ended.wait(wait):
                (label, done, total), wait = self.latest, INTERVAL
                text = f"{self.name}: {label}{f' {done:,}/{total:,}' * bool(total)}, {time.monotonic() - started:.0f} s"
                if rewrites:
                    sys.stderr.write(f"\r{text:{(width := max(width, len(text)))}}")
                elif shown != (shown := (label, 4 * done // max(total, 1))):
                    sys.stderr.write(f"{text}\n")
                sys.stderr.flush()
            if width:
                print(f"\r{'':{width}}", end="\r", file=sys.stderr, flush=True)


def shows_progress(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """For a public call that can take long. The command line, and any call around this one, have their own listener."""

    @wraps(function)
    def watched(*arguments: Given.args, **options: Given.kwargs) -> Result:
        if _listener.get() is not None or os.environ.get(SWITCH) == "0":
            return function(*arguments, **options)
        line = _StatusLine(function.__name__)
        line.start()
        try:
            with reporting_to(line.listen):
                return function(*arguments, **options)
        finally:
            line.ended.set()
            line.join()

    return watched


def methods_show_progress(owner: Class) -> Class:
    """`shows_progress` on each public method that the class itself defines."""
    for name, method in list(vars(owner).items()):
        if isfunction(method) and not name.startswith("_"):
            setattr(owner, name, shows_progress(method))
    return owner
