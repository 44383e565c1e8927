"""Kalman filtering and smoothing of a visit's remainder, in time linear in its points.

The remainder is rough + smooth. The rough part is an Ornstein-Uhlenbeck process. The smooth part is Matern 3/2,
written as a hidden Ornstein-Uhlenbeck `drive` that it follows with a lag. From one point to the next

    rough  <- a rough             + a shock of variance q0
    drive  <- e drive             + a shock \\  of covariance [[q11, q12],
    smooth <- e smooth + c drive  + a shock /                 [q12, q22]]

and rough + smooth is observed with independent noise of precision `weight`, which is 0 at a missing point.
The backward recursions, r and N, are those of the disturbance smoother (Durbin and Koopman 2012), and the
derivatives in the variances follow from them.

Arrays are (visits, points, ...). One that all visits share may have a single row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from frim_bridge.arrays import DrawArray, FloatArray, Rows
from frim_bridge.kernels.aligned import room
from frim_bridge.kernels.jit import kernel
from frim_bridge.kernels.lanes import LANES
from frim_bridge.kernels.single import f32
from frim_bridge.linalg import side_by_side
from frim_bridge.system.caching import cached_property

#: What `Smoothed` has at each point. The first two are for the rough part's shocks, the smooth part's and the noise.
#: The log-likelihood's derivative in the log of each one's variance is (squares - degrees) / 2. The squares are summed
#: over the columns. The degrees need no data, and over a visit they sum to its number of observations.
SQUARES, DEGREES = slice(0, 3), slice(3, 6)
#: `Filter.leftover` of the first column; and the remainder's conditional variance, plus the other leftovers' squares.
LEFTOVER, VARIANCE = 6, 7


@dataclass(frozen=True, eq=False)
class Steps:
    """What happens on the way to each point. decay: (a, e, c) in the last axis. shock: (q0, q11, q12, q22)."""

    decay: FloatArray
    shock: FloatArray

    @classmethod
    def over(cls, distances: FloatArray, ranges: FloatArray, variances: FloatArray) -> "Steps":
        """Exact steps over `distances`, for (rough, smooth) `ranges`. A first point's distance is infinite.

        variances: (rows, points, 2), those at which the two parts would settle if each step's shocks went on.
        """
        rough, smooth = np.minimum(distances / ranges[0], 300), np.minimum(np.sqrt(3) * distances / ranges[1], 300)
        fade = np.exp(-smooth)
        shock = [-np.expm1(-2 * rough), -2 * np.expm1(-2 * smooth), gammainc(2, 2 * smooth), gammainc(3, 2 * smooth)]
        decay = np.stack([np.exp(-rough), fade, fade * smooth], axis=-1)
        return cls(decay, np.stack(shock, axis=-1) * variances.take([0, 1, 1, 1], axis=-1))


class Columns(NamedTuple):
    """A few series for each visit, which need not be formed: `functions` @ `weights`, plus `data` in the first."""

    functions: FloatArray
    weights: FloatArray
    data: FloatArray

    @classmethod
    def of(cls, data: FloatArray) -> "Columns":
        return cls(np.zeros((1, data.shape[1], 0)), np.zeros((1, 0, data.shape[2])), data)

    def formed(self) -> FloatArray:
        found = self.functions @ self.weights
        found[:, :, : self.data.shape[2]] += self.data
        return np.asarray(found)


@dataclass(frozen=True, eq=False)
class Smoothed:
    """`SQUARES`, `DEGREES`, `LEFTOVER` and `VARIANCE` of so many `visits`, as the kernel leaves them."""

    in_lanes: FloatArray
    visits: int

    def at_points(self, which: int | slice) -> FloatArray:
        """(visits, points), with a further axis for a slice."""
        own = np.moveaxis(self.in_lanes[:, :, which], -1, 1)
        return own.reshape(-1, *own.shape[2:])[: self.visits]

    def by_visit(self) -> FloatArray:
        """(visits, 8), summed over the points."""
        blocks, points, count, width = self.in_lanes.shape
        sums = np.ones(points) @ self.in_lanes.reshape(blocks, points, count * width)
        return np.asarray(sums.reshape(blocks, count, width).mT.reshape(-1, count)[: self.visits])

    def by_point(self) -> FloatArray:
        """(points, 8), summed over the visits."""
        last = self.in_lanes[-1, :, :, : (self.visits - 1) % LANES + 1]
        return np.asarray(self.in_lanes[:-1].sum(axis=0).sum(axis=2) + last.sum(axis=2))

    def weigh(self, which: list[int], factors: FloatArray) -> None:
        """Multiply these by the (visits, points) `factors`."""
        in_lanes = np.resize(factors, (len(self.in_lanes), LANES, factors.shape[1])).mT
        self.in_lanes[:, :, which] *= in_lanes[:, :, None]


class Filter:
    """The part of the Kalman filter that depends on where the data are, and not on their values.

    scales: (visits, 2), factors on the variances of each visit's two kinds of shock. weight: (visits, points).
    Methods take `columns`, (visits, points, k): k series for each visit, finite even where the weight is 0.
    `whiten` and `leftover` are for many columns. Those in single precision, which draws have, are filtered in it.
    """

    def __init__(self, steps: Steps, scales: FloatArray, weight: FloatArray) -> None:
        self.steps, self.scales, self.weight = steps, np.ascontiguousarray(scales), np.ascontiguousarray(weight)
        self._parts = steps.decay, steps.shock, self.scales, self.weight

    @cached_property
    def _gains(self) -> FloatArray:
        found = np.empty((*self.weight.shape, 4))
        side_by_side.gains(self._parts, found)
        return found

    def take(self, rows: Rows) -> "Filter":
        """The filter of some of the visits alone."""
        steps = self.steps if len(self.steps.decay) == 1 else Steps(self.steps.decay[rows], self.steps.shock[rows])
        return Filter(steps, self.scales[rows], self.weight[rows])

    def of_one(self, row: int) -> "Filter":
        """The same for each visit in turn. The gains are found once for all, since eight cost as much as one."""
        found = self.take(slice(row, row + 1))
        found._gains = self._gains[row : row + 1]
        return found

    def whiten(self, columns: FloatArray) -> FloatArray:
        """Each value's standardised error of prediction from the earlier ones; 0 where it is missing."""
        return _innovations(self.steps.decay, self._gains, np.ascontiguousarray(columns), True)

    def leftover(self, columns: FloatArray) -> FloatArray:
        """The columns less the remainder's conditional mean if they were the data, at every point."""
        values = _innovations(self.steps.decay, self._gains, np.ascontiguousarray(columns), False)
        _smooth_innovations(self.steps.decay, self._gains, values)
        return values

    def products(self, functions: FloatArray, data: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(k, k, visits) C'V^-1 C, for the columns C of both; and each visit's log det V^-1."""
        visits, size = len(self.weight), functions.shape[2] + data.shape[2]
        found = np.empty((size, size, visits + -visits % LANES))
        given = np.ascontiguousarray(functions), np.ascontiguousarray(data)
        determinants = side_by_side.products(self._parts, *given, room(size, size + 4), found)
        return np.ascontiguousarray(found[:, :, :visits]), determinants[:visits]

    def smoothed(self, columns: Columns | None = None) -> Smoothed:
        """Without columns, only the degrees and the variance are not 0."""
        (visits, points), given = self.weight.shape, columns or Columns.of(np.zeros((1, self.weight.shape[1], 0)))
        (count, size), found = given.weights.shape[1:], room(-(-visits // LANES), points, VARIANCE + 1)
        rooms = room(points, size + 4), room(size, 3), room(size + 1, count)
        functions, weights, data = map(np.ascontiguousarray, given)
        side_by_side.smooth(self._parts, (functions, weights, data), rooms, found)
        return Smoothed(found, visits)

    def leftover_of(self, values: FloatArray) -> FloatArray:
        """`leftover` for a single column, (visits, points)."""
        return self.smoothed(Columns.of(values[:, :, None])).at_points(LEFTOVER)

    def covariances_with(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For the remainder's sum with these (visits, points) `weights`, before any data are seen.

        Give its covariance with the remainder at each point, and the (visits, points, 2) shares of its variance that
        come from each kind of shock.
        """
        return _covariances_with(self.steps.decay, self.steps.shock, self.scales, np.ascontiguousarray(weights))

    def simulate(self, shocks: DrawArray) -> DrawArray:
        """(points, draws) of the first visit's remainder, from (points, 3, draws) standardised shocks."""
        return _simulate(self.steps.decay[0], self.steps.shock[0], self.scales[0], shocks)


@kernel
def _innovations(decay: FloatArray, gains: FloatArray, columns: FloatArray, standardized: bool) -> FloatArray:
    (visits, points, _), count = gains.shape, columns.shape[2]
    out, real = np.empty((visits, points, count), columns.dtype), columns.dtype.type
    rough, drive, smooth = np.empty(count, real), np.empty(count, real), np.empty(count, real)
    for v in range(visits):
        row, own = v if len(decay) > 1 else 0, v if len(columns) > 1 else 0
        for k in range(count):
            rough[k] = drive[k] = smooth[k] = 0.0
        for t in range(points):
            a, e, c, f = real(decay[row, t, 0]), real(decay[row, t, 1]), real(decay[row, t, 2]), gains[v, t, 3]
            gain0, gain1, gain2 = real(f * gains[v, t, 0]), real(f * gains[v, t, 1]), real(f * gains[v, t, 2])
            factor = real(np.sqrt(f) if standardized else 1.0)
            for k in range(count):
                x0, x1, x2 = a * rough[k], e * drive[k], c * drive[k] + e * smooth[k]
                error = columns[own, t, k] - x0 - x2
                rough[k], drive[k], smooth[k] = x0 + gain0 * error, x1 + gain1 * error, x2 + gain2 * error
                out[v, t, k] = factor * error
    return out


@kernel
def _smooth_innovations(decay: FloatArray, gains: FloatArray, values: FloatArray) -> None:
    """Take from each innovation, in place, what the point itself and the later ones add to its prediction: m'r."""
    (visits, points, count), real = values.shape, values.dtype.type
    r0, r1, r2 = np.empty(count, real), np.empty(count, real), np.empty(count, real)
    for v in range(visits):
        row = v if len(decay) > 1 else 0
        for k in range(count):
            r0[k] = r1[k] = r2[k] = 0.0
        for t in range(points - 1, -1, -1):
            a, e, c, f = real(decay[row, t, 0]), real(decay[row, t, 1]), real(decay[row, t, 2]), real(gains[v, t, 3])
            m0, m1, m2 = real(gains[v, t, 0]), real(gains[v, t, 1]), real(gains[v, t, 2])
            kept = real(1 - gains[v, t, 3] * (gains[v, t, 0] + gains[v, t, 2]))
            for k in range(count):
                surprise = values[v, t, k] - m0 * r0[k] - m1 * r1[k] - m2 * r2[k]
                values[v, t, k] = surprise * kept
                of_rough, of_smooth = r0[k] + f * surprise, r2[k] + f * surprise
                r0[k], r1[k], r2[k] = a * of_rough, e * r1[k] + c * of_smooth, e * of_smooth


@kernel
def _covariances_with(
    decay: FloatArray, shock: FloatArray, scales: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Going back, r is what the state adds to the sum. Going on, shocks of Q r give the covariances."""
    visits, points = weights.shape
    out, shares, pushes = np.empty((visits, points)), np.empty((visits, points, 2)), np.empty((points, 3))
    for v in range(visits):
        row = v if len(decay) > 1 else 0
        r0 = r1 = r2 = rough = drive = smooth = 0.0
        for t in range(points - 1, -1, -1):
            r0, r2 = r0 + weights[v, t], r2 + weights[v, t]
            pushes[t, 0] = scales[v, 0] * shock[row, t, 0] * r0
            pushes[t, 1] = scales[v, 1] * (shock[row, t, 1] * r1 + shock[row, t, 2] * r2)
            pushes[t, 2] = scales[v, 1] * (shock[row, t, 2] * r1 + shock[row, t, 3] * r2)
            shares[v, t, 0], shares[v, t, 1] = r0 * pushes[t, 0], r1 * pushes[t, 1] + r2 * pushes[t, 2]
            r0, r1, r2 = decay[row, t, 0] * r0, decay[row, t, 1] * r1 + decay[row, t, 2] * r2, decay[row, t, 1] * r2
        for t in range(points):
            a, e, c = decay[row, t, 0], decay[row, t, 1], decay[row, t, 2]
            rough, drive, smooth = (
                a * rough + pushes[t, 0],
                e * drive + pushes[t, 1],
                e * smooth + c * drive + pushes[t, 2],
            )
            out[v, t] = rough + smooth
    return out, shares


@kernel
def _simulate(decay: FloatArray, shock: FloatArray, scales: FloatArray, shocks: DrawArray) -> DrawArray:
    points, _, draws = shocks.shape
    out = np.empty((points, draws), np.float32)
    rough, drive, smooth = np.zeros(draws, f32), np.zeros(draws, f32), np.zeros(draws, f32)
    for t in range(points):
        a, e, c = f32(decay[t, 0]), f32(decay[t, 1]), f32(decay[t, 2])
        # The Cholesky factor of Q.
        root0, root11 = f32(np.sqrt(scales[0] * shock[t, 0])), f32(np.sqrt(scales[1] * shock[t, 1]))
        root21 = f32(scales[1] * shock[t, 2] / root11 if root11 > 0 else 0.0)
        root22 = f32(np.sqrt(max(scales[1] * shock[t, 3] - root21 * root21, 0.0)))
        for k in range(draws):
            rough[k] = a * rough[k] + root0 * shocks[t, 0, k]
            smooth[k] = e * smooth[k] + c * drive[k] + root21 * shocks[t, 1, k] + root22 * shocks[t, 2, k]
            drive[k] = e * drive[k] + root11 * shocks[t, 1, k]
            out[t, k] = rough[k] + smooth[k]
    return out
