"""Fast multilevel FPCA (Cui, Li, Crainiceanu and Xiao 2023), with refund's choices throughout."""

from collections.abc import Sequence

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.smoothing.thin_plate import ThinPlate, shared_plate
from frim_bridge.stages.decompose.face import INNER_SHARE, Face, Spectrum, difference_penalty, spline_matrix
from frim_bridge.stages.decompose.result import LEVELS, Mfpca, MfpcaProblem

MEAN_RANK = 10
NO_NOISE = 1e-10


def smooth(x: FloatArray, y: FloatArray, rank: int, at: FloatArray) -> tuple[FloatArray, tuple[str, ...]]:
    """The thin plate smooth of `y` at `at`, and no warnings."""
    return shared_plate(x, rank).fit(y, at), ()


def mfpca(problem: MfpcaProblem) -> Mfpca:
    """Decompose Y = mu + eta(visit) + sum xi phi + sum zeta psi + noise. A level may have no component."""
    mu, eta = _means(problem)
    mean = (mu + eta.T)[problem.visit] if problem.twoway else mu
    centred = problem.Y - mean
    splines = spline_matrix(problem.argvals, problem.knots, problem.p)
    face = Face(problem.argvals, splines, difference_penalty(splines.shape[1], 2), problem.m)
    total = face.complete(centred)

    repeats = np.bincount(problem.subject)
    starts, size = np.cumsum(repeats) - repeats, repeats[problem.subject]
    deviations = centred - (np.add.reduceat(centred, starts) / repeats[:, None])[problem.subject]
    if problem.weight == "subj":
        total = face.covariance(centred * np.sqrt(len(size) / (len(repeats) * size))[:, None])
        scale = len(size) / ((size[size > 1] - 1) * np.sum(repeats > 1))
        deviations = deviations[size > 1]
    else:
        scale = len(size) * size / np.sum(repeats * (repeats - 1))
    deviations *= np.sqrt(scale)[:, None]
    within = face.covariance(deviations)

    inner = face.spectrum(within, np.trace(total))
    spectra = face.spectrum(total - within, np.trace(total)), inner.leading(inner.count(INNER_SHARE))
    kept = [
        spectrum.leading(npc or spectrum.count(pve))
        for spectrum, npc, pve in zip(spectra, problem.npc, problem.pve, strict=True)
    ]
    sigma2 = _noise_variance(centred, problem.argvals, kept)
    scores = _scores(centred, problem.subject, kept, sigma2)
    shares = [float(a.values.sum() / (b.values.sum() or 1)) for a, b in zip(kept, spectra, strict=True)]
    return assembled(problem.Y, problem.subject, (mu, eta, mean), kept, scores, shares, sigma2)


def assembled(
    Y: FloatArray,
    subject: IntArray,
    means: tuple[FloatArray, FloatArray, FloatArray],
    kept: Sequence[Spectrum],
    scores: Sequence[FloatArray],
    shares: Sequence[float],
    sigma2: float,
) -> Mfpca:
    """With the fitted curves. The `means` are mu, eta and each curve's own; the lists have the two levels."""
    subject_curves = (scores[0] @ kept[0].functions.T)[subject]
    subject_curves += means[2]
    fitted = scores[1] @ kept[1].functions.T
    fitted += subject_curves
    return Mfpca(
        fitted,
        subject_curves,
        Y,
        *means[:2],
        scores=dict(zip(LEVELS, scores, strict=True)),
        efunctions={level: part.functions for level, part in zip(LEVELS, kept, strict=True)},
        evalues={level: part.values for level, part in zip(LEVELS, kept, strict=True)},
        pve=dict(zip(LEVELS, shares, strict=True)),
        sigma2=sigma2,
    )


def _means(problem: MfpcaProblem) -> tuple[FloatArray, FloatArray]:
    argvals = problem.argvals
    everywhere = ThinPlate(argvals, MEAN_RANK)

    def smooth_mean(curves: FloatArray) -> FloatArray:
        sums = curves.sum(axis=0)
        if not np.isnan(sums).any():
            return everywhere.fit(sums / len(curves), argvals)
        counts = np.sum(~np.isnan(curves), axis=0)
        seen = counts > 0
        smoother = everywhere if seen.all() else ThinPlate(argvals[seen], MEAN_RANK)
        return smoother.fit(np.nansum(curves, axis=0)[seen] / counts[seen], argvals)

    mu = smooth_mean(problem.Y)
    eta = np.zeros((len(argvals), problem.visit.max() + 1))
    for level in range(eta.shape[1] if problem.twoway else 0):
        eta[:, level] = smooth_mean(problem.Y[problem.visit == level]) - mu
    return mu, eta


def _noise_variance(centred: FloatArray, argvals: FloatArray, kept: list[Spectrum]) -> float:
    """What the kept components leave of the variance, averaged over the middle half of the domain."""
    left = np.einsum("ij,ij->j", centred, centred) / len(centred)
    left -= sum(level.functions**2 @ level.values for level in kept)
    quarter = 0.25 * (argvals[-1] - argvals[0])
    middle = (argvals >= argvals[0] + quarter) & (argvals <= argvals[-1] - quarter)
    if middle.sum() < 2:
        middle[:] = True
    return max(float(np.trapezoid(left[middle], argvals[middle]) / np.ptp(argvals[middle])), 0.0)


def _scores(centred: FloatArray, subject: IntArray, kept: list[Spectrum], sigma2: float) -> list[FloatArray]:
    """The two-level BLUPs: eliminate the visit scores, solve for the subject's, and substitute back."""
    phi, psi = kept[0].functions, kept[1].functions
    ridge = [np.diag(sigma2 * (sigma2 >= NO_NOISE) / level.values) for level in kept]

    def invert(matrices: FloatArray) -> FloatArray:
        return np.linalg.pinv(matrices, rtol=np.sqrt(np.finfo(float).eps), hermitian=True)

    to_visit = psi @ invert(psi.T @ psi + ridge[1])
    unexplained = phi - to_visit @ (psi.T @ phi)
    repeats = np.bincount(subject)
    pulls = np.add.reduceat(centred @ unexplained, np.cumsum(repeats) - repeats)
    sizes, size_of = np.unique(repeats, return_inverse=True)
    covariances = invert(sizes[:, None, None] * (phi.T @ unexplained) + ridge[0])
    xi = np.einsum("ikl,il->ik", covariances[size_of], pulls)
    return [xi, centred @ to_visit - (xi @ (phi.T @ to_visit))[subject]]
