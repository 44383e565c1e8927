"""What the formula gives at each point without a coefficient: the offset, and a binomial count's trials."""

from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray, Rows
from frim_bridge.data.columns import find_column
from frim_bridge.data.courses import Course, carried
from frim_bridge.data.curves import Curves
from frim_bridge.errors import DataError
from frim_bridge.model.formula import Formula


@dataclass(frozen=True, eq=False)
class Known:
    """Each is finite and laid out like the response, or None if the formula has none.

    filled: at how many points without an outcome one of them was missing, and was taken from its neighbours.
    """

    offset: FloatArray | None = None
    trials: FloatArray | None = None
    filled: int = 0

    @classmethod
    def of(cls, formula: Formula, curves: Curves) -> "Known":
        """Both must be known wherever there is an observation."""
        if not formula.offsets and formula.failures is None:
            return cls()
        columns = {formula.identifier(name): column_numbers(name, curves) for name in formula.known}
        offset, trials, absent = None, None, np.zeros(curves.values.shape, dtype=bool)
        for expression in formula.offsets:
            values = np.broadcast_to(formula.evaluate(expression, columns), absent.shape)
            label = f"offset({formula.restore(expression)})"
            _refuse(curves, ~np.isfinite(values), values, f"{label} is missing or infinite")
            offset, absent = (
                _filled(values, curves, label) + (0 if offset is None else offset),
                absent | ~np.isfinite(values),
            )
        if formula.failures is not None:
            values = np.broadcast_to(_trials(formula, columns, curves.values), absent.shape)
            label = f"The number of trials, {formula.response} + ({formula.restore(formula.failures)}),"
            with np.errstate(invalid="ignore"):
                unusable = ~((values >= 0) & (np.abs(values - np.round(values)) < 1e-6))
            _refuse(curves, unusable, values, f"{label} is missing or not a count")
            trials, absent = np.round(_filled(np.where(unusable, np.nan, values), curves, label)), absent | unusable
        return cls(offset, trials, int(np.sum(absent & ~np.isnan(curves.locations))))

    def take(self, rows: Rows) -> "Known":
        offset, trials = (None if values is None else values[rows] for values in (self.offset, self.trials))
        return Known(offset, trials)

    @property
    def offset_varies(self) -> bool:
        """Whether it does so along a curve."""
        return self.offset is not None and bool((self.offset != self.offset[:, :1]).any())

    def notes(self) -> list[str]:
        what = "offset" if self.trials is None else "number of trials" if self.offset is None else "offset or trials"
        return [
            f"At {self.filled:,} points without an outcome, there is no {what} either. Predictions there join the "
            "neighbouring values by a straight line, and take that as known."
        ] * bool(self.filled)


def column_numbers(name: str, curves: Curves) -> FloatArray:
    """(visits, 1 or width): one column's values. The domain may serve as one."""
    if name.strip().casefold() == curves.names.domain.strip().casefold():
        return np.atleast_2d(curves.locations)
    column = str(find_column([*curves.covariates, *curves.courses], name, "covariate"))
    course = curves.courses[column] if column in curves.courses else Course.of(curves.covariates[column])
    if course.levels is not None:
        raise DataError(f"Column {name!r} has text, such as {course.levels[-1]!r}. An offset or trials need numbers.")
    return course.values.reshape(curves.n_visits, -1)


def _trials(formula: Formula, columns: dict[str, FloatArray], y: FloatArray) -> FloatArray:
    """Successes plus failures. If that is n, as in cbind(k, n - k), it is known even where k is not."""
    assert formula.failures is not None
    failures = formula.failures

    def total(successes: FloatArray) -> FloatArray:
        return successes + formula.evaluate(failures, columns | {formula.left: successes})

    with_none = total(np.zeros(()))
    return with_none if np.allclose(with_none, total(np.ones(())), rtol=0, equal_nan=True) else total(y)


def _refuse(curves: Curves, faulty: BoolArray, values: FloatArray, fault: str) -> None:
    if (faulty := faulty & ~np.isnan(curves.values)).any():
        row, column = np.argwhere(faulty)[0]
        raise DataError(
            f"{fault} at {faulty.sum()} observed points (first: {values[row, column]:g}, "
            f"{curves.describe(int(row))}). Correct it, or mark the outcome there as missing."
        )


def _filled(values: FloatArray, curves: Curves, label: str) -> FloatArray:
    """Where a value is not known its neighbours are joined by a line. Padding takes the visit's first value."""
    known = np.isfinite(values) & ~np.isnan(curves.locations)
    if known.all():
        return np.array(values)
    if not (some := known.any(axis=1)).all():
        raise DataError(
            f"{label} has no value in {np.sum(~some)} visits (first: {curves.describe(int(np.argmin(some)))}). "
            "Fill it in, or drop those visits."
        )
    joined = carried(np.where(known, values, np.nan), curves.locations, curves.locations)
    return np.where(np.isnan(curves.locations), joined[:, :1], joined)
