"""Find a table's columns and turn them into numbers, times of day and labels."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.errors import DataError

MISSING_WORDS = frozenset({"", "na", "nan", "n/a", "#n/a", "null", "."})
TRUTH_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
CLOCK = r"(?i)^(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([ap])\.?\s?m\.?)?$"
#: What a sensor writes for a reading below its range, and above it: in Latin letters without their accents, and in
#: Cyrillic, Greek, Hebrew, Arabic, Chinese, Japanese and Korean.
BEYOND_RANGE = (
    r"lo|low|niedrig|tief|bas(?:s[aeo])?|faible|ba(?:j|ix)[ao]|la?ag[te]?|lavt?|matala|alhainen|ni[sz]k[aeiouy]{1,2}|"
    r"nizak|alacsony|dusuk|scazuta?|madal|zem(?:as?|s)|низк\w+|низьк\w+|нис[ък]\w+|χαμηλ\w|נמו[ךכ]ה?|منخفضة?|"
    r"低\w{0,2}|낮음|저|[<\u2264]=?\s*[\d.,]+",
    r"hi|high|hoch|haute?|elevee?|(?:alt|elevad)[ao]|hoog|h[oø][gjy]t?|korkea|[vw][iy]sok[aeiouy]{0,2}|magas|yuksek|"
    r"ridicata?|korge|aukstas?|augst[as]|в[иы]сок\w*|υψηλ\w|גבוהה?|مرتفعة?|高\w{0,2}|높음|고|[>\u2265]=?\s*[\d.,]+",
)
#: The name of an index that holds the rows' numbers in their file. With several files, the file is the level before it.
ROW_NUMBER = "data row"


class ConvertsToPandas(Protocol):
    """A polars frame or an Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


class LazyTable(Protocol):
    """A polars lazy frame."""

    def collect(self) -> ConvertsToPandas: ...


Header = TypeVar("Header", bound=Hashable)
Table: TypeAlias = pd.DataFrame | ConvertsToPandas | LazyTable
#: One label of a subject or a visit, or several.
Labels: TypeAlias = Hashable | Iterable[Hashable]


def label_list(labels: Labels) -> list[Hashable]:
    """Several labels as a list, and one as a list of one."""
    return list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str | bytes) else [labels]


def printed_label(label: object) -> str:
    """A label as a file would have it."""
    if isinstance(label, tuple):
        return f"({', '.join(map(printed_label, label))})"
    return str(label).removesuffix(" 00:00:00")


def as_frame(data: Table) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, or an Arrow table."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        frame: pd.DataFrame = data.to_pandas()
        return frame
    raise DataError(
        f"The data must be a data frame or Curves, not {type(data).__name__}. "
        "Use fb.Curves.from_matrix for a matrix and fb.read_curves for a file."
    )


def has_column(columns: Iterable[Hashable], name: Hashable) -> bool:
    """Whether `find_column` has a candidate."""
    return any(str(column).strip().casefold() == str(name).strip().casefold() for column in columns)


def find_column(columns: Iterable[Header], name: Hashable, role: str) -> Header:
    """The column called `name`; failing that, the only one that differs in letter case or outer spaces."""
    columns = list(columns)
    folded = str(name).strip().casefold()
    matches = [column for column in columns if column == name] or [
        column for column in columns if str(column).strip().casefold() == folded
    ]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise DataError(f"Several columns could be the {role} {name!r}: {matches}. Rename all but one.")
    shown = ", ".join(repr(column) for column in columns[:20]) + (", ..." if len(columns) > 20 else "")
    raise DataError(f"There is no column {name!r} for the {role}. Name one of: {shown or 'none'}.")


def row_name(table: pd.Series | pd.DataFrame, position: int) -> str:
    """Where the user finds a row, for a message."""
    if table.index.names[-1] != ROW_NUMBER:
        return f"data row {position + 1}"
    if table.index.nlevels == 1:
        return f"data row {table.index[position]}"
    file, number = table.index[position]
    return f"data row {number} of {file}"


def blank_cells(column: pd.Series) -> pd.Series:
    """Marks the cells that are missing, or hold nothing but spaces."""
    empty = [cell for cell in column.unique() if isinstance(cell, str) and not cell.strip()]
    return column.isna() | column.isin(empty)


def beyond_range(word: str) -> int | None:
    """0 if a sensor writes this for a reading below its range, and 1 if for one above it."""
    letters = (letter for letter in unicodedata.normalize("NFD", word.lower()) if not unicodedata.combining(letter))
    plain = unicodedata.normalize("NFC", "".join(letters))
    return next((side for side, form in enumerate(BEYOND_RANGE) if re.fullmatch(form, plain)), None)


def beyond_range_error(name: Hashable, row: str, word: str) -> DataError:
    return DataError(
        f"Column {name!r} has {word!r} in {row}: a reading beyond the sensor's limits. Leaving such cells empty would "
        "bias the fit. Put the limits in their place, or give them when you read the file, as in limits=(40, 400) "
        "or --limits 40,400."
    )


def _distinct_text(column: pd.Series) -> tuple[IntArray, pd.Series]:
    """Codes (-1 for missing) and the distinct values as trimmed text, so that each is parsed once."""
    codes, distinct = pd.factorize(column)
    return codes, pd.Series([str(value).strip() for value in distinct], dtype=object)


def to_numbers(column: pd.Series) -> FloatArray:
    """The column as floats with NaN for missing. TRUE/FALSE and yes/no count as 1 and 0."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return np.asarray(column if column.dtype == float else column.to_numpy(dtype=float, na_value=np.nan))
    codes, text = _distinct_text(column)
    numbers = np.full(len(text) + 1, np.nan)
    for position, word in enumerate(text):
        if word.lower() in MISSING_WORDS:
            continue
        try:
            numbers[position] = TRUTH_WORDS[word.lower()] if word.lower() in TRUTH_WORDS else float(word)
        except ValueError:
            row = row_name(column, int(np.argmax(codes == position)))
            if beyond_range(word) is not None:
                raise beyond_range_error(column.name, row, word) from None
            raise DataError(
                f"Column {column.name!r} must hold numbers, but {row} has {word!r}. "
                "Correct it, or leave it empty if it is missing."
            ) from None
    return numbers[codes]


def to_locations(column: pd.Series) -> tuple[FloatArray, bool]:
    """The domain as numbers, and whether it held clock times, which become minutes since midnight."""
    if column.dtype.kind == "m":
        return to_numbers(column.dt.total_seconds() / 60), True
    present = column.iloc[:1000].dropna()
    if column.dtype.kind == "M" or (len(present) and re.match(r"\d{4}-\d\d-\d\d", str(present.iloc[0]))):
        raise DataError(
            f"Column {column.name!r} holds dates (first: {present.iloc[0]}). If each day is a curve, read the file "
            f"with fb.read_curves(..., timestamp={column.name!r}) or --timestamp, or give a column of the date and "
            "one of the time of day. If a curve runs over many days, give the days since its start as numbers."
        )
    if not pd.api.types.is_numeric_dtype(column.dtype):
        codes, text = _distinct_text(column)
        parts = text.str.extract(CLOCK)
        if len(text) and parts[0].notna().all():
            hours = parts[0].astype(float)
            hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["p", "P"]))
            minutes = 60 * hours + parts[1].astype(float) + parts[2].astype(float).fillna(0) / 60
            return np.append(minutes.to_numpy(dtype=float), np.nan)[codes], True
        if parts[0].notna().any():
            raise DataError(
                f"Column {column.name!r} mixes clock times with other values (first: "
                f"{text[parts[0].isna()].iloc[0]!r}). Write every time as HH:MM or HH:MM:SS."
            )
    return to_numbers(column), False


def run_starts(columns: Sequence[pd.Series]) -> IntArray:
    """The rows at which any of the `columns` may change. A visit's rows mostly come together, so these are few."""
    changes = np.zeros(len(columns[0]), dtype=bool)
    changes[:1] = True
    for column in columns:
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        values = column.to_numpy() if is_plain else pd.factorize(column)[0]
        changes[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(changes)


def to_labels(column: pd.Series, role: str, runs: IntArray | None = None) -> tuple[IntArray, pd.Index]:
    """Codes into the sorted distinct labels. The order depends on the labels alone, never on the rows.

    With its `run_starts`, the codes are those of these rows alone.
    """
    codes, distinct = pd.factorize(column if runs is None else column.iloc[runs])
    if (codes < 0).any():
        missing = pd.factorize(column)[0] < 0
        raise DataError(
            f"Column {column.name!r} has {missing.sum()} missing values (first: "
            f"{row_name(column, int(np.argmax(missing)))}). "
            f"Every row needs a {role}: fill them in or drop those rows."
        )
    labels = pd.Index(distinct.tolist(), tupleize_cols=False)
    try:
        order = labels.argsort()
    except TypeError:
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
    return np.argsort(order).astype(np.int32)[codes], labels[order]


def to_covariate(column: pd.Series) -> pd.Series:
    """A covariate in plain NumPy form: numbers, booleans, or a categorical with only the levels in use."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    plain = pd.Series(column.astype(object).where(column.notna(), np.nan), name=column.name).infer_objects()
    if plain.dtype.kind in "biuf":
        return plain
    if all(isinstance(cell, Decimal | int | float) for cell in plain):
        return plain.astype(float)
    return plain.astype(pd.CategoricalDtype(to_labels(plain.dropna(), "value")[1]))
