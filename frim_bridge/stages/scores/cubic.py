"""Hamiltonian updates whose kicks come from a cubic, so that the likelihood is needed only to accept or reject.

In the coordinates z that standardise the normal approximation, what it leaves of the log posterior is mostly skew.
For each visit that is a cubic in the z of its own curve, whose gradient takes neither the data nor a triangular solve.
Kicks of any force that depends on the position alone are reversible and keep volume, so the update is still exact
(Neal 2011, section 5.5): the cubic's errors cost acceptance, and never accuracy.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.kernels.aligned import padded
from frim_bridge.kernels.jit import borrowing_kernel, inlined, kernel
from frim_bridge.kernels.lanes import LANES, load, repeat, store
from frim_bridge.kernels.single import f32
from frim_bridge.linalg.elimination import Factor, at, color
from frim_bridge.linalg.independent import row_blocks, sites_at
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.model.families import Family
from frim_bridge.model.population import Model
from frim_bridge.stages.scores.hamiltonian import turn
from frim_bridge.stages.scores.likelihood import Likelihood, Room, evaluate

KICKS = 2
#: A cubic is made only if a visit's has at most so many coefficients for each of its points and components,
#: beyond which the exact gradient is as quick; and all the visits' at most so many in all.
MOST_FOR_EACH, MOST_IN_ALL = 2, 400_000_000


class Cubic(NamedTuple):
    """The cubic's gradient in z: the flat `constant`, plus a quadratic form for each visit and component.

    forms: (visits, blocks of components, pairs of components, LANES), the coefficients of z_a z_b for b <= a.
    Fetching them takes longer than using them, so they are rounded to one byte, in each visit's own `units`.
    """

    constant: FloatArray
    forms: NDArray[np.int8]
    units: FloatArray


def is_worthwhile(model: Model) -> bool:
    """Whether a cubic would save time, in a moderate amount of memory."""
    (visits, points), size = model.curves.values.shape, len(model.population.variances)
    coefficients = size * (size + 1) // 2 * (size + -size % LANES)
    return bool(coefficients <= min(MOST_FOR_EACH * points * size, MOST_IN_ALL / visits))


def fit_cubic(model: Model, normal: Normal) -> Cubic:
    """The cubic whose first and third derivatives have the same averages over `normal` as the log posterior's."""
    layout, size = normal.quadratic.layout, len(normal.log_sd)
    # A visit's scores depend only on the z of its own curve, so one solve gives a column of every visit's map.
    maps = np.stack([normal.color(1.0 * (layout.component == k))[layout.index] for k in range(size)], axis=2)
    sites, (first, second) = sites_at(model, normal.mean(), maps @ maps.mT), np.tril_indices(size)
    slopes, units = np.empty(layout.index.shape), np.empty(len(maps))
    forms = np.empty((len(maps), -(-size // LANES), len(first), LANES), np.int8)
    for rows in row_blocks(model):
        y, functions = model.curves.values[rows], model.functions(rows)
        derivatives = _average_derivatives(model.family_at(rows), y, sites.mean[rows], sites.variance[rows])
        slope, third = (np.where(np.isnan(y), 0, own) for own in derivatives)
        slopes[rows] = (slope[:, None] @ functions)[:, 0]
        loadings = padded(functions @ maps[rows], (*y.shape, forms.shape[1] * LANES))
        exact = padded(0, forms[rows].shape)
        _sum_cubes(loadings, third, size, exact)
        units[rows] = np.maximum(np.abs(exact).max(axis=(1, 2, 3)), 1e-30) / 127
        forms[rows] = np.rint(exact / units[rows, None, None, None])
    # The forms' own average is taken off, since that of the gradient is known.
    averages = forms[:, :, first == second].sum(axis=2).reshape(len(forms), -1)[:, :size] * units[:, None]
    gradient = layout.collect(slopes) - normal.prior[layout.component] * normal.scores()
    return Cubic(normal.whiten(gradient) - layout.collect(averages), forms, units)


def _average_derivatives(
    family: Family, y: FloatArray, mean: FloatArray, variance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The log-likelihood's first and third, over a normal predictor, by the two-point Gauss-Hermite rule."""
    reach = np.sqrt(np.clip(variance, 1e-8, 4))
    (low_slope, low_curvature), (high_slope, high_curvature) = (
        family.newton_terms(y, mean + d) for d in (-reach, reach)
    )
    return (low_slope + high_slope) / 2, (low_curvature - high_curvature) / (2 * reach)


@kernel
def _sum_cubes(loadings: DrawArray, third: FloatArray, size: int, forms: DrawArray) -> None:
    """The gradient of the sum over points of third (loadings'z)^3 / 6, added to `forms`."""
    for v in range(len(forms)):
        for block in range(forms.shape[1]):
            for s in range(loadings.shape[1]):
                along, pair = repeat(f32(third[v, s])) * load(loadings, (v, s, block * LANES)), 0
                for a in range(at(size)):
                    for b in range(a + at(1)):
                        weight = loadings[v, s, a] * loadings[v, s, b] * (f32(0.5) if a == b else f32(1))
                        store(forms, (v, block, pair, 0), load(forms, (v, block, pair, 0)) + repeat(weight) * along)
                        pair += 1


@inlined
def _kick(
    forms: NDArray[np.int8],
    index: IntArray,
    v: int,
    start: int,
    z: FloatArray,
    length: float,
    momentum: FloatArray,
    room: Room,
) -> None:
    """Add `length` times one visit's quadratic forms to the momentum of its subject, whose scores begin at `start`."""
    own, force, size = room.weights, room.work, at(index.shape[1])
    for a in range(size):
        own[a] = z[at(index[v, a] - start)]
    for block in range(forms.shape[1]):
        sums, pair = repeat(f32(0)), 0
        for a in range(size):
            row = repeat(f32(0))
            for b in range(a + at(1)):
                row = row + repeat(own[b]) * load(forms, (v, block, pair, 0))
                pair += 1
            sums = sums + repeat(own[a]) * row
        store(force, (block * LANES,), sums)
    for a in range(size):
        momentum[at(index[v, a] - start)] += length * force[a]


@borrowing_kernel
def sweep(
    data: Likelihood,
    factor: Factor,
    center: FloatArray,
    prior: FloatArray,
    offsets: IntArray,
    state: tuple[FloatArray, FloatArray, FloatArray],
    cubic: Cubic,
    momenta: DrawArray,
    subjects: IntArray,
    rates: FloatArray,
    room: Room,
    rng: np.random.Generator,
) -> None:
    """Like `hamiltonian.sweep`, from standard normal `momenta`.

    The path begins and ends with half a rotation, so that no kick falls on its ends.
    """
    (all_z, all_scores, values), (constant, forms, units) = state, cubic
    for i in subjects:
        start, n = at(offsets[i]), at(offsets[i + 1] - offsets[i])
        z, scores, momentum, no_gradient = room.flat[0, :n], room.flat[1, :n], room.flat[2, :n], room.flat[3, :0]
        for k in range(n):
            z[k], momentum[k] = all_z[start + k], momenta[start + k]
        gain = -values[i]
        for k in range(n):
            gain += (momentum[k] ** 2 + prior[start + k] * all_scores[start + k] ** 2) / 2
        # The cosine and the sine of half a rotation, and of a whole one.
        sine = np.sin(turn(rng) / KICKS / 2)
        cosine, length = np.sqrt(1 - sine**2), 2 * sine
        half, whole = (cosine, sine), (1 - 2 * sine**2, 2 * sine * cosine)
        for step in range(KICKS + 1):
            cosine, sine = whole if 0 < step < KICKS else half
            for k in range(n):
                z[k], momentum[k] = cosine * z[k] + sine * momentum[k], cosine * momentum[k] - sine * z[k]
            if step < KICKS:
                for k in range(n):
                    momentum[k] += length * constant[start + k]
                for v in range(at(data.starts[i]), at(data.starts[i + 1])):
                    _kick(forms, data.positions, v, offsets[i], z, length * units[v], momentum, room)
        for k in range(n):
            scores[k] = center[start + k] + z[k]
        color(factor, i, scores, room.path)
        value = evaluate(data, i, scores, no_gradient, room)
        gain += value
        for k in range(n):
            gain -= (momentum[k] ** 2 + prior[start + k] * scores[k] ** 2) / 2
        rates[i] = np.exp(min(gain, 0.0)) if np.isfinite(gain) else 0.0
        if rng.random() < rates[i]:
            values[i] = value
            for k in range(n):
                all_z[start + k], all_scores[start + k] = z[k], scores[k]
