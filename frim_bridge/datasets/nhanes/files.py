"""Find the NHANES files, and read CDC's SAS transport format."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd

from frim_bridge.data.columns import find_column
from frim_bridge.errors import DataError

ROWS_PER_CHUNK = 500_000


def find_files(folder: Path, pattern: str) -> list[Path]:
    """The files of `folder` and of its `csv` folder that match, in any letter case."""
    paths = [path for place in (folder, folder / "csv") if place.is_dir() for path in sorted(place.iterdir())]
    return [path for path in paths if fnmatchcase(path.name.lower(), pattern.lower()) and path.suffix != ".sha256"]


def find_file(folder: Path, pattern: str) -> Path | None:
    return next(iter(find_files(folder, pattern)), None)


def require_file(folder: Path, pattern: str) -> Path:
    if (path := find_file(folder, pattern)) is None:
        raise DataError(
            f"There is no {pattern} in {folder}. Name the folder of the NHANES files, or fetch them with "
            "fb.nhanes.download_physionet() or fb.nhanes.download_cdc()."
        )
    return path


@contextmanager
def _reading_xpt(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (ValueError, OSError) as error:
        raise DataError(f"{path} is truncated or not a SAS transport file: {error}. Download it again.") from None


def xpt_chunks(path: Path, columns: list[str]) -> Iterator[pd.DataFrame]:
    """The `columns` of a transport file, a piece at a time. Text stays bytes."""
    with _reading_xpt(path):
        if path.stat().st_size % 80:
            raise ValueError("its size is not a multiple of 80 bytes")
        with pd.read_sas(path, format="xport", encoding=None, chunksize=ROWS_PER_CHUNK) as reader:
            while True:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
                    chunk = next(reader, None)
                if chunk is None:
                    return
                chunk = chunk[[find_column(chunk.columns, name, f"NHANES file {path.name}") for name in columns]]
                # pandas reads a stored 0 as 5.4e-79.
                zeroed = {
                    str(name): column.mask(column.abs() < 1e-70, 0.0)
                    for name, column in chunk.select_dtypes("number").items()
                }
                yield chunk.assign(**zeroed).set_axis(columns, axis=1)


def xpt_columns(path: Path) -> list[str]:
    with _reading_xpt(path), pd.read_sas(path, format="xport", iterator=True) as reader:
        return list(reader.columns)  # type: ignore[attr-defined]
