"""`Normal.log_marginal` at several values of the SDs at once. They meet the same data, and so go side by side."""

from itertools import pairwise

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.kernels.aligned import room
from frim_bridge.kernels.jit import kernel
from frim_bridge.kernels.lanes import FACTORS, LANES, at_least, load, repeat, store
from frim_bridge.linalg.elimination import at
from frim_bridge.linalg.layout import HIGH, LOW, UNIT
from frim_bridge.linalg.quadratic import Quadratic
from frim_bridge.system.parallel import in_threads

#: A thread takes subjects with about so many scores at a time.
SCORES_PER_PIECE = 50_000


def log_marginals(quadratic: Quadratic, log_sd: FloatArray, log_noise_sd: FloatArray) -> FloatArray:
    """One for each row of `log_sd`, which is (n, components), and each of the (n,) `log_noise_sd`."""
    layout, precisions = quadratic.layout, np.exp(-2 * np.column_stack([log_sd, log_noise_sd]))
    data = quadratic.gram, quadratic.pattern, quadratic.linear, quadratic.weight, layout.nodes, layout.first_nodes
    (count, size), pieces = log_sd.shape, layout.size // SCORES_PER_PIECE + 1
    in_lanes = np.resize(precisions, (-(-count // LANES), LANES, size + 1)).mT.copy()

    def of_subjects(ends: tuple[int, int]) -> FloatArray:
        return np.concatenate([_eliminate(data, *ends, own, room(size + 1, size)) for own in in_lanes])

    edges = (len(quadratic.weight) * piece // pieces for piece in range(pieces + 1))
    of_scores = sum(in_threads(of_subjects, pairwise(edges)))[:count]  # type: ignore[index]
    return np.asarray(of_scores - precisions[:, -1] * quadratic.squares / 2 - quadratic.observations * log_noise_sd)


@kernel
def _eliminate(
    data: tuple[FloatArray, IntArray, FloatArray, FloatArray, IntArray, IntArray],
    first: int,
    stop: int,
    precisions: FloatArray,
    sums: FloatArray,
) -> FloatArray:
    """What the scores of the subjects from `first` to `stop` add, at the components' and the noise's `precisions`.

    Going from the last node to the first, `sums` has what the later ones leave: their matrix, and then their vector.
    """
    gram, pattern, linear, weight, nodes, first_nodes = data
    size, zero, total = at(gram.shape[1]), repeat(0.0), np.zeros(LANES)
    of_noise, explained, logs = load(precisions, (size,)), zero, np.empty(LANES)
    for a in range(size + at(1)):
        for b in range(size):
            store(sums, (a, b), zero)
    for i in range(first, stop):
        ratio, factors = repeat(1.0), 0
        for n in range(first_nodes[i + 1] - 1, first_nodes[i] - 1, -1):
            if nodes[n, HIGH] == size:
                v = at(nodes[n, UNIT])
                own = at(pattern[v])
                for a in range(size):
                    store(sums, (size, a), load(sums, (size, a)) + of_noise * linear[v, a])
                    for b in range(a + at(1)):
                        store(sums, (a, b), load(sums, (a, b)) + of_noise * gram[own, a, b])
            for j in range(nodes[n, HIGH] - 1, nodes[n, LOW] - 1, -1):
                # The data's share of a pivot is never negative, but for rounding.
                inverse = 1 / (at_least(load(sums, (j, j)), 0) + load(precisions, (j,)))
                pull = load(sums, (size, j))
                explained += pull * pull * inverse
                for a in range(j):
                    slope = load(sums, (j, a)) * inverse
                    store(sums, (size, a), load(sums, (size, a)) - slope * pull)
                    for b in range(a + 1):
                        store(sums, (a, b), load(sums, (a, b)) - slope * load(sums, (j, b)))
                store(sums, (size, j), zero)
                for a in range(j + 1):
                    store(sums, (j, a), zero)
                ratio, factors = ratio * load(precisions, (j,)) * inverse, factors + 1
                if factors == FACTORS or (n == first_nodes[i] and j == nodes[n, LOW]):
                    store(logs, (0,), ratio)
                    for lane in range(LANES):
                        total[lane] += weight[i] * np.log(logs[lane]) / 2
                    ratio, factors = repeat(1.0), 0
    store(total, (0,), load(total, (0,)) + explained / 2)
    return total
