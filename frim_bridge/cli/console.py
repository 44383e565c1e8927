"""Progress, warnings, errors and interrupts at the terminal."""

import atexit
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer

from frim_bridge.errors import FrimError, FrimWarning

INTERRUPTED = 130


def say(text: str) -> None:
    """A message beside the results. It is never read as markup."""
    print(text, file=sys.stderr, flush=True)


class _Log(logging.Handler):
    """Says each message once, however many fits a command makes."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.said:
            self.said.add(message)
            say(message)


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal; elsewhere a line for each quarter of a task."""
    if not sys.stderr.isatty():
        quarters: dict[str, int] = {}

        def line(label: str, done: int, total: int) -> None:
            if quarters.get(label) != (quarter := 4 * done // max(total, 1)):
                quarters[label] = quarter
                say(f"{label}: {done}/{total}")

        yield line
        return
    from rich.console import Console
    from rich.progress import Progress, TaskID, TimeElapsedColumn

    tasks: dict[str, TaskID] = {}
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=sys.stdout.isatty()) as bars:

        def bar(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label)
            bars.update(tasks[label], completed=done, total=total)

        yield bar


@contextmanager
def running() -> Iterator[None]:
    """Show progress and warnings, and turn our errors and Ctrl-C into a message and an exit status."""
    from frim_bridge.system.progress import reporting_even_silence_to

    log, handler = logging.getLogger("frim_bridge"), _Log()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(), _progress() as listener, reporting_even_silence_to(listener):
            warnings.simplefilter("always", FrimWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            yield
    except FrimError as error:
        say(f"Error: {error}")
        raise typer.Exit(1) from None
    except MemoryError:
        say("Error: out of memory. Use fewer draws, components or subjects.")
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        say("Interrupted. No output was left half-written.")
        raise typer.Exit(INTERRUPTED) from None
    finally:
        log.removeHandler(handler)


@contextmanager
def system_errors() -> Iterator[None]:
    """One line for what the system refuses, such as a standard output on a full disk."""
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            say(f"Error: {error.filename or 'Cannot write the output'}: {error.strerror or error}.")
        # Python would try once more to write what is left, and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)


@contextmanager
def abrupt_after_interrupt() -> Iterator[None]:
    """An interrupted thread may still be compiling a kernel, and crashes if the compiler is torn down under it.

    So the process then ends right after the handlers of its exit, of which this one, as the first, runs last.
    """
    statuses: list[object] = []
    atexit.register(lambda: INTERRUPTED in statuses and os._exit(INTERRUPTED))
    try:
        yield
    except SystemExit as ending:
        statuses.append(ending.code)
        raise


def interrupt_on_termination() -> None:
    """A scheduler's request to stop then cleans up as Ctrl-C does."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
