"""Public curves from four fields, from a folder. A file that the folder lacks is fetched into it from its source."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pooch

import frim_bridge as fb
from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.readers.r_data import data_frames
from frim_bridge.model.families import FamilyName

SOURCES = "https://raw.githubusercontent.com/"
#: Each field's file in the folder; and failing that, the address of the original under `SOURCES` and its SHA-256.
FILES = {
    "glucose": (
        "glucose_5_people.csv.gz",
        "irinagain/iglu/33d72695d77900c62d4f408a748d821a08df9b0e/data/example_data_5_subject.rda",
        "1eeb7e14883faa78745ee141592f6b06d63613614c7ba29e947f4055535742de",
    ),
    "photometry": (
        "photometry_cues.csv.gz",
        "gloewing/photometry_FLMM/6139fc14acd3f0f8d60608f9d8850fe19f240e61/"
        "Tutorials/Photometry%20FLMM%20Guide%20Part%20I/binary.csv",
        "db92c36f5c45961e442cd0d807f99f9677e81014c8fa181a5f41d22790ec8b56",
    ),
    "dti": (
        "DTI.RData",
        "refunders/refund/839bb350497abbade51836da6587609242ea3920/data/DTI.RData",
        "eebc9c1d5f24d9dd392ebd41a6735552eea42f620f370426c7a0495c0af80ea3",
    ),
}
NHANES_FILE, NHANES_PEOPLE, ACTIVE_COUNTS = "nhanes_long.csv.gz", 171, 1853
#: Each set's family, and how many neighbouring points are hidden.
SETS: dict[str, tuple[FamilyName, int]] = {
    "glucose": ("gaussian", 24),
    "photometry": ("gaussian", 15),
    "dti": ("gaussian", 12),
    "log_counts": ("gaussian", 18),
    "active": ("binomial", 18),
    "steps": ("hurdle_negbinomial", 18),
    "counts": ("hurdle_lognormal", 18),
    "counts-gamma": ("hurdle_gamma", 18),
}
#: A day of glucose needs readings for so many of its 288 slots of five minutes.
FEWEST_READINGS = 72


@dataclass(frozen=True, eq=False)
class DataSet:
    """values: (visits, points), NaN where missing. subject: (visits,) codes. length: how many points to hide.

    from_logs: whether the values are expm1 of `log_counts`, and so are scored as their log1p.
    """

    values: FloatArray
    subject: IntArray
    family: FamilyName
    length: int
    from_logs: bool = False


@cache
def load_set(folder: Path, name: str) -> DataSet:
    """One of `SETS`."""
    if name == "dti":
        curves = fb.read_curves(_file(folder, name), "cca", subject="ID")
        return DataSet(curves.values, curves.subject, *SETS[name])
    from_logs = name.startswith("counts")
    if name in FILES:
        wide = (_glucose if name == "glucose" else _photometry)(_file(folder, name))
    else:
        outcome = "log_counts" if from_logs else name
        wide = _nhanes(folder, outcome).set_index(["id", "day", "minute"])[outcome].unstack()
    values, subject = wide.to_numpy(float), pd.factorize(wide.index.get_level_values("id"))[0]
    return DataSet(np.expm1(values) if from_logs else values, subject, *SETS[name], from_logs)


def as_curves(values: FloatArray, subject: IntArray) -> fb.Curves:
    """Curves whose visits are labelled by their rows in `values`."""
    return fb.Curves.from_matrix(values, subject, np.arange(len(values)))


def _file(folder: Path, name: str) -> Path:
    own, address, checksum = FILES[name]
    if (folder / own).is_file():
        return folder / own
    try:
        return Path(pooch.retrieve(SOURCES + address, checksum, address.rpartition("/")[2], folder))
    except (OSError, ValueError) as error:
        raise fb.DataError(f"{folder} has no {own}, and {SOURCES + address} could not be fetched: {error}") from error


def _glucose(path: Path) -> pd.DataFrame:
    readings = next(iter(data_frames(path.read_bytes()).values())) if path.suffix == ".rda" else pd.read_csv(path)
    slots = pd.to_datetime(readings["time"]).dt.tz_localize(None).dt.floor("5min")
    days = readings["gl"].groupby([readings["id"].astype(str), slots.dt.date.rename("day"), slots.dt.time]).mean()
    return days.unstack().dropna(thresh=FEWEST_READINGS)


def _photometry(path: Path) -> pd.DataFrame:
    trials = pd.read_csv(path, index_col="id")
    return trials.loc[:, trials.columns.str.startswith("photometry")]


def _nhanes(folder: Path, outcome: str) -> pd.DataFrame:
    """PhysioNet's counts give the first `NHANES_PEOPLE` of the paper's cohort, who are not those of the manual."""
    if (folder / NHANES_FILE).is_file():
        return pd.read_csv(folder / NHANES_FILE)
    if outcome == "steps":
        raise fb.DataError(f"{folder} has no {NHANES_FILE}, with the columns id, day, minute and steps.")
    files = folder if any(folder.glob("nhanes_1440_AC.*")) else fb.nhanes.download(folder, measure="AC")
    curves = fb.nhanes.load(files, measure="AC").curves
    table = curves.take(curves.subject < NHANES_PEOPLE).to_frame().rename(columns={curves.names.response: "log_counts"})
    return table.assign(active=(table["log_counts"] >= np.log1p(ACTIVE_COUNTS)).where(table["log_counts"].notna()))
