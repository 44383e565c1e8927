"""Refuse work that cannot fit in memory before it starts."""

from pathlib import Path

import psutil

from frim_bridge.errors import DataError

CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def available_memory() -> float:
    """Bytes that this process can still take, within its container's limit if it has one."""
    free = float(psutil.virtual_memory().available)
    for path in CONTAINER_LIMITS:
        try:
            free = min(free, int(path.read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return free


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise a `DataError` with the estimate and the `remedy` if `work` needs more bytes than are free."""
    free = available_memory()
    if needed > free:
        raise DataError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {remedy}"
        )
