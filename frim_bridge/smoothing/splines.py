"""Cubic B-splines, in which every coefficient function and eigenfunction is stored."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline

from frim_bridge.arrays import FloatArray, IntArray

DEGREE = 3
#: A point lies under this many splines, so a Gram matrix has this many diagonals on and above the main one.
BANDS = DEGREE + 1
#: The splines at many points: dense where that is faster.
Matrix: TypeAlias = "FloatArray | sparse.csr_array | sparse.csc_array"


@dataclass(frozen=True, eq=False)
class Basis:
    """Cubic B-splines between ascending `breaks`, continued as straight lines beyond the first and last."""

    breaks: FloatArray

    @property
    def size(self) -> int:
        return len(self.breaks) + DEGREE - 1

    def _unit(self, points: FloatArray) -> FloatArray:
        return np.asarray((points - self.breaks[0]) / (self.breaks[-1] - self.breaks[0]))

    @cached_property
    def _knots(self) -> FloatArray:
        return np.pad(self._unit(self.breaks), DEGREE, mode="edge")

    def rows(self, points: FloatArray) -> sparse.csr_array:
        """The (points, size) values of the splines, with `BANDS` adjacent entries stored in each row."""
        unit = self._unit(points)
        inside = np.clip(unit, 0, 1)
        rows = BSpline.design_matrix(inside, self._knots, DEGREE)
        slopes = BSpline(self._knots, np.eye(self.size), DEGREE)([0, 1], nu=1)
        beyond = (unit - inside)[:, None]
        rows.data += (beyond * np.where(beyond < 0, slopes[0, :BANDS], slopes[1, -BANDS:])).ravel()
        return rows

    def sparse_rows(self, points: FloatArray) -> sparse.csr_array:
        """`rows` for points of any shape, which must not be written to. NaN pads have the first break's."""
        flat = np.nan_to_num(points.ravel(), nan=self.breaks[0]).astype(float, copy=False)
        return _rows_on_grid(self, flat.tobytes()) if points.size == points.shape[-1] else self.rows(flat)

    def evaluate(self, coefficients: FloatArray, points: FloatArray) -> FloatArray:
        """The functions in the columns of `coefficients` at `points`, in a new last axis. NaN pads give 0."""
        values = self.sparse_rows(points) @ coefficients
        values[np.isnan(points.ravel())] = 0
        return np.asarray(values.reshape(*points.shape, -1))

    def interpolate(self, values: FloatArray) -> FloatArray:
        """The coefficients of the natural cubic splines through the columns of `values` at the breaks."""
        return np.asarray(make_interp_spline(self._unit(self.breaks), values, bc_type="natural").c)

    def jumps(self) -> FloatArray:
        """(3, size): the splines' values, slopes and curvatures at the last break, less those at the first."""
        splines = BSpline(self._knots, np.eye(self.size), DEGREE)
        return np.array([splines(1, nu=order) - splines(0, nu=order) for order in range(DEGREE)])

    def integral(self, derivative: int) -> FloatArray:
        """The Gram matrix of a derivative of the splines, with the domain scaled to [0, 1]."""
        nodes, weights = np.polynomial.legendre.leggauss(BANDS)
        unit = self._unit(self.breaks)
        half = np.diff(unit)[:, None] / 2
        points = (unit[:-1, None] + half * (nodes + 1)).ravel()
        values = BSpline(self._knots, np.eye(self.size), DEGREE)(points, nu=derivative)
        return np.asarray(values.T * (half * weights).ravel() @ values)


@lru_cache(maxsize=8)
def _rows_on_grid(basis: Basis, points: bytes) -> sparse.csr_array:
    """Work that goes a few visits at a time asks for the same grid again and again."""
    return basis.rows(np.frombuffer(points))


def carry(centers: FloatArray, values: FloatArray, points: FloatArray) -> FloatArray:
    """Carry the columns of `values` from `centers` to `points` by natural cubic splines."""
    basis = Basis(centers)
    return basis.evaluate(basis.interpolate(values), points)


class Placement:
    """A basis at the visits' locations: a shared (width,) grid, or (visits, width) padded with NaN.

    A symmetric banded matrix M is stored flat, with M[c, c + d] at c * BANDS + d.
    """

    def __init__(self, basis: Basis, locations: FloatArray) -> None:
        self.shared = locations.ndim == 1
        self.size = basis.size
        rows = basis.sparse_rows(locations)
        self._values = rows.data.reshape(-1, BANDS)
        self._columns = rows.indices.reshape(-1, BANDS).astype(np.int64)
        self._blocks = 1 if self.shared else len(locations)
        self._columns += self.size * np.repeat(np.arange(self._blocks), locations.shape[-1])[:, None]

    def _matrix(self, values: FloatArray, columns: IntArray, width: int) -> Matrix:
        starts = np.arange(len(values) + 1) * values.shape[1]
        matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), self._blocks * width))
        # On a shared grid one dense product serves all visits, and is faster despite its zeros.
        return matrix.toarray() if self.shared and width <= 256 else matrix

    @cached_property
    def _rows(self) -> Matrix:
        return self._matrix(self._values, self._columns, self.size)

    @cached_property
    def _pairs(self) -> Matrix:
        first, second = np.triu_indices(BANDS)
        products = self._values[:, first] * self._values[:, second]
        return self._matrix(products, self._columns[:, first] * BANDS + second - first, self.size * BANDS)

    def _apply(self, matrix: Matrix, rows: FloatArray) -> FloatArray:
        product = rows @ matrix.T if self.shared else (matrix @ rows.ravel()).reshape(len(rows), -1)
        return np.ascontiguousarray(product)

    def evaluate(self, coefficients: FloatArray) -> FloatArray:
        """B c for each visit: (visits, size) to (visits, width)."""
        return self._apply(self._rows, coefficients)

    def project(self, values: FloatArray) -> FloatArray:
        """B' y for each visit: (visits, width) to (visits, size)."""
        return self._apply(self._rows.T, values)

    def gram(self, weights: FloatArray) -> FloatArray:
        """The bands of B' W B for each visit: (visits, width) to (visits, size * BANDS)."""
        return self._apply(self._pairs.T, weights)


def to_bands(matrix: FloatArray) -> FloatArray:
    """The flat bands of a symmetric banded matrix."""
    return np.column_stack([np.pad(np.diagonal(matrix, d), (0, d)) for d in range(BANDS)]).ravel()
