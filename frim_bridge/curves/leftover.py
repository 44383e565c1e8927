"""Keep the reported parts of a curve adding up to it, when the reported coefficients are the robust ones.

The fitted curves have the mixed model's own coefficients. What those add beyond the reported ones is left over, and
goes to the visit's random curve and so to the total. If the model is right it is an error of that curve, and so its
square is added to the variance.
"""

from dataclasses import replace

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.curves.request import Request
from frim_bridge.model.population import Model
from frim_bridge.population.equations import Functions
from frim_bridge.record import Record


def reported_coefficients(record: Record, request: Request) -> Functions | None:
    """Those that the requested curves are relative to. None if they are the model's, or do not matter."""
    if record.influence is None or request.with_fixed or not request.curve(record.model.population).level.per_visit:
        return None
    return record.influence.estimate


def leftover(model: Model, reported: Functions, request: Request) -> FloatArray:
    """(visits, points)."""
    points = None if request.at is None else request.at[1]
    other = replace(model.population, basis=reported.basis, coefficients=reported.coefficients)
    return np.asarray(model.fixed_part(points=points) - replace(model, population=other).fixed_part(points=points))
