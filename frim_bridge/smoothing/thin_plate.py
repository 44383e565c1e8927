"""mgcv's default smooth of one variable: a thin plate regression spline (Wood 2003), chosen by GCV."""

from functools import lru_cache

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

from frim_bridge.arrays import FloatArray
from frim_bridge.smoothing.search import minimise_gcv, starting_values
from frim_bridge.smoothing.splines import carry


def thin_plate_basis(x: FloatArray, rank: int) -> tuple[FloatArray, FloatArray]:
    """The basis at the ascending, centred points `x`, and its penalty. The constant and the line come last."""
    kernel = np.abs(x[:, None] - x)
    kernel *= kernel * kernel / 12
    values, vectors = _leading_eigenpairs(kernel, rank)
    lines = np.column_stack([np.ones_like(x), x])
    # On even points the pivot of the first reflection is 0, and in mgcv rounding decides its sign. Here it is fixed.
    vectors = vectors * np.where(vectors[-1] < 0, -1, 1)
    products = vectors.T @ lines
    if abs(products[-1, 0]) < 1e-10 * np.abs(products[:, 0]).max():
        products[-1, 0] = -1e-300
    wiggly = np.linalg.qr(products[::-1], mode="complete")[0][::-1, :1:-1]
    model = np.column_stack([vectors * values @ wiggly, lines])
    scales = np.sqrt(np.mean(model**2, axis=0))
    return model / scales, np.pad(wiggly.T * values @ wiggly, (0, 2)) / np.outer(scales, scales)


def centring(sums: FloatArray) -> FloatArray:
    """An orthonormal basis of the coefficients that make the columns with these `sums` add up to 0."""
    return np.asarray(np.linalg.qr(sums[:, None], mode="complete")[0][:, 1:])


class ThinPlate:
    """The smoother of rank `rank` on the ascending points `x`.

    In the orthonormal `basis`, a fit divides each coordinate of y by 1 + lambda x `roughness`.
    """

    def __init__(self, x: FloatArray, rank: int) -> None:
        self.x = x
        model, penalty = thin_plate_basis(x - x.mean(), rank)
        centred = centring(model.sum(axis=0))
        self.start = starting_values(
            np.sum((model @ centred) ** 2, axis=0), np.diag(centred.T @ penalty @ centred)[None]
        )

        # With the lines first, the penalty stays exactly zero on them.
        orthonormal, triangle = np.linalg.qr(model[:, ::-1])
        inverse = np.linalg.inv(triangle[2:, 2:])
        roughness, rotation = eigh(inverse.T @ penalty[::-1, ::-1][2:, 2:] @ inverse)
        self.basis = np.column_stack([orthonormal[:, :2], orthonormal[:, 2:] @ rotation])
        self.roughness = np.r_[0, 0, np.maximum(roughness, 0)]

    def smoother(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Factors A and B of the matrix A B' that smooths `y`, with lambda chosen for it."""
        return self.basis / (1 + np.exp(self._search(y)) * self.roughness), self.basis

    def fit(self, y: FloatArray, at: FloatArray) -> FloatArray:
        """The smooth of `y` at the points `at`. In one dimension it is a natural cubic spline."""
        left, right = self.smoother(y)
        fitted = left @ (y @ right)
        return fitted if np.array_equal(at, self.x) else carry(self.x, fitted[:, None], at)[:, 0]

    def _search(self, y: FloatArray) -> float:
        """log(lambda) at the minimum of GCV that a safeguarded Newton search reaches from `start`."""
        coordinates = y @ self.basis
        outside, power = np.sum((y - self.basis @ coordinates) ** 2), coordinates**2

        def gcv(position: FloatArray) -> tuple[float, FloatArray]:
            """n RSS / (n - trace)^2, and its slope."""
            lost = 1 - 1 / (1 + np.exp(position) * self.roughness)
            rate = lost * (1 - lost)
            rss = max(outside + power @ lost**2, 1e-300)
            free = max(len(y) - len(lost) + lost.sum(), 1e-12)
            score = len(y) * rss / free**2
            return score, np.array([2 * score * (power @ (lost * rate) / rss - rate.sum() / free)])

        return float(minimise_gcv(gcv, self.start)[0])


def shared_plate(x: FloatArray, rank: int) -> ThinPlate:
    """`ThinPlate`, built once for all the functions that are smoothed on the same points."""
    return _on_points(np.asarray(x, float).tobytes(), rank)


@lru_cache(maxsize=2)
def _on_points(x: bytes, rank: int) -> ThinPlate:
    return ThinPlate(np.frombuffer(x), rank)


def _leading_eigenpairs(kernel: FloatArray, rank: int) -> tuple[FloatArray, FloatArray]:
    """The eigenpairs of largest magnitude, by descending eigenvalue."""
    if len(kernel) > 300:
        values, vectors = eigsh(kernel, rank, v0=np.linspace(1, 2, len(kernel)))
    else:
        values, vectors = eigh(kernel)
    kept = np.argsort(-np.abs(values))[:rank]
    kept = kept[np.argsort(-values[kept])]
    return values[kept], vectors[:, kept]
