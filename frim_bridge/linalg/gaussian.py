"""Draws from a small normal distribution that is given by its precision."""

import numpy as np
from scipy.linalg import lapack

from frim_bridge.arrays import FloatArray
from frim_bridge.kernels.jit import kernel


def draw_normal(precision: FloatArray, linear: FloatArray, rng: np.random.Generator) -> FloatArray:
    """A draw with density exp(linear'x - x' precision x / 2), for each column of `linear`."""
    factor = np.linalg.cholesky(precision)
    whitened = lapack.dtrtrs(factor, linear, lower=1)[0] + rng.standard_normal(linear.shape)
    return np.asarray(lapack.dtrtrs(factor, whitened, lower=1, trans=1)[0])


def log_normalizer(precision: FloatArray, linear: FloatArray) -> float:
    """log E exp(linear'x - x' precision x / 2), for a standard normal x."""
    factor = np.linalg.cholesky(precision + np.eye(len(linear)))
    whitened = lapack.dtrtrs(factor, linear, lower=1)[0]
    return float(whitened @ whitened / 2 - np.log(np.diag(factor)).sum())


@kernel
def solve_with_noise(precision: FloatArray, linear: FloatArray, noise: FloatArray) -> FloatArray:
    """`draw_normal` for one vector, from standard normal `noise`, in a form that other kernels can call.

    The lower triangle of `precision` is replaced by its Cholesky factor. If there is none, the draw is NaN.
    """
    size, draw = len(linear), np.empty(len(linear))
    for j in range(size):
        for k in range(j + 1):
            entry = precision[j, k]
            for m in range(k):
                entry -= precision[j, m] * precision[k, m]
            precision[j, k] = entry / precision[k, k] if k < j else np.sqrt(entry)
        entry = linear[j]
        for m in range(j):
            entry -= precision[j, m] * draw[m]
        draw[j] = entry / precision[j, j]
    for j in range(size):
        draw[j] += noise[j]
    for j in range(size - 1, -1, -1):
        draw[j] /= precision[j, j]
        for m in range(j):
            draw[m] -= precision[j, m] * draw[j]
    return draw
