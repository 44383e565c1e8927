"""Labels and covariates as JSON that keeps their types. Reading it runs nothing."""

import datetime
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from typing import Any, Literal
from uuid import UUID

import numpy as np
import pandas as pd

from frim_bridge.errors import DataError


def _timestamp(text: str, zone: str | None, unit: Literal["s", "ms", "us", "ns"]) -> pd.Timestamp:
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp.tz_convert(zone) if zone else stamp


#: Each type's name in a file, its class, and how it is taken apart and put together. Subclasses come first.
TYPES: dict[str, tuple[type, Callable[[Any], list[Any]], Callable[..., Hashable]]] = {
    "timestamp": (
        datetime.datetime,
        lambda x: [x.isoformat(), x.tzinfo and str(x.tzinfo), getattr(x, "unit", "us")],
        _timestamp,
    ),
    "date": (datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "duration": (
        datetime.timedelta,
        lambda x: [pd.Timedelta(x).value, getattr(x, "unit", "us")],
        lambda count, unit: pd.Timedelta(count).as_unit(unit),
    ),
    "period": (pd.Period, lambda x: [str(x), x.freqstr], pd.Period),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "uuid": (UUID, lambda x: [str(x)], UUID),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "tuple": (tuple, list, lambda *parts: parts),
}


def encode(value: object) -> Any:
    """A plain JSON value, or [type, parts...]."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    for name, (kind, parts, _) in TYPES.items():
        if isinstance(value, kind):
            return [name, *map(encode, parts(value))]
    raise DataError(f"The label {value!r} of type {type(value).__name__} cannot be stored. Give labels as text.")


def decode(value: Any) -> Hashable:
    return TYPES[value[0]][2](*map(decode, value[1:])) if isinstance(value, list) else value


def encode_labels(labels: Iterable[Hashable]) -> list[Any]:
    return [encode(label) for label in labels]


def decode_labels(values: list[Any]) -> pd.Index:
    labels: pd.Index = pd.Index([decode(value) for value in values], tupleize_cols=False)
    return labels


def encode_table(table: pd.DataFrame) -> dict[str, Any]:
    columns: dict[Hashable, object] = {}
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat
            columns[name] = {
                "levels": encode_labels(levels.categories),
                "ordered": bool(levels.ordered),
                "values": levels.codes.tolist(),
            }
        else:
            columns[name] = {"values": encode_labels(column)}
    return {"rows": len(table), "columns": columns}


def decode_table(stored: dict[str, Any]) -> pd.DataFrame:
    columns = {
        name: pd.Categorical.from_codes(column["values"], decode_labels(column["levels"]), column["ordered"])
        if "levels" in column
        else decode_labels(column["values"]).to_numpy()
        for name, column in stored["columns"].items()
    }
    return pd.DataFrame(columns, index=range(stored["rows"]))
