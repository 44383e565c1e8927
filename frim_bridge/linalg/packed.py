"""Symmetric matrices, stored as their lower triangles packed by rows."""

from functools import cache

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.kernels.jit import kernel


@cache
def packed_positions(size: int) -> IntArray:
    """(size, size): where each entry lies."""
    rows, columns = np.indices((size, size))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return np.asarray(high * (high + 1) // 2 + low)


def unpack(packed: FloatArray, positions: IntArray) -> FloatArray:
    """(matrices, rows, columns) in double precision: the entries of each at some of the `packed_positions`."""
    out = np.empty((len(packed), positions.size))
    _gather(packed, positions.ravel(), out)
    return out.reshape(len(packed), *positions.shape)


@kernel
def _gather(packed: FloatArray, flat: IntArray, out: FloatArray) -> None:
    for matrix in range(len(packed)):
        for entry in range(len(flat)):
            out[matrix, entry] = packed[matrix, np.uint64(flat[entry])]


@kernel
def scatter_by_pattern(pattern: IntArray, vectors: FloatArray, patterns: int) -> FloatArray:
    """The packed cross products of the visits' `vectors`, summed within each pattern."""
    size = vectors.shape[1]
    out = np.zeros((patterns, size * (size + 1) // 2))
    for v in range(len(vectors)):
        row, position = np.uint64(pattern[v]), 0
        for a in range(size):
            for b in range(a + 1):
                out[row, np.uint64(position + b)] += vectors[v, a] * vectors[v, b]
            position += a + 1
    return out
