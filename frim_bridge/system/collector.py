"""Spare Python's garbage collector its full collections, which search the libraries' million lasting objects."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

#: Without full collections, Python looks at all objects only after so many looks at the younger ones.
RARELY = 1000


@contextmanager
def without_full_collections() -> Iterator[None]:
    """For work that makes many objects."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, RARELY)
    try:
        yield
    finally:
        if old != RARELY:
            gc.set_threshold(young, middle, old)


def spare_full_collections() -> None:
    """The same until the process ends. They would take a fifth of a short run."""
    gc.set_threshold(*gc.get_threshold()[:2], RARELY)
    atexit.register(gc.freeze)
