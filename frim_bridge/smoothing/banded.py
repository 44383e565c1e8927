"""Many functions at many points, from the few splines that are not 0 at each point."""

from typing import NamedTuple

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.kernels.jit import kernel
from frim_bridge.smoothing.splines import BANDS, Basis


class BandedSplines(NamedTuple):
    """A basis of so many splines, times each of some channels, at (1 or curves, points).

    first: the first spline that is not 0. values: (..., channels, BANDS), from that one on.
    """

    size: int
    first: IntArray
    values: DrawArray

    @classmethod
    def of(cls, basis: Basis, points: FloatArray, channels: FloatArray | None = None) -> "BandedSplines":
        """`channels` has their (curves, points, channels) values. NaN pads give 0."""
        rows, points = basis.sparse_rows(points), np.atleast_2d(points)
        values = rows.data.reshape(*points.shape, 1, BANDS) * ~np.isnan(points)[:, :, None, None]
        values = (values if channels is None else values * channels[..., None]).astype(np.float32, order="C")
        first = np.broadcast_to(rows.indices[::BANDS].reshape(points.shape), values.shape[:2])
        return cls(basis.size, first.astype(np.intp, order="C"), values)

    def take(self, position: int) -> "BandedSplines":
        """Those of one curve."""
        own = slice(position, position + 1) if len(self.first) > 1 else slice(1)
        return BandedSplines(self.size, self.first[own], self.values[own])

    def at(self, positions: IntArray) -> "BandedSplines":
        """At these (1 or curves, n) `positions` among the points."""
        own = np.arange(len(self.first))[:, None], positions
        return BandedSplines(self.size, self.first[own], self.values[own])

    def times(self, coefficients: DrawArray, onto: DrawArray | None = None) -> DrawArray:
        """(curves, points, n) from (curves, splines, n), added `onto` an array if one is given.

        The coefficients may end after any channel.
        """
        shape = len(coefficients), self.first.shape[1], coefficients.shape[2]
        out = np.empty(shape, np.float32) if onto is None else onto
        _add(self.size, self.first, self.values, np.ascontiguousarray(coefficients), onto is None, out)
        return out


@kernel
def _add(size: int, first: IntArray, values: DrawArray, coefficients: DrawArray, afresh: bool, out: DrawArray) -> None:
    for v in range(len(out)):
        own = v if len(first) > 1 else 0
        for t in range(out.shape[1]):
            for channel in range(coefficients.shape[1] // size):
                a, start = np.uint64(first[own, t] + channel * size), afresh and channel == 0
                b, c, d = a + np.uint64(1), a + np.uint64(2), a + np.uint64(3)
                at_a, at_b = values[own, t, channel, 0], values[own, t, channel, 1]
                at_c, at_d = values[own, t, channel, 2], values[own, t, channel, 3]
                for k in range(out.shape[2]):
                    value = at_a * coefficients[v, a, k] + at_b * coefficients[v, b, k]
                    value += at_c * coefficients[v, c, k] + at_d * coefficients[v, d, k]
                    out[v, t, k] = value if start else out[v, t, k] + value
