"""Sort a table's covariates into those with one value for each visit, and those that vary along the curve."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.columns import to_covariate
from frim_bridge.data.courses import MOST_LEVELS, Course
from frim_bridge.data.packing import ROWS_PER_PIECE, pack_rows


def visit_covariates(table: pd.DataFrame, first: IntArray) -> pd.DataFrame:
    """The `first` row of each visit, in plain types."""
    rows = table.iloc[first]
    return pd.DataFrame({str(name): to_covariate(rows[name]) for name in rows}, index=range(len(first)))


def first_change(column: pd.Series, row_visit: IntArray, first: IntArray) -> int | None:
    """The first row whose value is not that of its visit's `first` row, if there is one."""
    codes = pd.factorize(column)[0]
    own = codes[first]
    for start in range(0, len(codes), ROWS_PER_PIECE):
        rows = slice(start, start + ROWS_PER_PIECE)
        if (differs := codes[rows] != own[row_visit[rows]]).any():
            return start + int(np.argmax(differs))
    return None


def sort_covariates(
    frame: pd.DataFrame,
    wanted: Iterable[Hashable],
    taken: Collection[Hashable],
    by_name: bool,
    row_visit: IntArray,
    first: IntArray,
    points: FloatArray,
) -> tuple[pd.DataFrame, dict[str, int], dict[str, Course]]:
    """The constant columns of a long table; for each other one, a row where it changes; and their courses.

    The `taken` columns have other roles, and get no course. Nor does text of many values, unless wanted `by_name`.
    """
    constant, differing, courses = [], {}, {}
    for name in dict.fromkeys(wanted):
        if (row := first_change(frame[name], row_visit, first)) is None:
            constant.append(name)
            continue
        differing[str(name)] = row
        if name in taken:
            continue
        if by_name or pd.api.types.is_numeric_dtype(frame[name].dtype) or frame[name].nunique() <= MOST_LEVELS:
            flat = Course.of(frame[name])
            courses[str(name)] = replace(flat, values=pack_rows(row_visit, points, flat.values)[0])
    return visit_covariates(frame[constant], first), differing, courses
