"""From the data of a hurdle model to those of one of its parts."""

from dataclasses import replace

import numpy as np

from frim_bridge.data.curves import Curves
from frim_bridge.errors import DataError
from frim_bridge.model.design import Design
from frim_bridge.model.families import PARTS, Hurdle, PartName
from frim_bridge.model.known import Known
from frim_bridge.model.model_matrix import require_estimable_terms
from frim_bridge.model.prepare import require_estimable


def part_of(hurdle: Hurdle, part: PartName, curves: Curves, design: Design) -> tuple[Curves, Design]:
    """Both parts have all the terms. As in brms, an offset belongs to the amount alone."""
    own = replace(curves, values=hurdle.values(part, curves.values))
    return own, replace(design, known=Known()) if part == PARTS[0] else design


def require_both_parts(hurdle: Hurdle, curves: Curves, design: Design) -> None:
    """There must be zeros, and the positive values must be enough for a fit of their own."""
    if not np.any(curves.values == 0):
        raise DataError(
            f'Column {curves.names.response!r} has no zero, so family="{hurdle.name}" has no presence to fit. '
            f"Use {hurdle.without_zeros}."
        )
    positive, _ = part_of(hurdle, PARTS[1], curves, design)
    try:
        require_estimable(replace(positive, values=np.where(curves.values > 0, curves.values, np.nan)))
        require_estimable_terms(design, positive)
    except DataError as error:
        raise DataError(
            f'The positive values are too few or too alike for the amount of family="{hurdle.name}". Among them alone: '
            f'{error} To fit the presence alone, give I({curves.names.response} > 0) to family="binomial".'
        ) from None
