"""Find the labels of one table in another."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from frim_bridge.arrays import IntArray
from frim_bridge.data.columns import printed_label


def match_labels(known: pd.Index, labels: Iterable[Hashable]) -> IntArray:
    """The position of each label in `known`, or -1. Failing an equal label, one that prints the same will do."""
    exact = {label: code for code, label in enumerate(known)}
    printed = {_as_printed(label): code for code, label in enumerate(known)}
    return np.array([exact.get(label, printed.get(_as_printed(label), -1)) for label in labels], dtype=np.intp)


def _as_printed(label: object) -> str:
    """A column with a missing value turns 101 into 101.0."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", printed_label(label))
