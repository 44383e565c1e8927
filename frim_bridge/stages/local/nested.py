"""The covariance of two nested random intercepts, and the matrix identities that make it linear in the visits.

Relative to the dispersion, the visits' random parts have covariance V = g1 Z Z' + g2 I, where Z assigns visits to
subjects. The `ratios` are g1 and g2.
"""

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.kernels.jit import kernel


class Nested:
    """The precision P = (W^-1 + V)^-1 of visit means with weights W, applied without forming it."""

    def __init__(self, subject: IntArray, starts: IntArray, weight: FloatArray, ratios: FloatArray) -> None:
        self.subject, self.ratios, self._bounds = subject, ratios, np.append(starts, len(subject))
        self.visit_shrink = 1 / (1 + ratios[1] * weight)
        self.weight = weight * self.visit_shrink
        self.subject_weight = self.by_subject(self.weight)
        self.subject_shrink = 1 / (1 + ratios[0] * self.subject_weight)
        self.subject_variance = ratios[0] * self.subject_shrink

    def by_subject(self, values: FloatArray) -> FloatArray:
        """Z' values, along the last axis."""
        return _by_subject(self._bounds, _as_rows(values)).reshape(*values.shape[:-1], -1)

    def damp(self, values: FloatArray) -> FloatArray:
        """(I + W V)^-1 values, along the last axis. P x is damp(W x)."""
        damped = _damp(self._bounds, self.visit_shrink, self.weight, self.subject_variance, _as_rows(values))
        return damped.reshape(values.shape)

    def spread(self, values: FloatArray) -> FloatArray:
        """V values, for one vector."""
        return _spread(self._bounds, self.ratios[0], self.ratios[1], values)

    def log_determinant(self) -> float:
        """log |I + W V|."""
        return -_log_product(self.visit_shrink) - _log_product(self.subject_shrink)

    def traces(self) -> FloatArray:
        """The derivatives of `log_determinant` in g1 and g2: tr(Z' P Z) and tr(P)."""
        visits = self.weight.sum() - self.subject_variance @ self.by_subject(self.weight**2)
        return np.array([self.subject_weight @ self.subject_shrink, visits])


def _as_rows(values: FloatArray) -> FloatArray:
    return np.ascontiguousarray(values, dtype=float).reshape(-1, values.shape[-1])


@kernel
def _by_subject(bounds: IntArray, rows: FloatArray) -> FloatArray:
    out = np.empty((len(rows), len(bounds) - 1))
    for row in range(len(rows)):
        for i in range(len(bounds) - 1):
            total = 0.0
            for v in range(np.uint64(bounds[i]), np.uint64(bounds[i + 1])):
                total += rows[row, v]
            out[row, i] = total
    return out


@kernel
def _damp(
    bounds: IntArray, shrink: FloatArray, weight: FloatArray, subject_variance: FloatArray, rows: FloatArray
) -> FloatArray:
    out = np.empty(rows.shape)
    for row in range(len(rows)):
        for i in range(len(bounds) - 1):
            visits, total = range(np.uint64(bounds[i]), np.uint64(bounds[i + 1])), 0.0
            for v in visits:
                total += rows[row, v] * shrink[v]
            for v in visits:
                out[row, v] = rows[row, v] * shrink[v] - weight[v] * (subject_variance[i] * total)
    return out


@kernel
def _spread(bounds: IntArray, of_subject: float, of_visit: float, values: FloatArray) -> FloatArray:
    out = np.empty(len(values))
    for i in range(len(bounds) - 1):
        visits, total = range(np.uint64(bounds[i]), np.uint64(bounds[i + 1])), 0.0
        for v in visits:
            total += values[v]
        for v in visits:
            out[v] = of_visit * values[v] + of_subject * total
    return out


@kernel
def _log_product(shrinks: FloatArray) -> float:
    """The sum of the logs of numbers between 0 and 1, with one log for as many as can be multiplied."""
    total, product = 0.0, 1.0
    for shrink in shrinks:
        product *= shrink
        if product < 1e-150:
            total, product = total + np.log(product), 1.0
    return float(total + np.log(product))
