"""The errors of curves that come from their scores and from the population, as coefficients of the splines.

A curve has far fewer splines than points. So these errors are drawn and added up here, and taken to the points once.
"""

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.curves.block import Block
from frim_bridge.kernels.jit import finite_kernel
from frim_bridge.model.population import ChanceMeans
from frim_bridge.model.terms import RandomCurve
from frim_bridge.system.caching import cached_property


def common_weights(chance_means: ChanceMeans, seed: int, count: int) -> DrawArray:
    """(n, draws): those of the chance means' directions and of `Chunk.leftover`, the same for every curve."""
    rng = np.random.default_rng(seed)
    return np.vstack([chance_means.weights(count, rng), rng.standard_normal(count)], dtype=np.float32)


class SplineErrors:
    """Those of `curve` at the visits `rows`, to which `with_fixed` adds the fixed part.

    The total has the splines of all channels, and any other curve those of one.
    """

    def __init__(self, block: Block, curve: RandomCurve, rows: IntArray, with_fixed: bool) -> None:
        self.block, self.curve, self.rows, self.with_fixed = block, curve, rows, with_fixed

    @cached_property
    def of_population(self) -> DrawArray:
        """(rows, splines, n): `Block.population_errors`."""
        return self.block.population_errors(self.curve, self.rows, self.with_fixed)

    @cached_property
    def loadings(self) -> FloatArray:
        """(rows, splines, components): what a unit score of each of the curve's components adds."""
        model, terms = self.block.shown, self.block.model.population.random_terms
        own = model.population.functions[:, self.curve.columns]
        if self.curve.is_total:
            own = model.design.stack_random(own, terms) @ model.column_weights(self.rows)
        return np.broadcast_to(own, (len(self.rows), *own.shape[-2:]))

    @cached_property
    def score_mean(self) -> FloatArray:
        """(rows, components)."""
        return self.block.moments[0][self.rows, self.curve.components]

    def drawn(self, position: int, weights: DrawArray, sums: FloatArray | None = None) -> DrawArray:
        """(splines, draws) for one of the rows, or (n, draws) of some (n, splines) `sums` of those.

        `weights` are those of the chance means' directions.
        """
        scores = self.block.draws[self.block.layout.index[self.rows[position], self.curve.components]]
        scores -= self.score_mean[position, :, None].astype(np.float32)
        own = np.hstack([self.of_population[position], self.loadings[position]], dtype=np.float32)
        own = own if sums is None else sums.astype(np.float32) @ own
        draws = own.shape[1] - len(weights) - len(scores)
        errors: DrawArray = own[:, draws:] @ np.vstack([weights, scores])
        if draws:
            add_in_turn(errors, np.ascontiguousarray(own[:, :draws]))
        return errors


@finite_kernel
def add_in_turn(draws: DrawArray, fewer: DrawArray) -> None:
    """Pair the scores' draws with the population's, which are `fewer` and so come round again with either sign."""
    for point in range(len(draws)):
        sign = np.float32(1)
        for start in range(0, draws.shape[1], fewer.shape[1]):
            for draw in range(min(fewer.shape[1], draws.shape[1] - start)):
                draws[point, np.uint64(start + draw)] += sign * fewer[point, draw]
            sign = -sign
