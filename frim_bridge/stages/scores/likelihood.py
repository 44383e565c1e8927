"""The log-likelihood of the scores, and its gradient, in vectorised single precision.

Everything is relative to reference scores near the posterior mean. The loop over a visit's points is the family's own.
"""

from typing import NamedTuple

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.errors import EngineError
from frim_bridge.linalg.layout import Layout
from frim_bridge.model.families.base import Points
from frim_bridge.model.population import Model, combine
from frim_bridge.runtimes.jit import kernel, row_likelihood
from frim_bridge.runtimes.single import f32

#: Points are padded to a multiple of the first and components of the second, so that loops have no remainder.
POINT_LANES, COMPONENT_LANES = 16, 4


class Likelihood(NamedTuple):
    """functions: (1 or visits, components, width). reference: flat scores.

    starts, positions: the `starts` and the `index` of `Layout`.
    """

    points: Points
    functions: DrawArray
    reference: FloatArray
    starts: IntArray
    positions: IntArray


def prepare(model: Model, layout: Layout, reference: FloatArray) -> Likelihood:
    """Lay out the data for `evaluate`, relative to the flat scores `reference`."""
    functions, seen = model.functions(), ~np.isnan(model.curves.values)
    eta = model.fixed_part() + combine(functions, reference[layout.index])
    width, size = functions.shape[-2:]
    points = model.family_at().points(model.curves.values, eta)
    if points is None:
        raise EngineError(f'The native scores engine has no likelihood for family="{model.family.name}".')
    padding = (0, -width % POINT_LANES)
    padded = [np.pad(np.where(seen, values, 0).astype(f32, order="C"), ((0, 0), padding)) for values in points]
    by_component = functions.reshape(-1, width, size).transpose(0, 2, 1).astype(f32)
    by_component = np.pad(by_component, ((0, 0), (0, -size % COMPONENT_LANES), padding))
    return Likelihood(type(points)(*padded), np.ascontiguousarray(by_component), reference, layout.starts, layout.index)


@kernel
def evaluate(
    data: Likelihood,
    subject: int,
    scores: FloatArray,
    gradient: FloatArray,
    work: DrawArray,
    weights: DrawArray,
) -> float:
    """One subject's log-likelihood at its `scores`, with the gradient written to `gradient`.

    One function with no slices, since a call or a slice for each visit would cost as much as the arithmetic.
    """
    points, f, reference, starts, index = data
    first, width, total = starts[subject], len(work), 0.0
    offset, size = index[first, 0], index.shape[1]
    for k in range(len(weights)):
        weights[k] = 0
    for k in range(len(scores)):
        gradient[k] = 0.0
    for v in range(first, starts[subject + 1]):
        row, own = np.uint64(v), np.uint64(v if len(f) > 1 else 0)
        for k in range(size):
            weights[k] = scores[np.uint64(index[row, k] - offset)] - reference[np.uint64(index[row, k])]
        for k in range(0, len(weights), COMPONENT_LANES):
            a, b, c, d, keep = weights[k], weights[k + 1], weights[k + 2], weights[k + 3], k > 0
            for s in range(width):
                change = a * f[own, k, s] + b * f[own, k + 1, s] + c * f[own, k + 2, s] + d * f[own, k + 3, s]
                work[s] = work[s] + change if keep else change
        total += float(row_likelihood(points, row, work))
        for k in range(0, len(weights), COMPONENT_LANES):
            a = b = c = d = f32(0)
            for s in range(width):
                a += work[s] * f[own, k, s]
                b += work[s] * f[own, k + 1, s]
                c += work[s] * f[own, k + 2, s]
                d += work[s] * f[own, k + 3, s]
            weights[k], weights[k + 1], weights[k + 2], weights[k + 3] = a, b, c, d
        for k in range(size):
            gradient[np.uint64(index[row, k] - offset)] += weights[k]
    return total


@kernel
def evaluate_all(data: Likelihood, offsets: IntArray, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each subject's log-likelihood, and the flat gradient."""
    values, gradient = np.empty(len(offsets) - 1), np.empty(len(scores))
    work, weights = np.empty(data.functions.shape[2], f32), np.empty(data.functions.shape[1], f32)
    for i in range(len(values)):
        own = slice(offsets[i], offsets[i + 1])
        values[i] = evaluate(data, i, scores[own], gradient[own], work, weights)
    return values, gradient
