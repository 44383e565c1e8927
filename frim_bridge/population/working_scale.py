"""From observations to residuals on the scale of the linear predictor, as in iteratively reweighted least squares.

The regression needs only the mean of some function h of an observation, over all subjects and visits with the same
covariates: m(eta) = E h(y). Its working residual is (h(y) - m(eta)) / m'(eta).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.ndimage import gaussian_filter1d

from frim_bridge.arrays import FloatArray, Rows
from frim_bridge.linalg.independent import row_blocks
from frim_bridge.model.families import Family
from frim_bridge.model.families.links import Link
from frim_bridge.model.population import Model
from frim_bridge.model.residuals import PROCESSES

#: The table of m has this step in eta, and reaches so far beyond the model's own predictors. It has so many SDs.
STEP, REACH, TABLE_SDS = 0.05, 10.0, 24
#: A normal density is taken as 0 beyond so many SDs.
TAIL = 8.0
#: Below this a slope is lost in rounding.
FLATTEST = 1e-9


class Linearised(NamedTuple):
    """residuals: NaN where missing. noise: their variance beyond the random effects'. bend: m'' / m'."""

    residuals: FloatArray
    noise: FloatArray | float
    bend: FloatArray | float


class WorkingScale(Protocol):
    def about(self, rows: Rows, eta: FloatArray) -> Linearised:
        """The observations of some visits, about their fixed part `eta`."""


@dataclass(frozen=True, eq=False)
class Additive:
    """For the identity link, under which h(y) = y and m(eta) = eta."""

    values: FloatArray
    noise_variance: float

    def about(self, rows: Rows, eta: FloatArray) -> Linearised:
        return Linearised(self.values[rows] - eta, self.noise_variance, 0.0)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The link of the outcome's own mean: h(y) = y and m is the inverse `link`, as in generalised estimating equations.

    values: divided by their `trials`, if they have any. The variance is taken as `dispersion` times m'.
    """

    values: FloatArray
    trials: FloatArray | None
    link: Link
    dispersion: float

    def about(self, rows: Rows, eta: FloatArray) -> Linearised:
        slope = self.link.slope(eta)
        trials = 1 if self.trials is None else self.trials[rows]
        residuals, bend = (
            (self.values[rows] - self.link.inverse(eta)) / slope,
            np.log(self.link.slope(eta + STEP) / slope),
        )
        return Linearised(residuals, self.dispersion / (slope * trials), bend / STEP)


class Conditional:
    """The link of the mixed model, whose coefficients are those of a subject with random effects of 0.

    h is the family's `steadied` outcome, and m averages its mean over a normal random part with the `model`'s variance
    (a marginalised model: Heagerty and Zeger 2000). That variance sets the coefficients' scale. Groups whose outcomes
    are alike get the same coefficients whatever it is.
    """

    def __init__(self, model: Model) -> None:
        self.model = model = replace(model, population=model.population.whole)
        blocks = row_blocks(model)
        ranges = np.array([[*_range(model.fixed_part(rows)), *_range(self._random_sd(rows))] for rows in blocks])
        self.lowest = float(ranges[:, 0].min()) - REACH
        self.sds = np.linspace(ranges[:, 2].min(), ranges[:, 3].max() + STEP, TABLE_SDS)
        etas = np.arange(self.lowest, ranges[:, 1].max() + REACH, STEP)
        self.table = _averages(model.family, etas, self.sds)

    def _random_sd(self, rows: Rows) -> FloatArray:
        model = self.model
        points = np.nan_to_num(model.curves.locations_of(rows), nan=model.curves.span[0])
        remainder = model.process.variances_at(points)[..., PROCESSES].sum(axis=-1)
        return np.asarray(np.sqrt(model.functions(rows) ** 2 @ model.population.variances + remainder))

    def about(self, rows: Rows, eta: FloatArray) -> Linearised:
        family, trials = self.model.family_at(rows), self.model.design.known.trials
        across = (self._random_sd(rows) - self.sds[0]) / (self.sds[1] - self.sds[0])
        mean, slope, noise, bend = _bilinear(self.table, across, (eta - self.lowest) / STEP)
        residuals = (family.steadied(self.model.curves.values[rows]) - mean) / slope
        return Linearised(residuals, noise / slope**2 / (1 if trials is None else trials[rows]), bend)


def _range(values: FloatArray) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def _averages(family: Family, etas: FloatArray, sds: FloatArray) -> FloatArray:
    """(4, sds, etas): m; its slope; the variance of one trial's h that is not linear in the random part; the bend."""
    margin = int(TAIL * sds[-1] / STEP) + 2
    wide = etas[0] + STEP * np.arange(-margin, len(etas) + margin)
    mean = family.steadied_mean(wide)
    slope = np.maximum(np.gradient(mean, STEP), FLATTEST)
    information = np.maximum(family.score_and_weight(np.zeros_like(wide), wide)[1], FLATTEST)
    given = np.array([mean, slope, mean**2 + slope**2 / information, slope**2 / information])
    averaged = [gaussian_filter1d(given, max(sd / STEP, 1e-3), truncate=TAIL) for sd in sds]
    mean, slope, square, noise = np.stack(averaged, axis=1)[:, :, margin:-margin]
    noise = np.maximum(square - mean**2 - (slope * sds[:, None]) ** 2, noise)
    return np.array([mean, slope, noise, np.gradient(np.log(slope), STEP, axis=1)])


def _bilinear(table: FloatArray, row: FloatArray, column: FloatArray) -> FloatArray:
    """The (n, rows, columns) `table` between its entries. Beyond its edges it keeps their values."""
    height, width = table.shape[1:]
    row, column = np.clip(row, 0, height - 1 - 1e-9), np.clip(column, 0, width - 1 - 1e-9)
    corner, flat = row.astype(int) * width + column.astype(int), table.reshape(len(table), -1)
    down, right = row - np.floor(row), column - np.floor(column)
    top, bottom = (flat.take(at, 1) * (1 - right) + flat.take(at + 1, 1) * right for at in (corner, corner + width))
    return np.asarray(top + down * (bottom - top))
