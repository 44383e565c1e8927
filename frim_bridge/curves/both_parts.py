"""A block of one part of a hurdle model, whose scores also learn from the other part's data."""

from dataclasses import dataclass, replace

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.curves.block import Block
from frim_bridge.linalg.coupling import Coupling, Pair
from frim_bridge.model.families import Hurdle
from frim_bridge.model.terms import RandomCurve
from frim_bridge.system.caching import cached_property


@dataclass(frozen=True, eq=False)
class BothParts:
    """The same subjects in the presence and in the amount, each on its own; and the `correlation` of their scores."""

    blocks: tuple[Block, Block]
    correlation: FloatArray
    family: Hurdle

    @property
    def sides(self) -> list[Block]:
        """A block for each linear predictor of the outcome."""
        return [self.side(0), self.side(1)]

    def side(self, number: int) -> Block:
        """One part's block. The two sides' draws are joint."""
        own = self.blocks[number]
        if not self.correlation.any():
            return own
        shared = {name: getattr(own, name) for name in Block.__dataclass_fields__}
        return _Side(**shared, both=self, number=number)

    def fresh(self) -> "BothParts":
        return replace(self, blocks=(self.blocks[0].fresh(), self.blocks[1].fresh()))

    def redrawn(self, picked: IntArray, salt: int, order: FloatArray) -> "BothParts":
        first, second = (block.redrawn(picked, salt, order) for block in self.blocks)
        return replace(self, blocks=(first, second))

    @property
    def streams(self) -> IntArray:
        return self.blocks[0].streams

    @cached_property
    def coupling(self) -> Coupling:
        first, second = (block.normal(block.scales.mean()) for block in self.blocks)
        return Coupling(Pair((first, second)), self.correlation)

    @cached_property
    def draws(self) -> list[DrawArray]:
        return self.coupling.move_draws([block.draws for block in self.blocks])

    @cached_property
    def moments(self) -> list[tuple[FloatArray, FloatArray]]:
        means, covariances = map(list, zip(*(block.moments for block in self.blocks), strict=True))
        joint, columns = self.coupling.move_covariances(covariances), self.coupling.pair.columns
        return [
            (mean, joint[:, own[:, None], own]) for mean, own in zip(self.coupling.move(means), columns, strict=True)
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Side(Block):
    both: BothParts
    number: int

    @property
    def draws(self) -> DrawArray:
        return self.both.draws[self.number]

    @property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        return self.both.moments[self.number]

    def variation(self, rows: IntArray, components: slice) -> FloatArray:
        return self.both.blocks[self.number].variation(rows, components)

    def population_errors(self, curve: RandomCurve, rows: IntArray, with_fixed: bool) -> DrawArray:
        """The population's uncertainty is that of the part on its own, unless this block was made to do without."""
        if self.population_draws is None:
            return super().population_errors(curve, rows, with_fixed)
        return self.both.blocks[self.number].population_errors(curve, rows, with_fixed)

    def fresh(self) -> Block:
        return self.both.fresh().side(self.number)

    def redrawn(self, picked: IntArray, salt: int, order: FloatArray) -> Block:
        return self.both.redrawn(picked, salt, order).side(self.number)
