"""Check the columns of a survey's table."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.choices import Replication
from frim_bridge.data.columns import find_column, to_labels, to_numbers
from frim_bridge.errors import DataError, require_choice, require_number

#: Replicate weights add up to about what the weights do. Beyond this factor they are on another scale.
OTHER_SCALE = 2.0


def one_row_each(table: pd.DataFrame, subject: str, needed: Sequence[str]) -> pd.DataFrame:
    """By the subjects' labels. Of a table with several rows for some, only the columns that do not vary are kept."""
    codes, labels = to_labels(table[find_column(table.columns, subject, "subject")], "subject")
    first = np.unique(codes, return_index=True)[1]
    if len(first) < len(table):
        varies = table.groupby(codes).nunique(dropna=False) > 1
        if faulty := [name for name in needed if varies[name].any()]:
            own = varies[faulty[0]].to_numpy()
            values = table[faulty[0]][codes == np.argmax(own)].drop_duplicates().tolist()
            raise DataError(
                f"Column {faulty[0]!r} varies within {own.sum():,} subjects (first: subject {labels[own][0]}, "
                f"{values[0]} and {values[1]}). A survey's design has one value for each subject."
            )
        table = table.loc[:, ~varies.any().to_numpy()]
    return table.iloc[first].set_axis(labels)


def weight_column(people: pd.DataFrame, name: str) -> FloatArray:
    weights = to_numbers(people[name])
    faults = {"missing": np.isnan(weights), "negative": weights < 0, "infinite": np.isinf(weights)}
    for fault, faulty in faults.items():
        if faulty.any():
            raise DataError(
                f"Column {name!r} has {faulty.sum():,} {fault} weights (first: subject "
                f"{people.index[faulty][0]}). Give each a number of 0 or more; 0 stands for nobody."
            )
    if not weights.any():
        raise DataError(f"Every weight in column {name!r} is 0. Name the column of the sampling weights.")
    return weights


def group_column(people: pd.DataFrame, name: str, role: str) -> tuple[IntArray, pd.Index]:
    """The codes and the labels of the strata or the sampling units."""
    if (missing := people[name].isna().to_numpy()).any():
        raise DataError(
            f"Column {name!r} is missing for {missing.sum():,} people (first: subject "
            f"{people.index[missing][0]}). Everyone sampled needs a {role}."
        )
    codes, labels = to_labels(people[name], role)
    return codes.astype(np.intp), labels


def replicate_names(table: pd.DataFrame, asked: str | Sequence[str] | None, weight: str | None) -> list[str]:
    """Those that are listed, or that match a regular expression."""
    if asked is None:
        return []
    if not isinstance(asked, str):
        names = [find_column(table.columns, name, "replicate weight") for name in asked]
    else:
        try:
            names = [name for name in table.columns if name != weight and re.match(asked, str(name))]
        except re.error as error:
            raise DataError(f"replicates={asked!r} is no regular expression: {error}. List the columns.") from None
    if len(names) < 2:
        raise DataError(f"replicates={asked!r} names {len(names)} columns. List them, or give how their names begin.")
    return names


def replicate_weights(people: pd.DataFrame, names: Sequence[str], weights: FloatArray) -> FloatArray:
    found = np.column_stack([np.zeros((len(weights), 0)), *(weight_column(people, name) for name in names)])
    if names and not 1 / OTHER_SCALE < found.mean() / weights.mean() < OTHER_SCALE:
        raise DataError(
            f"The replicate weights average {found.mean():.4g}, and the weights {weights.mean():.4g}. If the "
            "replicates are factors, multiply them by the weight."
        )
    if (stray := found.any(axis=1) & (weights == 0)).any():
        raise DataError(f"Subject {people.index[stray][0]} has a weight of 0 but other replicate weights.")
    return found


def replicate_scales(count: int, method: Replication | None, rho: float | None, scale: ArrayLike | None) -> FloatArray:
    """The factor on each replicate's squared departure."""
    if not count:
        if (method, rho) != (None, None) or scale is not None:
            raise DataError("replication, rho and scale describe replicate weights. Name their columns in replicates=.")
        return np.zeros(0)
    if (method is None) == (scale is None):
        raise DataError(
            'Say how the replicate weights were made: either replication="brr", "fay", "jk1", "jk2", "sdr" or '
            '"bootstrap"; or scale=, the factor on each squared departure, as for a stratified jackknife.'
        )
    if (method == "fay") == (rho is None):
        raise DataError('Fay\'s coefficient goes with his method: give both replication="fay" and rho=, such as 0.5.')
    if method is None:
        return _given_scales(count, scale)
    require_choice("replication", method, Replication)
    require_number("rho", rho := rho or 0.0)
    if not 0 <= rho < 1:
        raise DataError(f"rho={rho} must be at least 0, and below 1.")
    halves = 1 / (count * (1 - rho) ** 2)
    each = {
        "brr": halves,
        "fay": halves,
        "jk1": 1 - 1 / count,
        "jk2": 1,
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }
    return np.full(count, float(each[method]))


def _given_scales(count: int, scale: ArrayLike | None) -> FloatArray:
    try:
        scales = np.broadcast_to(np.asarray(scale, dtype=float), count).copy()
        if np.isfinite(scales).all() and scales.min() >= 0 and scales.any():
            return scales
    except (TypeError, ValueError):
        pass
    raise DataError(f"scale must be one positive number, or one for each of the {count} replicates.")
