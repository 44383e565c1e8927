"""Where files go, and writing them so that a reader never sees half of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

import platformdirs

from frim_bridge.errors import DataError


def cache_folder() -> Path:
    """Where compiled Stan programs and downloads are kept."""
    return Path(os.environ.get("FRIM_CACHE") or platformdirs.user_cache_dir("frim-bridge"))


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, with its suffix, and move it into place if the block succeeds."""
    target = Path(path)
    scratch = target.with_name(f".{uuid4().hex[:8]}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        if scratch.exists():
            scratch.unlink()
