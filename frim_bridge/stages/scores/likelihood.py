"""The log-likelihood of the scores, and its gradient, in vectorised single precision.

Everything is relative to reference scores near the posterior mean. The loop over a visit's points is the family's own.
"""

from typing import NamedTuple

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.errors import EngineError
from frim_bridge.kernels.aligned import padded
from frim_bridge.kernels.jit import borrowing_kernel, row_likelihood
from frim_bridge.kernels.lanes import LANES, load, repeat, store, total
from frim_bridge.kernels.single import f32
from frim_bridge.linalg.elimination import at
from frim_bridge.linalg.layout import Layout
from frim_bridge.model.families.base import Points
from frim_bridge.model.population import Model, combine

#: Components are padded to a multiple of this, and points of `LANES`, so that loops have no remainder.
COMPONENTS_AT_ONCE = 4


class Likelihood(NamedTuple):
    """functions: (1 or visits, components, width). reference: flat scores.

    starts, positions: the `starts` and the `index` of `Layout`.
    """

    points: Points
    functions: DrawArray
    reference: FloatArray
    starts: IntArray
    positions: IntArray


class Room(NamedTuple):
    """Where one thread works. work: a number for each point, or each component. weights, path: one for each component.

    flat: a few rows, each as long as any subject's scores.
    """

    work: DrawArray
    weights: DrawArray
    path: FloatArray
    flat: FloatArray

    @classmethod
    def of(cls, data: Likelihood) -> "Room":
        (components, width), visits = data.functions.shape[1:], int(np.diff(data.starts).max())
        work, flat = padded(0, (width + components + LANES,)), np.zeros((5, visits * components))
        return cls(work, np.zeros(components, f32), np.zeros(components), flat)


def prepare(model: Model, layout: Layout, reference: FloatArray) -> Likelihood:
    """Lay out the data for `evaluate`, relative to the flat scores `reference`."""
    functions, seen = model.functions(), ~np.isnan(model.curves.values)
    eta = model.fixed_part() + combine(functions, reference[layout.index])
    width, size = functions.shape[-2:]
    points = model.family_at().points(model.curves.values, eta)
    if points is None:
        raise EngineError(f'The native scores engine has no likelihood for family="{model.family.name}".')
    width += -width % LANES
    arrays = [padded(np.where(seen, values, 0), (len(seen), width)) for values in points]
    by_component = functions.reshape(-1, *functions.shape[-2:]).mT
    by_component = padded(by_component, (len(by_component), size + -size % COMPONENTS_AT_ONCE, width))
    return Likelihood(type(points)(*arrays), by_component, reference, layout.starts, layout.index)


@borrowing_kernel
def evaluate(data: Likelihood, subject: int, scores: FloatArray, gradient: FloatArray, room: Room) -> float:
    """One subject's log-likelihood at its `scores`.

    The gradient is written to `gradient`, unless that is empty.
    One function with no slices, since a call for each visit would cost as much as the arithmetic.
    """
    points, f, reference, starts, index = data
    work, weights, first = room.work[: f.shape[2]], room.weights, starts[subject]
    offset, size, value = index[first, 0], index.shape[1], 0.0
    for k in range(len(weights)):
        weights[k] = 0
    for k in range(len(gradient)):
        gradient[k] = 0.0
    for v in range(first, starts[subject + 1]):
        row, own = at(v), at(v if len(f) > 1 else 0)
        for k in range(size):
            weights[k] = scores[at(index[row, k] - offset)] - reference[at(index[row, k])]
        # From the scores to the linear predictor.
        for k in range(0, len(weights), COMPONENTS_AT_ONCE):
            a, b = repeat(weights[at(k)]), repeat(weights[at(k + 1)])
            c, d = repeat(weights[at(k + 2)]), repeat(weights[at(k + 3)])
            for s in range(0, len(work), LANES):
                change = a * load(f, (own, k, s)) + b * load(f, (own, k + 1, s))
                change = change + c * load(f, (own, k + 2, s)) + d * load(f, (own, k + 3, s))
                store(work, (s,), change + load(work, (s,)) if k else change)
        value += float(row_likelihood(points, row, work))
        if not len(gradient):
            continue
        # From the gradient in the linear predictor to that in the scores.
        for k in range(0, len(weights), COMPONENTS_AT_ONCE):
            a = b = c = d = repeat(f32(0))
            for s in range(0, len(work), LANES):
                slope = load(work, (s,))
                a, b = a + slope * load(f, (own, k, s)), b + slope * load(f, (own, k + 1, s))
                c, d = c + slope * load(f, (own, k + 2, s)), d + slope * load(f, (own, k + 3, s))
            weights[at(k)], weights[at(k + 1)] = total(a), total(b)
            weights[at(k + 2)], weights[at(k + 3)] = total(c), total(d)
        for k in range(size):
            gradient[at(index[row, k] - offset)] += weights[k]
    return value


@borrowing_kernel
def _evaluate_each(
    data: Likelihood, offsets: IntArray, scores: FloatArray, values: FloatArray, gradient: FloatArray, room: Room
) -> None:
    for i in range(len(offsets) - 1):
        low, high = offsets[i], offsets[i + 1]
        values[i] = evaluate(data, i, scores[low:high], gradient[low:high], room)


def evaluate_all(
    data: Likelihood, offsets: IntArray, scores: FloatArray, with_gradient: bool = True
) -> tuple[FloatArray, FloatArray]:
    """Each subject's log-likelihood, and the flat gradient, which is empty if it is not wanted."""
    values, gradient = np.empty(len(offsets) - 1), np.empty(len(scores) * with_gradient)
    _evaluate_each(data, offsets, scores, values, gradient, Room.of(data))
    return values, gradient
