"""mgcv's default smooth of one variable: a thin plate regression spline (Wood 2003), chosen by GCV."""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

from frim_bridge.arrays import FloatArray
from frim_bridge.smoothing.splines import carry

#: mgcv's controls. GCV is often flat or has several minima, so where the search starts and stops matters.
TOLERANCE = 1e-7
LONGEST_STEP = 5.0
STARTING_FREEDOM = 0.4


class ThinPlate:
    """The smoother of rank `rank` on the ascending points `x`.

    In the orthonormal `basis`, a fit divides each coordinate of y by 1 + lambda x `roughness`.
    """

    def __init__(self, x: FloatArray, rank: int) -> None:
        self.x = x
        centred = x - x.mean()
        kernel = np.abs(centred[:, None] - centred) ** 3 / 12
        values, vectors = _leading_eigenpairs(kernel, rank)
        lines = np.column_stack([np.ones_like(x), centred])
        wiggly = np.linalg.qr((vectors.T @ lines)[::-1], mode="complete")[0][::-1, :1:-1]
        model = np.column_stack([vectors * values @ wiggly, lines])
        penalty = np.pad(wiggly.T * values @ wiggly, (0, 2))
        scales = np.sqrt(np.mean(model**2, axis=0))
        model, penalty = model / scales, penalty / np.outer(scales, scales)
        self.start = _starting_value(model, penalty)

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

        def gcv(position: float) -> tuple[float, float, float]:
            """n RSS / (n - trace)^2, with its slope and curvature."""
            lost = 1 - 1 / (1 + np.exp(position) * self.roughness)
            rate = lost * (1 - lost)
            rss = max(outside + power @ lost**2, 1e-300)
            free = max(len(y) - len(lost) + lost.sum(), 1e-12)
            by_rss, by_free = 2 * power @ (lost * rate) / rss, rate.sum() / free
            bend = 2 * power @ (lost * rate * (2 - 3 * lost)) / rss - 2 * rate @ (1 - 2 * lost) / free
            score, slope = len(y) * rss / free**2, by_rss - 2 * by_free
            return score, score * slope, score * (bend - by_rss**2 + 2 * by_free**2 + slope**2)

        position = self.start
        score, slope, curvature = gcv(position)
        for count in range(1, 400):
            downhill = -np.sign(slope)
            trials = downhill / 2.0 ** np.arange(14)
            if curvature > 0:
                newton = np.clip(-slope / curvature, -LONGEST_STEP, LONGEST_STEP)
                trials = np.r_[newton / np.array([1, 2, 4]), trials[:11]]
            step = next((trial for trial in trials if gcv(position + trial)[0] < score), None)
            if step is None:
                break
            position, before, flat = position + step, score, abs(slope)
            score, slope, curvature = gcv(position)
            if count >= 3 and before - score <= TOLERANCE * (1 + score) and flat <= TOLERANCE ** (1 / 3) * (1 + score):
                break
        # A minimum at 0 or infinity is approached slowly, so try a few long strides as well.
        strides = position + (2.0 if slope < 0 else -2.0) * np.arange(6)
        falling = np.diff([gcv(stride)[0] for stride in strides]) < 0
        return float(strides[np.cumprod(falling).sum()])


def _leading_eigenpairs(kernel: FloatArray, rank: int) -> tuple[FloatArray, FloatArray]:
    """The eigenpairs of largest magnitude, by descending eigenvalue."""
    if len(kernel) > 300:
        values, vectors = eigsh(kernel, rank, v0=np.linspace(1, 2, len(kernel)))
    else:
        values, vectors = eigh(kernel)
    kept = np.argsort(-np.abs(values))[:rank]
    kept = kept[np.argsort(-values[kept])]
    return values[kept], vectors[:, kept]


def _starting_value(model: FloatArray, penalty: FloatArray) -> float:
    """A log(lambda) that leaves each centred column a share of about `STARTING_FREEDOM` of its freedom."""
    centring = np.linalg.qr(model.mean(axis=0)[:, None], mode="complete")[0][:, 1:]
    fit, rough = np.sum((model @ centring) ** 2, axis=0), np.diag(centring.T @ penalty @ centring)
    penalised = rough > 1e-13 * rough.max()
    fit, rough = fit[penalised], rough[penalised]
    decades = fit.mean() / rough.mean() * 10.0 ** np.arange(-30, 31)
    freedom = np.mean(fit / (fit + decades[:, None] * rough), axis=1)
    return float(np.log(decades[freedom >= STARTING_FREEDOM][-1]))
