"""Everyone whom NHANES sampled: their demographics, the survey's design, and any further columns."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from frim_bridge.data.columns import find_column, has_column
from frim_bridge.datasets.nhanes.files import find_files, require_file, xpt_chunks, xpt_columns
from frim_bridge.errors import DataError

SUBJECT_INFO, DEMOGRAPHICS = "subject-info.csv", "DEMO_*.xpt"
#: Our name for each column, and those that it has in CDC's files and in PhysioNet's. Age is top-coded at 80.
NAMES = {
    "age": ("RIDAGEYR", "age_in_years_at_screening"),
    "gender": ("RIAGENDR", "gender"),
    "race": ("RIDRETH3", "RIDRETH1"),
    "cycle": ("SDDSRVYR", "data_release_cycle"),
    "stratum": ("SDMVSTRA", "masked_variance_pseudo_stratum"),
    "psu": ("SDMVPSU", "masked_variance_pseudo_psu"),
    "weight": ("WTMEC2YR", "full_sample_2_year_mec_exam_weight"),
}
DESIGN = ["stratum", "psu", "weight"]
GENDERS = {1: "Male", 2: "Female"}
RACES = {1: "Mexican American", 2: "Other Hispanic", 3: "White", 4: "Black", 5: "Other", 6: "Asian", 7: "Other"}


def read_people(folder: Path, columns: Sequence[str] | str = ()) -> pd.DataFrame:
    """By SEQN, from the DEMO files and from subject-info.csv. Those of `NAMES` that neither has are left out."""
    paths = [*find_files(folder, DEMOGRAPHICS), *find_files(folder, SUBJECT_INFO)] or [
        require_file(folder, SUBJECT_INFO)
    ]
    people = _joined([_in_our_names(path) for path in paths])
    for name in [columns] if isinstance(columns, str) else columns:
        if name not in people:
            people[name] = _further(folder, name)
    return people


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Of a person in several, the first value that is not missing."""
    return pd.concat(tables).groupby(level=0).first()


def _header(path: Path) -> list[str]:
    return list(pd.read_csv(path, nrows=0).columns) if path.suffix.lower() == ".csv" else xpt_columns(path)


def _read(path: Path, columns: list[str]) -> pd.DataFrame:
    if path.suffix.lower() == ".csv":
        table = pd.read_csv(path)
        table = table[[find_column(table.columns, name, path.name) for name in ("SEQN", *columns)]]
    else:
        table = pd.concat(xpt_chunks(path, ["SEQN", *columns]))
        table = table.assign(
            **{str(name): own.str.decode("latin1") for name, own in table.select_dtypes(object).items()}
        )
    return table.set_axis(["id", *columns], axis=1).astype({"id": int}).set_index("id")


def _in_our_names(path: Path) -> pd.DataFrame:
    header = _header(path)
    found = {ours: [name for name in names if has_column(header, name)] for ours, names in NAMES.items()}
    for needed in ("age", "gender"):
        found[needed] = found[needed] or [NAMES[needed][path.suffix.lower() == ".csv"]]
    names = {own[0]: ours for ours, own in found.items() if own}
    table = _read(path, list(names)).rename(columns=names)
    coded = {name: codes for name, codes in (("gender", GENDERS), ("race", RACES)) if name in table}
    return table.assign(
        **{name: table[name].map(codes) for name, codes in coded.items() if table[name].dtype.kind in "if"}
    )


def _further(folder: Path, name: str) -> pd.Series:
    """From any of the folder's tables that has a row for each person."""
    paths = [path for path in find_files(folder, "*.xpt") if not path.name.upper().startswith("PAXMIN")]
    tables = {
        path: _read(path, [name])
        for path in (*paths, *find_files(folder, SUBJECT_INFO))
        if has_column(_header(path), name)
    }
    if not tables:
        raise DataError(
            f"No table in {folder} has a column {name!r}. Put CDC's file there, such as BMX_G.xpt for BMXBMI."
        )
    if repeated := [path.name for path, table in tables.items() if table.index.has_duplicates]:
        raise DataError(f"{repeated[0]} has several rows for some people, so {name!r} is no covariate of a person.")
    return _joined(list(tables.values()))[name]


def of_the_cycles(people: pd.DataFrame, monitored: pd.Series) -> pd.DataFrame:
    """Those of the two-year cycles in which somebody was `monitored`.

    Each cycle's weights add up to the whole population, so they are divided by the number of cycles.
    """
    if not {"cycle", "weight"} <= set(people.columns):
        return people
    cycles = people["cycle"].reindex(monitored.unique()).dropna().unique()
    own = people[people["cycle"].isin(cycles) | people.index.isin(monitored)]
    return own.assign(weight=own["weight"] / max(len(cycles), 1))
