"""What multiplies each coefficient function and each random curve."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray, IntArray, Rows
from frim_bridge.model.known import Known
from frim_bridge.model.terms import RandomTerms, nested_terms

#: A column is collinear with earlier ones if they leave less than this share of its length, as in R.
RANK_TOLERANCE = 1e-7
_BY_VISIT = ("matrix", "multipliers", "courses", "shared")


@dataclass(frozen=True, eq=False)
class Design:
    """Each fixed term's value, and each random effect's multiplier, is a number for the visit times a channel.

    Channel 0 is 1 all along the curve. The others are the `courses` of what varies along it.

    matrix: (visits, terms). The first of the `terms` is "Intercept" unless the formula drops it.
    multipliers: (visits, effects), for the effects of all the `random_terms`, whose sizes mean nothing here.
    courses: (visits, width, channels - 1), finite and laid out like the response.
    term_channel, effect_channel: (terms,) and (effects,). known: the offset and the trials.
    shared: (visits, shared effects), the number of each one's curve among `SharedCurves`, or -1 if it has none yet.
    """

    matrix: FloatArray
    terms: tuple[str, ...]
    multipliers: FloatArray
    random_terms: RandomTerms
    courses: FloatArray
    term_channel: IntArray
    effect_channel: IntArray
    shared: IntArray
    known: Known = field(default_factory=Known)

    @classmethod
    def plain(cls, matrix: FloatArray, terms: tuple[str, ...] = ()) -> "Design":
        """The paper's: covariates that are constant in a visit, and an intercept at each of two levels."""
        visits, count = matrix.shape
        channels = np.zeros(count, dtype=np.intp), np.zeros(2, dtype=np.intp)
        return cls(
            matrix,
            terms,
            np.ones((visits, 2)),
            nested_terms(),
            np.zeros((visits, 0, 0)),
            *channels,
            np.zeros((visits, 0), dtype=np.intp),
        )

    @property
    def channels(self) -> int:
        return int(self.courses.shape[2]) + 1

    @property
    def varies(self) -> bool:
        """Whether anything varies along the curve."""
        return self.channels > 1

    def take(self, rows: Rows) -> "Design":
        taken = {name: getattr(self, name)[rows] for name in _BY_VISIT}
        return replace(self, **taken, known=self.known.take(rows))

    def followed_by(self, other: "Design") -> "Design":
        """These visits, and then those of another design with the same terms and width. Nothing is `known` of them."""
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in _BY_VISIT
        }
        return replace(self, **joined, known=Known())

    def at_cells(self, rows: IntArray, columns: IntArray) -> tuple[FloatArray, FloatArray]:
        """(cells, terms) and (cells, effects): the values at these positions in the response's matrix."""
        if not self.varies:
            return self.matrix[rows], self.multipliers[rows]
        along = np.insert(self.courses[rows, columns], 0, 1, axis=1)
        return self.matrix[rows] * along[:, self.term_channel], self.multipliers[rows] * along[:, self.effect_channel]

    def stack(self, functions: FloatArray, channel: IntArray) -> FloatArray:
        """(..., channels x splines, n): each of (..., splines, n) `functions` in its `channel`, with 0 in the others.

        A visit's curve is then one vector of coefficients, for its splines times each channel in turn.
        """
        if not self.varies:
            return functions
        return np.concatenate([functions * (channel == own) for own in range(self.channels)], axis=-2)

    def stack_fixed(self, coefficients: FloatArray) -> FloatArray:
        return self.stack(coefficients, self.term_channel)

    def stack_random(self, functions: FloatArray, terms: RandomTerms) -> FloatArray:
        return self.stack(functions, self.effect_channel[terms.effect])

    def stack_shared(self, curves: FloatArray) -> FloatArray:
        """(..., visits, channels x splines): what some (..., curves, splines) shared `curves` add to each visit."""
        found = np.zeros((*curves.shape[:-2], len(self.shared), self.channels, curves.shape[-1]), curves.dtype)
        for effect, numbers in enumerate(self.shared.T):
            weights = self.multipliers[:, effect] * (numbers >= 0)
            found[..., self.effect_channel[effect], :] += weights[:, None] * curves[..., numbers, :]
        return found.reshape(*found.shape[:-2], -1)


def independent_columns(matrix: FloatArray) -> BoolArray:
    """Mark each column that is not a combination of the marked ones before it."""
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    kept = np.zeros(matrix.shape[1], dtype=bool)
    # Up to the first that is such a combination, the diagonal has what is left of each.
    if (
        len(triangle) == len(kept)
        and (abs(triangle.diagonal()) > RANK_TOLERANCE * np.linalg.norm(triangle, axis=0)).all()
    ):
        return ~kept
    for position, column in enumerate(triangle.T):
        span = np.linalg.qr(triangle[:, kept])[0]
        left = column - span @ (span.T @ column)
        kept[position] = np.linalg.norm(left) > RANK_TOLERANCE * np.linalg.norm(column)
    return kept


def standardizer(matrix: FloatArray) -> FloatArray:
    """T such that `matrix @ T` has columns of mean square 1, centred if the first is an intercept."""
    transform = np.eye(matrix.shape[1])
    if (matrix[:, 0] == 1).all():
        transform[0, 1:] = -matrix[:, 1:].mean(axis=0)
    return np.asarray(transform / np.sqrt(np.mean((matrix @ transform) ** 2, axis=0)))
