"""PhysioNet's layout: for each measure, a table with a row for each person-day and a column for each minute."""

import lzma
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from frim_bridge.arrays import FloatArray
from frim_bridge.data.columns import find_column, to_numbers
from frim_bridge.datasets.nhanes.cohort import MINUTES, NON_WEAR, Cohort, Preparation, assemble
from frim_bridge.datasets.nhanes.files import find_file, require_file
from frim_bridge.datasets.nhanes.people import read_people
from frim_bridge.errors import DataError

KEYS = {"SEQN": "id", "PAXDAYM": "day", "PAXDAYWM": "weekday"}
DAYS_PER_CHUNK = 4000
WEAR, FLAGS = "PAXPREDM", "PAXFLGSM"


def read_physionet(
    folder: str | Path,
    preparation: Preparation | None = None,
    *,
    measure: str | None = None,
    columns: Sequence[str] = (),
) -> Cohort:
    """Stream PhysioNet's files, and prepare the cohort.

    Parameters
    ----------
    folder : str or Path
        Has nhanes_1440_<measure>.csv.xz, the masks, and subject-info.csv or DEMO_*.xpt.
    preparation : Preparation, optional
        The steps; by default the paper's.
    measure : str, optional
        By default MIMS ("PAXMTSM"), or the counts ("AC") if only they are there.
    columns : sequence of str, optional
        Further covariates, such as "BMXBMI", from any of CDC's tables in the folder.

    Returns
    -------
    Cohort
        The curves, the survey's design, and what each step excluded.
    """
    folder, options, notes = Path(folder), preparation or Preparation(), []
    if measure is None:
        only_counts = find_file(folder, _pattern("PAXMTSM")) is None and find_file(folder, _pattern("AC"))
        measure = "AC" if only_counts else "PAXMTSM"
    path, masks = require_file(folder, _pattern(measure)), {}
    for name, wanted, what in (
        (WEAR, options.mask_nonwear, "non-wear"),
        (FLAGS, options.mask_flagged, "flagged"),
    ):
        if wanted and (found := find_file(folder, _pattern(name))):
            masks[name] = _read_mask(found, name)
        elif wanted:
            notes.append(
                f"There is no nhanes_1440_{name} file, so {what} minutes are missing only where {path.name} says so."
            )
    return assemble(_masked(path, masks), read_people(folder, columns), options, measure, notes)


def _pattern(measure: str) -> str:
    return f"nhanes_1440_{measure}.csv*"


def _chunks(path: Path) -> Iterator[tuple[pd.DataFrame, FloatArray]]:
    try:
        with pd.read_csv(path, chunksize=DAYS_PER_CHUNK, low_memory=False) as reader:
            for chunk in reader:
                keys = pd.DataFrame(
                    {ours: chunk[find_column(chunk.columns, name, path.name)] for name, ours in KEYS.items()}
                )
                minutes = {int(name[4:]): name for name in chunk.columns if name.lower().startswith("min_")}
                if sorted(minutes) != list(range(1, MINUTES + 1)):
                    raise ValueError(f"it has {len(minutes)} minute columns where min_1 to min_1440 should be")
                yield (
                    keys.astype(int),
                    np.column_stack([to_numbers(chunk[minutes[minute]]) for minute in sorted(minutes)]),
                )
    except DataError:
        raise
    except (ValueError, EOFError, OSError, lzma.LZMAError) as error:
        raise DataError(f"{path} is truncated or not in PhysioNet's layout: {error}. Download it again.") from None


def _read_mask(path: Path, name: str) -> tuple[Path, pd.MultiIndex, NDArray[np.uint8]]:
    """The file's person-days, and their bad minutes packed into bits: 23 MB for the whole survey."""
    keys, bits = [], []
    for days, values in _chunks(path):
        keys.append(days[["id", "day"]])
        bits.append(np.packbits(values == NON_WEAR if name == WEAR else values > 0, axis=1))
    index = pd.MultiIndex.from_frame(pd.concat(keys))
    if index.has_duplicates:
        raise DataError(f"{path} has the person and day {index[index.duplicated()][0]} twice. Download it again.")
    return path, index, np.vstack(bits)


def _masked(
    path: Path, masks: dict[str, tuple[Path, pd.MultiIndex, NDArray[np.uint8]]]
) -> Iterator[tuple[pd.DataFrame, FloatArray]]:
    for days, values in _chunks(path):
        # -0.01 stands for a minute that could not be computed.
        values[values < 0] = np.nan
        for source, index, bits in masks.values():
            rows = index.get_indexer(pd.MultiIndex.from_frame(days[["id", "day"]]))
            if (rows < 0).any():
                absent = days[rows < 0].iloc[0]
                raise DataError(f"{source} lacks person {absent['id']}, day {absent['day']}. Use files of one version.")
            values[np.unpackbits(bits[rows], axis=1).astype(bool)] = np.nan
        yield days, values
