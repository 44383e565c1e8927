"""Bins of the domain, and each visit's sums within one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.data.curves import Curves
from frim_bridge.errors import DataError
from frim_bridge.system.memory import require_memory

EDGE_TOLERANCE = 1e-9
DEFAULT_WIDTH_SHARE = 0.05
#: A shared grid of up to this many points has a bin at each point by default.
MOST_DEFAULT_CENTERS = 300
FEWEST_BINS = 4


@dataclass(frozen=True)
class Bins:
    """The bins of the local GLMMs, in the domain's units.

    Parameters
    ----------
    width : float, optional
        By default 5% of the domain, or two grid steps if that is more.
    centers : int or sequence of float, optional
        The centres, or how many even ones. By default each grid point; on irregular data or a grid of over 300
        points, even centres a quarter of a width apart, at least 100 and at most 300.
    period : float, optional
        The length of a cyclic domain, round whose ends the bins wrap.

    Examples
    --------
    Half-hour bins on the minutes of a day, wrapped round midnight:

    >>> bins = fb.Bins(width=30, period=1440)
    """

    width: float | None = None
    centers: int | Sequence[float] | FloatArray | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        for name in ("width", "period"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float | np.number) and 0 < value < np.inf):
                raise DataError(f"The bins' {name} must be a positive number in the domain's units, not {value!r}.")
        if self.centers is not None and not isinstance(self.centers, int | np.integer):
            if isinstance(self.centers, range):
                require_memory(
                    64.0 * len(self.centers), f"Having {len(self.centers):,} bins", "Give a few hundred at most."
                )
            try:
                centers = np.unique(np.asarray(self.centers, dtype=float))
            except (TypeError, ValueError):
                centers = np.array([np.nan])
            if not np.isfinite(centers).all():
                raise DataError("The bins' centers must be finite numbers.")
            object.__setattr__(self, "centers", tuple(centers.tolist()))


@dataclass(frozen=True, eq=False)
class Binning:
    """`Bins` with every default filled in from the data."""

    width: float
    centers: FloatArray
    period: float | None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class BinSums:
    """All that a bin's likelihood needs: each visit's `count` and `total`, and the sum of squares `within` visits."""

    count: FloatArray
    total: FloatArray
    within: float


def resolve_bins(bins: Bins, curves: Curves) -> Binning:
    """Fill in the defaults of `bins`, and check them against the domain."""
    low, high = curves.span
    domain = f"{curves.names.domain!r} runs from {low:g} to {high:g}"
    if bins.period is not None and high - low > bins.period * (1 + EDGE_TOLERANCE):
        raise DataError(f"{domain}, which is longer than the period {bins.period:g}. Give it in the same units.")
    width, notes = bins.width, []
    if width is None:
        width = DEFAULT_WIDTH_SHARE * (bins.period or high - low)
        # A bin must hold several points of a visit to tell the visit's effect from noise.
        steps = np.diff(curves.locations)
        step = float(np.nanmedian(steps)) if np.isfinite(steps).any() else 0.0
        if 2 * step > width * (1 + EDGE_TOLERANCE):
            width = min(2 * step, (high - low) / 1.5)
            notes.append(f"The curves have few points, so the default bins were widened to {width:g}.")
    elif width >= (bins.period or 2 * (high - low)):
        raise DataError(f"A bin of width {width:g} covers the whole domain: {domain}. Use about 5% of that.")

    centers: FloatArray
    if isinstance(bins.centers, int | np.integer):
        require_memory(32.0 * int(bins.centers), f"Having {bins.centers:,} bins", "Give a few hundred at most.")
        centers = np.linspace(low, high, max(int(bins.centers), 0))
    elif bins.centers is not None:
        centers = np.array(bins.centers)
    elif curves.regular and len(curves.locations) <= MOST_DEFAULT_CENTERS:
        centers = curves.locations
    else:
        centers = np.linspace(low, high, int(np.clip(round(4 * (high - low) / width), 100, MOST_DEFAULT_CENTERS)))
    if len(centers) < FEWEST_BINS:
        raise DataError(f"There are {len(centers)} bin centers; give at least {FEWEST_BINS}.")
    return Binning(float(width), centers, bins.period, tuple(notes))


def bin_members(locations: FloatArray, center: float, bins: Binning) -> BoolArray:
    """Mark the locations within half a bin width of `center`."""
    distance = np.abs(locations - center)
    if bins.period is not None:
        distance = np.minimum(distance % bins.period, -distance % bins.period)
    # Grids such as l / 100 put points on the edge, where rounding must not decide.
    return np.asarray(distance <= bins.width / 2 * (1 + EDGE_TOLERANCE))


def bin_sums(curves: Curves, center: float, bins: Binning) -> BinSums:
    """Sum each visit's observations in the bin at `center`."""
    members = bin_members(curves.locations, center, bins)
    if curves.regular:
        values = np.ascontiguousarray(curves.values[:, members].T)
    else:
        used = members.any(axis=0)
        values = np.where(members[:, used], curves.values[:, used], np.nan).T
    observed = ~np.isnan(values)
    count = observed.sum(axis=0, dtype=float)
    values = np.where(observed, values, 0.0)
    total = values.sum(axis=0)
    within = np.sum(((values - total / np.maximum(count, 1)) * observed) ** 2)
    return BinSums(count, total, float(within))


def name_runs(locations: FloatArray, marked: BoolArray, most: int) -> str:
    """The first runs of `marked` locations, as in "10 to 20, 50"."""
    edges = np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2)
    runs = [f"{locations[a]:g}" + (f" to {locations[b - 1]:g}" if b - a > 1 else "") for a, b in edges]
    return ", ".join(runs[:most]) + (", ..." if len(runs) > most else "")


def name_bins(centers: FloatArray, marked: BoolArray) -> str:
    """Name the `marked` bins by runs of their centres, as in "3 bins (centres 10 to 20, 50)"."""
    shown = name_runs(centers, marked, 12)
    return f"{marked.sum()} bins (centres {shown})" if marked.sum() > 1 else f"1 bin (centre {shown})"
