"""Delimited text: its encoding, its delimiter and its header."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from frim_bridge.data.columns import has_column
from frim_bridge.errors import DataError, FrimWarning

DELIMITERS = ",;\t|"
#: The header must be among this many first lines.
HEADER_SEARCH = 100
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(content: bytes, encoding: str | None, path: Path) -> str:
    """Unicode is recognised. Anything else is taken for Windows-1252, with a warning, if it looks Western."""
    start = content[:2000]
    encoding = encoding or next((name for mark, name in MARKS if content.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) / 5:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    remedy = "Name its encoding, as in encoding='cp1251' or --encoding cp1251, or save it as UTF-8."
    try:
        try:
            text = content.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            # Western words have a few accented letters; other scripts have nothing else. C3 begins UTF-8's own.
            if encoding or re.search(rb"[\x80-\xff]{4}|\xc3[\x80-\xbf]", content):
                raise
            text = content.decode("cp1252")
            example = text[max(error.start - 8, 0) : error.start + 8]
            message = f"{path} is not UTF-8, and was read as Windows-1252, as in {example!r}. Is that wrong? {remedy}"
            warnings.warn(message, FrimWarning, stacklevel=4)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(f"{path} is not {encoding or 'UTF-8'} text (first at line {line}). {remedy}") from None
    except LookupError:
        raise DataError(f"The encoding {encoding!r} is not known. {remedy}") from None
    if "\0" in text:
        raise DataError(f"{path} is not text, Parquet, Excel or R data. Save it in one of those formats.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def find_header(rows: list[list[str]], subject: str) -> int:
    """The first full row that names the subject's column, or else the first full row. Titles are not full."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(count for count in filled if count).most_common(1)
    full = [
        number for number, count in enumerate(filled) if usual and count >= min(max(usual[0][0] / 2, 3), usual[0][0])
    ]
    return next((number for number in full if has_column(rows[number], subject)), full[0] if full else 0)


def with_header(cells: pd.DataFrame) -> pd.DataFrame:
    """Make the first row the header, and drop blank rows and blank unnamed columns."""
    header = [str(cell).strip() for cell in cells.iloc[0].astype(object).fillna("")]
    body = cells.iloc[1:]
    blank = pd.DataFrame({position: _blank(body[position]) for position in body})
    kept = [bool(name) or not blank[position].all() for name, position in zip(header, body, strict=True)]
    body = body.loc[~blank.all(axis=1), kept].reset_index(drop=True)
    return body.set_axis([name for name, keep in zip(header, kept, strict=True) if keep], axis=1)


def _blank(column: pd.Series) -> pd.Series:
    empty = [cell for cell in column.unique() if isinstance(cell, str) and not cell.strip()]
    return column.isna() | column.isin(empty)


def read_delimited(text: str, subject: str, path: Path) -> tuple[pd.DataFrame, str]:
    """The cells as text, and the delimiter."""
    if not text.strip():
        raise DataError(f"{path} is empty.")
    if "\n" not in text:
        text = text.replace("\r", "\n")
    lines = text.split("\n", HEADER_SEARCH)[:HEADER_SEARCH]
    candidates = []
    for delimiter in DELIMITERS:
        rows = [
            next(csv.reader([line.replace("\r", "")[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
            for line in lines
        ]
        number = find_header(rows, subject)
        candidates.append((has_column(rows[number], subject), len(rows[number]), delimiter, number))
    _, width, delimiter, number = max(candidates)
    try:
        cells = pd.read_csv(
            io.StringIO(text[sum(len(line) + 1 for line in lines[:number]) :]),
            sep=delimiter,
            header=None,
            names=range(width + 1),
            dtype="category",
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        reason = str(error).split("C error: ")[-1].strip()
        raise DataError(f"{path} is not a regular table: {reason}. Check its quotes and its delimiters.") from None
    if not (empty := _blank(cells[width])).all():
        raise DataError(
            f"{path} has more fields than its header in data row {empty.argmin()}. "
            f"Quote the values that contain {delimiter!r}, and give every column a name."
        )
    return with_header(cells), delimiter
