"""Smooth the local coefficients, adjust the random components, and decompose them."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import cast

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.errors import DataError, require_count, require_probability
from frim_bridge.model.design import Design
from frim_bridge.model.population import compressed
from frim_bridge.smoothing.splines import carry
from frim_bridge.smoothing.thin_plate import shared_plate
from frim_bridge.stages.decompose import native, refund
from frim_bridge.stages.decompose.mfpca import FEWEST_OBSERVED, decompose_curves, even_knots, most_knots
from frim_bridge.stages.decompose.other_terms import with_other_terms
from frim_bridge.stages.decompose.result import LEVELS, Decomposition, MfpcaProblem
from frim_bridge.stages.local.result import LocalFits

#: The number of components of each random term, or the share of variance to keep of each.
Components = tuple[int, ...] | float
#: As users may give it: one whole number stands for all the terms.
ComponentsLike = Sequence[int] | float
SMOOTHERS = {"refund": refund.smooth, "native": native.smooth}
#: Eigenfunctions come from the complete visits alone if they are at least this share of all visits,
#: or if this many subjects have two of them.
ENOUGH_COMPLETE_SHARE, ENOUGH_COMPLETE_SUBJECTS = 0.5, 100
#: Marks the note on incomplete visits.
INCOMPLETE = "so the MFPCA also used"


def check_components(components: ComponentsLike, terms: int = 2) -> Components:
    """`components` as a count for each of the random `terms`, or a share.

    One whole number stands for all the terms. Of a pair, the first stands for all but the visit's.
    """
    if not isinstance(components, Real | Sequence | np.ndarray) or isinstance(components, str):
        raise DataError(f"components={components!r} must be a pair such as (10, 10), or a share such as 0.99.")
    if np.ndim(components) == 0 and not isinstance(components, Integral):
        share = cast(float, components)
        require_probability("components", share)
        return float(share)
    counts = cast(Sequence[int], (components, components) if np.ndim(components) == 0 else components)
    if terms == 1 and len(set(counts)) > 1:
        raise DataError(f"These data have one level, so components={components!r} must be one number, or a share.")
    if len(counts) not in (2, terms):
        each = f", a count for each of the {terms} random terms" * (terms > 2)
        raise DataError(f"components={components!r} must be a pair such as (10, 10){each}, or a share such as 0.99.")
    for count in counts:
        require_count("components", count)
    return tuple(map(int, counts if len(counts) == terms else [counts[0]] * (terms - 1) + [counts[1]]))


def decompose(local: LocalFits, curves: Curves, design: Design, components: Components, engine: str) -> Decomposition:
    """Step 2 of FRIM. Bins without a fit are left out."""
    fitted = np.asarray(~np.isnan(local.predictor).all(axis=0))
    centers = local.centers[fitted]
    coefficients, root, notes = smooth_coefficients(local, fitted, (centers - centers[0]) / np.ptp(centers), engine)
    none = np.zeros((len(centers), 0))
    found = Decomposition(
        centers, coefficients, none, none, none[0], none[0], (0.0, 0.0), False, root, notes=tuple(notes)
    )
    if len(design.random_terms.nested.levels) > 1:
        found = _two_levels(found, local, curves.subject, design, components, engine)
    return found if design.random_terms.are_the_papers else with_other_terms(found, local, curves, design, components)


def _two_levels(
    smooth: Decomposition, local: LocalFits, subject: IntArray, design: Design, components: Components, engine: str
) -> Decomposition:
    """The `smooth` coefficients, with the MFPCA of the intercepts of subjects and visits. `subject` has their codes."""
    centers, coefficients, notes, terms = smooth.centers, smooth.coefficients, list(smooth.notes), design.random_terms
    fitted, unit = np.isin(local.centers, centers), (centers - centers[0]) / np.ptp(centers)
    fixed = np.sum(local.matrix[:, fitted] * coefficients, axis=2) if design.varies else design.matrix @ coefficients.T
    adjusted = local.predictor[:, fitted] - fixed
    rows, selection = _usable_visits(np.isnan(adjusted), subject)
    adjusted, notes = adjusted[rows], notes + selection

    # refund's smoother of the mean needs ten points. Halving the steps keeps the centres among the points.
    argvals, stride = unit, 1
    while len(argvals) < native.MEAN_RANK:
        argvals, stride = (
            np.interp(np.arange(2 * len(argvals) - 1) / 2, np.arange(len(argvals)), argvals),
            2 * stride,
        )
    if stride > 1:
        adjusted = np.array([_refine(unit, curve, argvals) for curve in adjusted])
        notes.append(f"There are only {len(unit)} bins, so the MFPCA used their spline at {len(argvals)} points.")

    scale = float(np.sqrt(np.nanmean(adjusted**2))) or 1.0
    counts, share = (
        ((None, None), components)
        if isinstance(components, float)
        else ((components[len(terms.shared)], components[-1]), 0.99)
    )
    codes = np.unique(subject[rows], return_inverse=True)[1]
    knots = even_knots(argvals, most_knots(argvals, 3, 35), 3)
    problem = MfpcaProblem(
        adjusted / scale,
        codes,
        np.zeros_like(codes),
        False,
        "obs",
        argvals,
        (share, share),
        counts,
        3,
        2,
        knots,
    )
    result = decompose_curves(problem, engine)

    functions, variances = [], []
    for level, name, count in zip(LEVELS, ("subject", "visit"), counts, strict=True):
        found = result.npc[level]
        values = result.efunctions[level][::stride] if found else np.ones((len(unit), 1))
        sizes = np.sqrt(np.mean(values**2, axis=0))
        functions.append(values / sizes)
        variances.append((result.evalues[level] if found else 1e-4) * (scale * sizes) ** 2)
        if level == LEVELS[0] and terms.nested.terms[0].has_slopes:
            continue
        if not found:
            notes.append(f"The MFPCA found no variance at the {name} level, so one constant function stands there.")
        elif count and found < count:
            notes.append(f"The MFPCA found only {found} of the {count} {name}-level components asked for.")
    notes += [f"In the MFPCA, {message}." for message in result.notes]
    explained = result.pve["level1"], result.pve["level2"]
    return Decomposition(
        centers,
        coefficients,
        functions[0],
        functions[1],
        variances[0],
        variances[1],
        explained,
        bool(np.isnan(adjusted).any()),
        smooth.coefficient_root,
        notes=tuple(notes),
    )


def smoothing_rank(bins: int) -> int:
    """The rank of a coefficient's smoother, as in the authors' package."""
    return max(min(bins // 2, 35) + 1, 3)


def smooth_coefficients(
    local: LocalFits, fitted: BoolArray, unit: FloatArray, engine: str
) -> tuple[FloatArray, FloatArray, list[str]]:
    """Each coefficient's smooth at the `fitted` bins, which lie at `unit`; their error's root; and R's warnings."""
    smooths, shapes, pulls, notes = [], [], [], []
    subjects, _, terms = local.influence.shape
    for term, estimates in enumerate(local.coefficients[fitted].T):
        known = ~np.isnan(estimates)
        x, y = unit[known], estimates[known]
        left: FloatArray
        right: FloatArray
        if len(x) < FEWEST_OBSERVED:
            smooth, left, right = np.full(len(unit), y.mean()), np.ones((len(unit), 1)), np.ones((len(x), 1)) / len(x)
        else:
            # mgcv's stopping rule depends on the scale of y.
            spread, rank = float(y.std()) or 1.0, smoothing_rank(len(x))
            standard = (y - y.mean()) / spread
            smooth, messages = SMOOTHERS[engine](x, standard, rank, unit)
            smooth = y.mean() + spread * smooth
            notes += [f"In smoothing the coefficients, {message}." for message in messages]
            left, right = shared_plate(x, rank).smoother(standard)
            left = carry(x, left, unit)
        smooths.append(smooth)
        shapes.append(left)
        pulls.append(local.influence[:, np.flatnonzero(fitted)[known], term] @ right)
    # Each subject pulls on a smoother's few coordinates, so the root needs no more columns than those have.
    together = compressed(np.hstack(pulls).T) * np.sqrt(subjects / max(subjects - terms, 1))
    each = np.split(together, np.cumsum([left.shape[1] for left in shapes])[:-1])
    root = np.stack([left @ own for left, own in zip(shapes, each, strict=True)], axis=1)
    return np.column_stack(smooths), root, list(dict.fromkeys(notes))


def _usable_visits(missing: BoolArray, subject: IntArray) -> tuple[BoolArray, list[str]]:
    """The visits from which eigenfunctions are estimated: the complete ones, if there are enough."""

    def repeated(rows: BoolArray) -> int:
        return int(np.sum(np.bincount(subject[rows]) > 1))

    complete = np.asarray(~missing.any(axis=1))
    usable = np.sum(~missing, axis=1) >= min(FEWEST_OBSERVED, missing.shape[1])
    enough = complete.mean() >= ENOUGH_COMPLETE_SHARE and repeated(complete) >= max(repeated(usable) / 2, 2)
    if not repeated(usable):
        raise DataError(
            f"No subject has two visits with data in {FEWEST_OBSERVED} bins or more, so the levels cannot be told "
            "apart. Widen the bins."
        )
    if enough or repeated(complete) >= ENOUGH_COMPLETE_SUBJECTS or (complete == usable).all():
        return complete, []
    return usable, [
        f"Only {complete.sum()} of {len(complete)} visits have data in every bin, {INCOMPLETE} "
        f"{usable.sum() - complete.sum()} incomplete ones."
    ]


def _refine(unit: FloatArray, curve: FloatArray, points: FloatArray) -> FloatArray:
    """The spline through a curve's observed values at `points`."""
    seen = ~np.isnan(curve)
    inside = np.clip(points, unit[seen][0], unit[seen][-1])
    return carry(unit[seen], curve[seen, None], inside)[:, 0]
