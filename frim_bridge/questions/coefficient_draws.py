"""Joint draws of the coefficient functions: normal errors over the root of a chi-square, as for Student's t."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtri

from frim_bridge.arrays import FloatArray
from frim_bridge.curves.draws import draws_stream
from frim_bridge.errors import require_count
from frim_bridge.population.influence import Influence
from frim_bridge.questions.coefficient_bands import degrees_of
from frim_bridge.record import Record, by_part
from frim_bridge.system.memory import require_memory

if TYPE_CHECKING:
    from xarray import DataArray


def coefficient_draws(record: Record, count: int, at: tuple[FloatArray, FloatArray], seed: int | None) -> "DataArray":
    """The parts of a hurdle model share each unit's multiplier, which gives them their covariance."""
    from xarray import DataArray

    require_count("draws", count)
    rng, records = draws_stream(record, seed), list(record.parts.values()) or [record]
    keys = by_part(record, lambda own: pd.DataFrame({"term": own.terms}))
    units = record.influence.root.shape[2] if record.influence else record.trained_subjects
    size = float(count) * (len(keys) * len(at[0]) + units)
    require_memory(24 * size, f"Holding {size:,.0f} drawn values", "Choose fewer draws or points.")
    chances, multipliers = rng.random(count), rng.standard_normal((units, count))
    values = []
    for own in records:
        errors = (
            _robust(own.influence, own.grid, multipliers, chances, rng) if own.influence else _model(own, count, rng)
        )
        splines = own.coefficients.coefficients[:, :, None] + errors
        values.append(np.tensordot(own.coefficients.basis.rows(at[1]).toarray(), splines, 1).T)
    labels = {str(name): ("curve", keys[name].to_numpy()) for name in keys}
    coordinates = {"draw": np.arange(count), "s": at[0].copy(), **labels}
    return DataArray(np.concatenate(values, axis=1), coordinates, ("draw", "curve", "s"), "fixed")


def _robust(
    influence: Influence, grid: FloatArray, multipliers: FloatArray, chances: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """(splines, terms, draws). Each standard term has its own degrees of freedom.

    The formula's terms could not: the errors of an intercept and of an uncentred covariate would no longer cancel.
    """
    standard = np.linalg.inv(influence.to_terms)
    each = (influence.freedom.of_a_point(influence.unpenalised.degrees(row[None, None], grid)) for row in standard)
    degrees = np.array([[1 / np.mean(1 / own)] for own in each])
    scaled = standard @ influence.root @ multipliers * np.sqrt(degrees / chdtri(degrees, chances))
    unseen = influence.all_unseen @ rng.standard_normal((influence.all_unseen.shape[2], len(chances)))
    return np.asarray(influence.shrinkage @ influence.to_terms @ scaled + unseen)


def _model(record: Record, count: int, rng: np.random.Generator) -> FloatArray:
    parts = zip(record.coefficient_spread.roots, degrees_of(record), strict=True)
    errors = [
        root @ rng.standard_normal((root.shape[2], count)) * np.sqrt(degrees / rng.chisquare(degrees, count))
        for root, degrees in parts
    ]
    return np.asarray(sum(errors))
