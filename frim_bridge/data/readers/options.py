"""What the user asked of a file, and what a file turned out to hold."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd
from numpy.typing import ArrayLike

from frim_bridge.data.visits import VisitColumns

DecimalMark = Literal[".", ","]


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """The arguments of `read_curves`. `day_start` is in minutes since midnight."""

    response: str | None
    subject: str
    visit: VisitColumns | None
    domain: str | None
    covariates: Sequence[str] | None
    timestamp: str | None
    grid: ArrayLike | None
    table: str | None
    encoding: str | None
    decimal: DecimalMark | None
    day_first: bool | None
    year_first: bool | None
    timezone: str | None
    day_start: float | None
    limits: tuple[float, float] | None


@dataclass(frozen=True)
class Device:
    """What is known of a monitor's export. Its times are in the column `TIMESTAMP`.

    response: the column of its main measurement. limits: the sensor's range, in the `unit` of that column.
    day_first: the order of its dates, if the format fixes it.
    """

    name: str
    response: str | None
    unit: str | None = None
    limits: tuple[float, float] | None = None
    day_first: bool | None = None


TIMESTAMP = "timestamp"


@dataclass(frozen=True, eq=False)
class Source:
    """A table whose cells are as the file held them.

    delimiter: None unless it was text. value_labels: for each coded column, what its codes stand for.
    """

    cells: pd.DataFrame
    delimiter: str | None = None
    device: Device | None = None
    value_labels: Mapping[Hashable, Mapping[Hashable, str]] = field(default_factory=dict)
