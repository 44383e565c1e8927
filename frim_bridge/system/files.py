"""Where files go, and writing them so that a reader never sees half of one."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

import platformdirs

from frim_bridge.errors import DataError


def cache_folder() -> Path:
    """Where compiled Stan programs and downloads are kept."""
    return Path(os.environ.get("FRIM_CACHE") or platformdirs.user_cache_dir("frim-bridge"))


@contextmanager
def passing_user_cache() -> Iterator[None]:
    """Within the block, libraries find the user's cache in a temporary folder."""
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            del os.environ["XDG_CACHE_HOME"]
            if before is not None:
                os.environ["XDG_CACHE_HOME"] = before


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


def move_together(names: Sequence[str], source: Path, target: Path) -> None:
    """Move these files from one folder to another on the same disk: all of them, or none.

    The files that they replace are first set aside, so that one which is locked shows before any new one is there.
    """
    target.mkdir(parents=True, exist_ok=True)
    aside = Path(tempfile.mkdtemp(prefix="replaced-", dir=target))
    moves = [(target / name, aside / name) for name in names if os.path.lexists(target / name)]
    moves += [(source / name, target / name) for name in names]
    done = []
    try:
        for old, new in moves:
            done.append((old, new))
            old.replace(new)
    except BaseException as error:
        # If this fails too, the earlier files stay in `aside`.
        for old, new in reversed(done):
            if not os.path.lexists(old):
                new.replace(old)
        aside.rmdir()
        if isinstance(error, OSError):
            name = target / done[-1][0].name
            raise DataError(
                f"Cannot replace {name}: {error.strerror}. The earlier results are as they were."
            ) from error
        raise
    shutil.rmtree(aside, ignore_errors=True)
