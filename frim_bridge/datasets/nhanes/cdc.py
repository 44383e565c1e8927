"""CDC's own files: PAXMIN, with a row for each person-minute, PAXHD and DEMO."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from frim_bridge.arrays import FloatArray
from frim_bridge.datasets.nhanes.cohort import MINUTES, NON_WEAR, Cohort, Preparation, assemble
from frim_bridge.datasets.nhanes.files import find_files, require_file, xpt_chunks
from frim_bridge.datasets.nhanes.people import DEMOGRAPHICS, read_people
from frim_bridge.errors import DataError

SAMPLES_PER_MINUTE = 4800


def read_cdc(
    folder: str | Path,
    preparation: Preparation | None = None,
    *,
    measure: str | None = None,
    columns: Sequence[str] = (),
) -> Cohort:
    """Stream CDC's files, and prepare the cohort.

    Parameters
    ----------
    folder : str or Path
        Has PAXMIN_*.xpt, PAXHD_*.xpt and DEMO_*.xpt.
    preparation : Preparation, optional
        The steps; by default the paper's.
    measure : str, optional
        A column of PAXMIN; by default MIMS ("PAXMTSM").
    columns : sequence of str, optional
        Further covariates, such as "BMXBMI", from any of CDC's tables in the folder.

    Returns
    -------
    Cohort
        The curves, the survey's design, and what each step excluded.
    """
    folder, options, measure = Path(folder), preparation or Preparation(), measure or "PAXMTSM"
    for pattern in ("PAXMIN_*.xpt", "PAXHD_*.xpt", DEMOGRAPHICS):
        require_file(folder, pattern)
    starts = first_minutes(folder)
    pieces = (
        _days(rows, starts, options, measure, path)
        for path in find_files(folder, "PAXMIN_*.xpt")
        for rows in _whole_people(path, ["SEQN", "PAXDAYWM", "PAXSSNMP", "PAXPREDM", "PAXQFM", measure])
    )
    return assemble(pieces, read_people(folder, columns), options, measure, [])


def first_minutes(folder: Path) -> pd.Series:
    """By SEQN, the minute of the first day in which the monitor started."""
    table = pd.concat(
        chunk for path in find_files(folder, "PAXHD_*.xpt") for chunk in xpt_chunks(path, ["SEQN", "PAXFTIME"])
    )
    parts = table["PAXFTIME"].str.decode("ascii").str.extract(r"(\d+):(\d\d)").astype(float)
    return pd.Series((60 * parts[0] + parts[1]).to_numpy(), index=table["SEQN"].astype(int)).dropna()


def _whole_people(path: Path, columns: list[str]) -> Iterator[pd.DataFrame]:
    """Pieces of the file that do not cut through a person."""
    held = None
    for chunk in xpt_chunks(path, columns):
        rows = chunk if held is None else pd.concat([held, chunk])
        last = (rows["SEQN"] == rows["SEQN"].iloc[-1]).to_numpy()
        held = rows[last]
        if not last.all():
            yield rows[~last]
    if held is not None:
        yield held


def _codes(column: pd.Series) -> FloatArray:
    """CDC stores these small numbers as text."""
    codes, distinct = pd.factorize(column)
    numbers = [float(code or "nan") if isinstance(code, bytes) else code for code in distinct]
    return np.asarray(np.array([*numbers, np.nan])[codes])


def _days(
    rows: pd.DataFrame, starts: pd.Series, options: Preparation, measure: str, path: Path
) -> tuple[pd.DataFrame, FloatArray]:
    person = rows["SEQN"].to_numpy(dtype=int)
    since_midnight = starts.reindex(person).to_numpy() + rows["PAXSSNMP"].to_numpy() // SAMPLES_PER_MINUTE
    if np.isnan(since_midnight).any():
        raise DataError(
            f"Person {person[np.isnan(since_midnight)][0]} of {path.name} has no starting time. "
            "Put the PAXHD file of the same survey cycle beside it."
        )
    day, minute = np.divmod(since_midnight.astype(int), MINUTES)
    keys, first, row = np.unique(person * 100 + day + 1, return_index=True, return_inverse=True)
    values = rows[measure].to_numpy(dtype=float)
    bad = values < 0
    if options.mask_nonwear:
        bad |= _codes(rows["PAXPREDM"]) == NON_WEAR
    if options.mask_flagged:
        bad |= rows["PAXQFM"].to_numpy() > 0
    minutes = np.full((len(keys), MINUTES), np.nan)
    minutes[row, minute] = np.where(bad, np.nan, values)
    return pd.DataFrame({"id": keys // 100, "day": keys % 100, "weekday": _codes(rows["PAXDAYWM"])[first]}), minutes
