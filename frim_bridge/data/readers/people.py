"""Read a table with a row for each person, such as a survey's design."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from frim_bridge.data.columns import find_column, has_column
from frim_bridge.data.readers.cells import type_columns
from frim_bridge.data.readers.formats import read_file
from frim_bridge.data.readers.options import ReadOptions
from frim_bridge.data.readers.statistical import with_value_labels
from frim_bridge.errors import DataError


def read_people(path: Path, subject: str, covariates: Sequence[str]) -> pd.DataFrame:
    """In any of the formats that curves can have. Stray text among the numbers of the `covariates` is an error."""
    request = ReadOptions(subject=subject)
    source = read_file(path, request)
    try:
        labels = [find_column(source.cells.columns, subject, "subject")]
    except DataError as error:
        raise DataError(f"In {path}: {error} Both files must call it alike.") from None
    checked = [column for column in source.cells.columns if has_column(covariates, str(column))]
    frame = type_columns(source, labels, (), checked, request)
    return with_value_labels(frame, source.value_labels, set(labels), None)
