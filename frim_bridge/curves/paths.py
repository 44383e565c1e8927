"""Simulate a visit's remainder, with the heavy tails that its unknown scales and its volatility give it."""

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray
from frim_bridge.kernels.jit import kernel
from frim_bridge.linalg.state_space import Filter
from frim_bridge.model.residuals import NOISE, Volatility


def draw_log_scales(mean: FloatArray, covariance: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """(sources, count). The symmetric root does not depend on the signs that LAPACK gives the eigenvectors."""
    sizes, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(sizes, 0)) @ vectors.T
    return np.asarray(mean[:, None] + root @ rng.standard_normal((len(mean), count)))


def simulate_remainder(
    kalman: Filter, distances: FloatArray, volatility: Volatility, log_factors: FloatArray, rng: np.random.Generator
) -> tuple[DrawArray, DrawArray]:
    """(points, draws) of one visit's remainder, and of the factor on its noise's SD.

    `log_factors`, (sources, draws), multiply the variances that the filter has.
    """
    shape = len(distances), log_factors.shape[1]
    sizes = np.exp(log_factors / 2).astype(np.float32)
    local = np.ones(shape, np.float32)
    if volatility.variance:
        local = rng.standard_normal(shape, np.float32)
        _correlate(local, np.exp(-distances / volatility.range))
        local = np.exp(np.float32(np.sqrt(volatility.variance) / 2) * local - np.float32(volatility.variance / 4))
    shocks = rng.standard_normal((shape[0], 3, shape[1]), np.float32)
    shocks *= local[:, None]
    shocks *= sizes[[0, 1, 1]]
    return kalman.simulate(shocks), local * sizes[NOISE]


@kernel
def _correlate(values: DrawArray, kept: FloatArray) -> None:
    """Turn independent standard normal rows into an Ornstein-Uhlenbeck process that keeps so much from row to row."""
    for t in range(1, len(values)):
        old, new = np.float32(kept[t]), np.float32(np.sqrt(1 - kept[t] ** 2))
        for k in range(values.shape[1]):
            values[t, k] = old * values[t - 1, k] + new * values[t, k]
