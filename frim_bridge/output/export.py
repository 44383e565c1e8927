"""Write tables to CSV or Parquet, in pieces and atomically."""

import gzip
import re
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from frim_bridge.errors import DataError
from frim_bridge.system.files import atomic_path

#: Text that a spreadsheet would run as a formula, unless it is just a signed number.
FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
#: Kinds of Python label that Parquet has a type for.
DATED = ("date", "time")


def defuse(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run."""
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) and not NUMBER.fullmatch(value) else value


def require_table_path(path: Path) -> Path:
    if not path.name.lower().endswith((".csv", ".csv.gz", ".parquet")):
        raise DataError(f"Cannot tell the format of {path}. End its name with .csv, .csv.gz or .parquet.")
    return path


def write_table(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    """Write the `pieces` one after another. The format follows the suffix."""
    name = require_table_path(path).name.lower()
    with atomic_path(path) as scratch:
        if name.endswith(".parquet"):
            _write_parquet(pieces, scratch)
            return
        opener: Callable[..., IO[str]] = gzip.open if name.endswith(".gz") else open
        with opener(scratch, "wt", encoding="utf-8", newline="") as file:
            for number, piece in enumerate(pieces):
                file.write(csv_text(piece, header=not number))


def csv_text(table: pd.DataFrame, header: bool) -> str:
    # With this line ending a lone carriage return in a label is quoted too.
    safe = _map_text(table, defuse).rename(columns=defuse)
    return str(safe.to_csv(index=False, header=header, lineterminator="\r\n"))


def _map_text(table: pd.DataFrame, function: Callable[[object], object]) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        codes, distinct = pd.factorize(table[name])
        table[name] = np.array([*map(function, distinct), None], dtype=object)[codes]
    return table


def _write_parquet(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    import pyarrow
    from pyarrow import parquet

    writer, dated = None, list[Hashable]()
    try:
        for piece in pieces:
            dated = dated if writer else [name for name in piece if pd.api.types.infer_dtype(piece[name]) in DATED]
            # A column has one type, so other labels of Python types, which may be mixed, are written as text.
            mixed = [name for name in piece if piece[name].dtype == np.dtype(object) and name not in dated]
            piece = piece.assign(**{str(name): own for name, own in _map_text(piece[mixed], str).items()})
            table = pyarrow.Table.from_pandas(piece, preserve_index=False)
            repeating = [name for name in ("subject", "visit", "s") if name in piece]
            # Readers skip pieces by the ranges of these. Finding those of the estimates would take a third of the time.
            writer = writer or parquet.ParquetWriter(
                path, table.schema, use_dictionary=repeating, write_statistics=repeating
            )
            writer.write_table(table)
    except pyarrow.ArrowTypeError as error:
        raise DataError(
            f"A column mixes dates with other labels, which Parquet cannot hold. Write CSV. ({error})"
        ) from None
    finally:
        if writer:
            writer.close()
