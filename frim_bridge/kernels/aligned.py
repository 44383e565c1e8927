"""Arrays for kernels that work in `lanes`, at the addresses from which those load fastest."""

from math import prod
from typing import Any

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray
from frim_bridge.kernels.lanes import LANES, LINE


def _aligned(shape: tuple[int, ...], dtype: type) -> Any:
    more: Any = np.empty(prod(shape) + LINE, dtype)
    return more[-more.ctypes.data % LINE // more.itemsize :][: prod(shape)].reshape(shape)


def padded(values: Any, shape: tuple[int, ...]) -> DrawArray:
    """`values` in single precision, filled up with zeros to `shape`."""
    out: DrawArray = _aligned(shape, np.float32)
    out[:] = 0
    out[tuple(map(slice, np.shape(values)))] = values
    return out


def in_lines(values: FloatArray, dtype: Any) -> FloatArray:
    """`values` in this precision, with the last axis filled up with zeros to whole lines, for `load_line`."""
    *shape, width = values.shape
    out: FloatArray = _aligned((*shape, width + -width % (LINE // np.dtype(dtype).itemsize)), dtype)
    out[..., :width], out[..., width:] = values, 0
    return out


def room(*shape: int) -> FloatArray:
    """For a kernel to `store` an array of lanes in, of this `shape` and in double precision."""
    return np.asarray(_aligned((*shape, LANES), float))
