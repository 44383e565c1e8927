"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
#: Some of the visits, in ascending order.
Rows = IntArray | BoolArray | slice
#: Draws are kept in single precision, whose rounding is far below their Monte Carlo error.
DrawArray = NDArray[np.float32]


def evenly_spaced(total: int, most: int) -> IntArray:
    """At most so many of the numbers from 0 up to `total`, spread evenly."""
    return np.unique(np.linspace(0, total - 1, min(most, total)).astype(int))
