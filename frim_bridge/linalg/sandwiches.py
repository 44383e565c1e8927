"""Many small symmetric matrices, each between the same few columns. They are too small for BLAS to be quick."""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.kernels.aligned import in_lines
from frim_bridge.kernels.jit import inlined, kernel
from frim_bridge.kernels.lanes import LINE, load_line, store


def sandwiches(gram: FloatArray, columns: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
    """F'G F and F'G D for each G of `gram`, summed in its precision. `columns` is [F, D], and F has `size`."""
    found = np.empty((len(gram), size, size)), np.empty((len(gram), size, columns.shape[1] - size))
    functions, halves = (in_lines(columns[:, :size], gram.dtype) for _ in range(2))
    both = in_lines(np.zeros((columns.shape[1], size)), gram.dtype)
    _sandwiches(np.ascontiguousarray(gram), columns.astype(gram.dtype, order="C"), functions, halves, both, *found)
    return found


@inlined
def _transposed_times(left: FloatArray, right: FloatArray, out: FloatArray) -> None:
    """left' right, for a `right` in whole lines. Four rows go together, whose sums need not wait for each other."""
    last = left.shape[1] - 1
    for start in range(0, right.shape[1], LINE // right.itemsize):
        for a in range(0, last + 1, 4):
            b, c, d = np.uint64(min(a + 1, last)), np.uint64(min(a + 2, last)), np.uint64(min(a + 3, last))
            first = second = third = fourth = 0 * load_line(right, (0, start))
            for j in range(len(left)):
                line = load_line(right, (j, start))
                first, second = first + left[j, np.uint64(a)] * line, second + left[j, b] * line
                third, fourth = third + left[j, c] * line, fourth + left[j, d] * line
            store(out, (a, start), first)
            store(out, (b, start), second)
            store(out, (c, start), third)
            store(out, (d, start), fourth)


@kernel
def _sandwiches(
    gram: FloatArray,
    columns: FloatArray,
    functions: FloatArray,
    halves: FloatArray,
    both: FloatArray,
    own: FloatArray,
    cross: FloatArray,
) -> None:
    """Into `own` and `cross`. `halves` and `both` are room for G F and for [F, D]'G F."""
    size = own.shape[1]
    for p in range(len(gram)):
        _transposed_times(gram[p], functions, halves)
        _transposed_times(columns, halves, both)
        for a in range(size):
            for b in range(size):
                own[p, a, b] = both[a, b]
        for a in range(cross.shape[2]):
            for b in range(size):
                cross[p, b, a] = both[np.uint64(size + a), b]
