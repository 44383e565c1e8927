"""The model matrix of the fixed effects."""

from dataclasses import dataclass

from frim_bridge.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Design:
    """matrix: (visits, terms), of full column rank. The first term is "Intercept" unless the formula drops it."""

    matrix: FloatArray
    terms: tuple[str, ...]
