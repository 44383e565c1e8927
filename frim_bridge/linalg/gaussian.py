"""Draws from a small normal distribution that is given by its precision."""

import numpy as np
from scipy.linalg import lapack

from frim_bridge.arrays import FloatArray
from frim_bridge.kernels.jit import kernel


def _cholesky(precision: FloatArray) -> FloatArray:
    """NumPy's, without its checks, which cost more than a small matrix does. Only the lower triangle is set."""
    factor, failed = lapack.dpotrf(precision, lower=1, clean=0)
    if failed:
        raise np.linalg.LinAlgError("The precision is not positive definite.")
    return np.asarray(factor)


def draw_normal(precision: FloatArray, linear: FloatArray, rng: np.random.Generator) -> FloatArray:
    """A draw with density exp(linear'x - x' precision x / 2), for each column of `linear`."""
    factor = _cholesky(precision)
    whitened = lapack.dtrtrs(factor, linear, lower=1)[0] + rng.standard_normal(linear.shape)
    return np.asarray(lapack.dtrtrs(factor, whitened, lower=1, trans=1)[0])


def solve_each(precisions: FloatArray, linears: FloatArray, noise: FloatArray) -> FloatArray:
    """`solve_with_noise` along the first axis."""
    return np.array(list(map(solve_with_noise, precisions, linears, noise)))


def log_normalizer(precisions: FloatArray, linears: FloatArray) -> float:
    """The sum along the first axis of log E exp(linear'x - x' precision x / 2), for a standard normal x."""
    factors = precisions + np.eye(linears.shape[1])
    means = solve_each(factors, linears, np.zeros(linears.shape))
    return float(np.vdot(means, linears) / 2 - np.log(factors.diagonal(0, 1, 2)).sum())


@kernel
def solve_with_noise(precision: FloatArray, linear: FloatArray, noise: FloatArray) -> FloatArray:
    """`draw_normal` for one vector, from standard normal `noise`, in a form that other kernels can call.

    The lower triangle of `precision` is replaced by its Cholesky factor. If there is none, the draw is NaN.
    """
    size, draw = len(linear), linear.copy()
    for k in range(size):
        inverse = 1.0
        for j in range(np.uint64(k), np.uint64(size)):
            entry = precision[j, k]
            for m in range(k):
                entry -= precision[j, m] * precision[k, m]
            if j == np.uint64(k):
                inverse = 1 / np.sqrt(entry)
                draw[k] *= inverse
            precision[j, k] = entry * inverse
            if j > np.uint64(k):
                draw[j] -= precision[j, k] * draw[k]
    for j in range(size):
        draw[j] += noise[j]
    for j in range(size - 1, -1, -1):
        draw[j] /= precision[j, j]
        for m in range(j):
            draw[m] -= precision[j, m] * draw[j]
    return draw
