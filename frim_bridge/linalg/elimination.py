"""Kernels for the normal distribution of one subject's scores, in time linear in the visits.

The precision couples each group's scores only with those of the groups around it. Eliminating from the last score
to the first therefore gives a factor U, with precision U'U, that has one small block for each pattern of observations
and one for each group above the visits. A block holds U[j, :j] below its diagonal and 1 / U[j, j] on it, for the
components j of its own level.

`x` is always one subject's slice of the flat score vector. `path` is room for a number for each component: it
carries what the nodes on the way from the subject to a visit pass to each other.
"""

from typing import NamedTuple

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.kernels.jit import borrowing_kernel, inlined, kernel
from frim_bridge.linalg.layout import HIGH, LOW, PARENT, UNIT

# Indices of this type spare numba a test for negative ones, which would cost as much as the arithmetic.
at = np.uint64


class Factor(NamedTuple):
    """visits: a block for each pattern. groups: one for each other node. The last two are those of `Layout`."""

    visits: FloatArray
    groups: FloatArray
    pattern: IntArray
    nodes: IntArray
    first_nodes: IntArray


@inlined
def _eliminate(blocks: FloatArray, block: int, low: int, high: int, prior: FloatArray) -> float:
    """Add `prior` to, and eliminate, the scores from `low` to `high`. Return log(posterior SD / prior SD) of them."""
    n, total, ratio = at(block), 0.0, 1.0
    for j in range(high - 1, low - 1, -1):
        # The data's share of a pivot is never negative, but for rounding.
        inverse = 1 / np.sqrt(max(blocks[n, at(j), at(j)], 0.0) + prior[at(j)])
        blocks[n, at(j), at(j)] = inverse
        ratio *= inverse * inverse * prior[at(j)]
        if ratio < 1e-200:
            total, ratio = total + np.log(ratio), 1.0
        for a in range(at(j)):
            blocks[n, at(j), a] *= inverse
        for a in range(at(j)):
            entry = blocks[n, at(j), a]
            for b in range(a + at(1)):
                blocks[n, a, b] -= entry * blocks[n, at(j), b]
    return float(total + np.log(ratio)) / 2


@kernel
def _eliminate_patterns(
    gram: FloatArray, prior: FloatArray, precision: float, split: int, out: FloatArray
) -> FloatArray:
    """Eliminate the visits' scores in every pattern, and return what `_eliminate` does for each."""
    size, shrinkage = gram.shape[1], np.empty(len(gram))
    for p in range(len(gram)):
        for a in range(size):
            for b in range(a + 1):
                out[p, a, b] = precision * gram[p, a, b]
        shrinkage[p] = _eliminate(out, p, split, size, prior)
    return shrinkage


def factorize(gram: FloatArray, weight: FloatArray, prior: FloatArray, precision: float, factor: Factor) -> float:
    """Fill the blocks of `factor`. Return half the log of det(prior) / det(posterior precision)."""
    # Called from a kernel, the first step would be compiled twice.
    shrinkage = _eliminate_patterns(gram, prior, precision, factor.groups.shape[1], factor.visits)
    return _eliminate_groups(shrinkage, weight, prior, factor)


@kernel
def _eliminate_groups(shrinkage: FloatArray, weight: FloatArray, prior: FloatArray, factor: Factor) -> float:
    """Pass what the visits leave up to their groups, and eliminate those. `shrinkage` is that of each pattern."""
    visits, groups, pattern, nodes, first_nodes = factor
    split, total = groups.shape[1], 0.0
    for i in range(len(weight)):
        for n in range(first_nodes[i + 1] - 1, first_nodes[i] - 1, -1):
            low, unit, parent = nodes[n, LOW], nodes[n, UNIT], at(nodes[n, PARENT])
            if low == split:
                own = at(pattern[unit])
                total += weight[i] * shrinkage[own]
                for a in range(at(split)):
                    for b in range(a + at(1)):
                        groups[parent, a, b] += visits[own, a, b]
            else:
                total += weight[i] * _eliminate(groups, unit, low, nodes[n, HIGH], prior)
                for a in range(low):
                    for b in range(a + 1):
                        groups[parent, a, b] += groups[unit, a, b]
    return total


@borrowing_kernel
def whiten(factor: Factor, subject: int, x: FloatArray, path: FloatArray) -> None:
    """Replace a gradient x by the solution of U' w = x."""
    visits, groups, pattern, nodes, first_nodes = factor
    split, end = groups.shape[1], len(x)
    for j in range(visits.shape[1]):
        path[j] = 0.0
    for n in range(first_nodes[subject + 1] - 1, first_nodes[subject] - 1, -1):
        low, high, unit = nodes[at(n), LOW], nodes[at(n), HIGH], at(nodes[at(n), UNIT])
        blocks, own = (visits, at(pattern[unit])) if low == split else (groups, unit)
        for j in range(high - 1, low - 1, -1):
            end -= 1
            value = x[at(end)] = (x[at(end)] + path[at(j)]) * blocks[own, at(j), at(j)]
            path[at(j)] = 0.0
            for a in range(j):
                path[a] -= blocks[own, at(j), a] * value


@borrowing_kernel
def color(factor: Factor, subject: int, x: FloatArray, path: FloatArray) -> None:
    """Replace standardised scores x by the solution of U u = x."""
    visits, groups, pattern, nodes, first_nodes = factor
    split, size, position = groups.shape[1], visits.shape[1], 0
    for n in range(first_nodes[subject], first_nodes[subject + 1]):
        low, unit = nodes[at(n), LOW], at(nodes[at(n), UNIT])
        if low == split:
            p = at(pattern[unit])
            for j in range(split, size):
                value = x[at(position)]
                for a in range(j):
                    value -= visits[p, at(j), a] * path[a]
                x[at(position)] = path[at(j)] = value * visits[p, at(j), at(j)]
                position += 1
        else:
            for j in range(low, nodes[n, HIGH]):
                value = x[position]
                for a in range(j):
                    value -= groups[unit, j, a] * path[a]
                x[position] = path[j] = value * groups[unit, j, j]
                position += 1


@borrowing_kernel
def standardize(factor: Factor, subject: int, x: FloatArray, path: FloatArray) -> None:
    """Replace scores x by U x."""
    visits, groups, pattern, nodes, first_nodes = factor
    split, position = groups.shape[1], 0
    for n in range(first_nodes[subject], first_nodes[subject + 1]):
        low, unit = nodes[n, LOW], nodes[n, UNIT]
        for j in range(low, nodes[n, HIGH]):
            path[j] = x[position]
            if low == split:
                x[position] = _times_row(visits, pattern[unit], j, path)
            else:
                x[position] = _times_row(groups, unit, j, path)
            position += 1


@inlined
def _times_row(blocks: FloatArray, n: int, j: int, path: FloatArray) -> float:
    value: float = path[j] / blocks[n, j, j]
    for a in range(j):
        value += blocks[at(n), at(j), a] * path[a]
    return value


WHITEN, COLOR, STANDARDIZE = range(3)


@borrowing_kernel
def for_each_subject(operation: int, factor: Factor, offsets: IntArray, flat: FloatArray, path: FloatArray) -> None:
    """Apply one of the three operations above to the whole flat vector."""
    for i in range(len(offsets) - 1):
        x = flat[offsets[i] : offsets[i + 1]]
        if operation == WHITEN:
            whiten(factor, i, x, path)
        elif operation == COLOR:
            color(factor, i, x, path)
        else:
            standardize(factor, i, x, path)


@borrowing_kernel
def solve_rows(factor: Factor, offsets: IntArray, rows: FloatArray, path: FloatArray) -> None:
    """Replace each of the `rows` x, which are flat vectors, by the solution of U'U u = x."""
    for row in range(len(rows)):
        for i in range(len(offsets) - 1):
            whiten(factor, i, rows[row, offsets[i] : offsets[i + 1]], path)
            color(factor, i, rows[row, offsets[i] : offsets[i + 1]], path)


@inlined
def _extend_covariance(blocks: FloatArray, n: int, low: int, high: int, covariance: FloatArray) -> None:
    for j in range(low, high):
        inverse, variance = blocks[n, j, j], 0.0
        for a in range(j):
            total = 0.0
            for b in range(j):
                total += blocks[n, j, b] * covariance[a, b]
            covariance[a, j] = covariance[j, a] = -inverse * total
            variance += blocks[n, j, a] * total
        covariance[j, j] = inverse * inverse * (1 + variance)


@kernel
def add_covariances(factor: Factor, out: FloatArray) -> None:
    """Add to `out[v]` the joint covariance of all the scores in visit v's curve."""
    visits, groups, pattern, nodes, _ = factor
    split, size = groups.shape[1], visits.shape[1]
    covariance, last_pattern = np.empty((size, size)), -1
    for n in range(len(nodes)):
        low, unit = nodes[n, LOW], nodes[n, UNIT]
        if low < split:
            _extend_covariance(groups, unit, low, nodes[n, HIGH], covariance)
            last_pattern = -1
            continue
        if pattern[unit] != last_pattern:
            last_pattern = pattern[unit]
            _extend_covariance(visits, last_pattern, split, size, covariance)
        for a in range(size):
            for b in range(size):
                out[at(unit), a, b] += covariance[a, b]
