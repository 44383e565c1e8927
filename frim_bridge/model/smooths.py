"""The formula's s(x) and cr(x), and how the columns of a smooth are known by their names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.smoothing.splines import carry
from frim_bridge.smoothing.thin_plate import ThinPlate

#: mgcv's default size of a basis, with its constant.
USUAL_SIZE = 10
MOST_KNOTS = 300
#: A smooth's straight line is its column 0, which is not penalised. The others follow from the smoothest on.
COLUMN = re.compile(r"(?<![\w.])(s\([^\[\]]*\))\[(\d+)\]")
BY = re.compile(r"(?<![\w.])s\(([^()]*?),\s*by\s*=\s*(\w+)([^()]*)\)")


@stateful_transform  # type: ignore[untyped-decorator]
def smooth(x: pd.Series, *others: object, k: int | None = None, _state: Any = None, **options: object) -> FactorValues:
    """mgcv's default: a thin plate regression spline. Its penalty is the sum of the wiggly columns' squares."""
    if others or options:
        raise ValueError(
            "s() takes one numeric covariate, and k= or by=, as in s(age, k=6). For random curves, write (1 | id)"
        )
    if pd.Series(x).dtype.kind not in "iuf":
        raise ValueError("s() needs a numeric covariate. Add a factor as it is")
    values = np.asarray(x, dtype=float)
    if not np.isfinite(values).all():
        raise ValueError("the covariate of s() is infinite or undefined in some visits")
    if not _state:
        _state["knots"], _state["columns"] = _basis(values, k)
    return FactorValues(dict(enumerate(carry(_state["knots"], _state["columns"], values).T)), kind="numerical")


def _basis(values: FloatArray, size: int | None) -> tuple[FloatArray, FloatArray]:
    """The knots, and the columns there. In the data they have mean 0, and the wiggly ones have no slope."""
    knots = np.unique(values)
    knots = knots[np.linspace(0, len(knots) - 1, min(len(knots), MOST_KNOTS)).round().astype(int)]
    if len(knots) < 3:
        raise ValueError(f"the covariate of s() has {len(knots)} values, and a smooth needs 3. Add it without s()")
    size = min(USUAL_SIZE, len(knots)) if size is None else size
    if not isinstance(size, int) or not 3 <= size <= len(knots):
        raise ValueError(f"k={size} must be a whole number from 3 to {len(knots)}")
    plate = ThinPlate((knots - knots[0]) / np.ptp(knots), size)
    wiggly = plate.basis[:, 2:] * np.sign(plate.basis[-1, 2:]) / np.sqrt(plate.roughness[2:])
    lines, in_data = (np.vander(own - values.mean(), 2) for own in (knots, values))
    wiggly -= lines @ np.linalg.lstsq(in_data, carry(knots, wiggly, values))[0]
    return knots, np.column_stack([lines[:, 0], wiggly / wiggly[:, 0].std()])


@stateful_transform  # type: ignore[untyped-decorator]
def natural_spline(x: pd.Series, *arguments: object, _state: Any = None, **options: object) -> FactorValues:
    """formulaic's cr(). Its columns add up to 1, so beside an intercept the first is left out, as a factor's is."""
    columns = TRANSFORMS["cr"](x, *arguments, _state=_state, **options)
    return FactorValues(dict(columns), kind="numerical", spans_intercept=_state["constraints"] is None, drop_field=1)


def without_by(right: str) -> str:
    """mgcv's s(x, by=f) is s(x):f."""
    return BY.sub(r"s(\1\3):\2", right)


def smooth_rank(term: str) -> int | None:
    """The number of a column within its smooth, or the sum of those of several; None if it is of no smooth."""
    found = COLUMN.findall(term)
    return sum(int(number) for _, number in found) if found else None


def wiggly_columns(terms: Sequence[str]) -> list[IntArray]:
    """The positions of the penalised columns of each smooth. In s(x):f each level of f has its own."""
    found: dict[str, list[int]] = {}
    for position, term in enumerate(terms):
        if smooth_rank(term):
            found.setdefault(COLUMN.sub(r"\1", term), []).append(position)
    return [np.array(own) for own in found.values()]
