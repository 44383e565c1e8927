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


def fewest_rows(pattern: IntArray, vectors: FloatArray, scatter: FloatArray) -> tuple[IntArray, FloatArray]:
    """Rows with the same `scatter_by_pattern`, and their patterns. No pattern has more than there are columns."""
    size, counts = vectors.shape[1], np.bincount(pattern)
    crowded, kept = np.flatnonzero(counts > size), (counts <= size)[pattern]
    rows = roots(unpack(scatter[crowded], packed_positions(size))).reshape(-1, size)
    return np.concatenate([pattern[kept], crowded.repeat(size)]), np.vstack([vectors[kept], rows])


@kernel
def roots(matrices: FloatArray) -> FloatArray:
    """Replace each by its upper Cholesky factor. A row is 0 if its column is a combination of those before it."""
    for m in range(len(matrices)):
        for a in range(matrices.shape[1]):
            whole = matrices[m, a, a]
            for c in range(a):
                matrices[m, a, c] = 0.0
                for b in range(a, matrices.shape[1]):
                    matrices[m, a, b] -= matrices[m, c, a] * matrices[m, c, b]
            scale = 1 / np.sqrt(matrices[m, a, a]) if matrices[m, a, a] > 1e-13 * whole else 0.0
            for b in range(a, matrices.shape[1]):
                matrices[m, a, b] *= scale
    return matrices
