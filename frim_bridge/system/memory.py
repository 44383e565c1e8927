"""Refuse work that cannot fit in memory before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from frim_bridge.errors import DataError

OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: By the controller's name, which version 2 of cgroups leaves empty: the file of the limit, that of the use, and the
#: entries of memory.stat for cached files, which the kernel gives back when asked.
GROUP_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}


def available_memory() -> float:
    """Bytes that this process can still take: on the machine, in each cgroup that it lies in, and under `ulimit`."""
    return float(max(min(psutil.virtual_memory().available, *_room_in_groups(), *_room_in_process(), 2**63), 0))


def _room_in_groups() -> Iterator[int]:
    """Containers, Slurm and systemd each set their limit at another depth."""
    try:
        entries = [line.split(":", 2)[1:] for line in OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for controller, own in entries:
        if controller not in GROUP_FILES:
            continue
        limit, used, cached = GROUP_FILES[controller]
        for group in (path := PurePosixPath(own.lstrip("/")), *path.parents):
            folder = GROUPS / controller / group
            with suppress(OSError, ValueError):
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
                sizes = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield room + sum(int(sizes.get(name, 0)) for name in cached)


def _room_in_process() -> Iterator[int]:
    process = psutil.Process()
    if not hasattr(process, "rlimit"):
        return
    held = process.memory_info()
    for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, getattr(held, "data", held.rss))):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - used


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise a `DataError` with the estimate and the `remedy` if `work` needs more bytes than are free."""
    free = available_memory()
    if needed > free:
        raise DataError(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are free. {remedy}"
        )
