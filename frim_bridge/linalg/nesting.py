"""Levels that need not be nested, as trees of levels that are.

With subjects crossed with items there are two trees: visits within subjects, and visits within items. Given the scores
outside a tree, those in it have a `Normal` posterior, which takes time linear in the visits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.linalg.evidence import multiply
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.terms import RandomTerms, lies_within


@dataclass(frozen=True, eq=False)
class Tree:
    """Some nested `levels` from the outermost in, their `components` among all, and the `layout` of their scores."""

    levels: list[int]
    components: IntArray
    layout: Layout

    def _is_whole(self, scores: FloatArray) -> bool:
        return np.array_equal(self.components, np.arange(scores.shape[1]))

    def given(self, quadratic: Quadratic, scores: FloatArray) -> Quadratic:
        """The evidence on the tree's scores, when the others are held at these (visits, components) `scores`."""
        gram, own = quadratic.gram, self.components
        if self._is_whole(scores):
            return replace(quadratic, layout=self.layout, weight=np.ones(1))
        gram = gram.take(own, axis=1).take(own, axis=2)
        return replace(
            quadratic, layout=self.layout, gram=gram, linear=self.linear(quadratic, scores), weight=np.ones(1)
        )

    def linear(self, quadratic: Quadratic, scores: FloatArray) -> FloatArray:
        """That of `given`."""
        linear = quadratic.linear
        if len(self.components) < linear.shape[1]:
            others = scores.copy()
            others[:, self.components] = 0
            linear = linear - multiply(quadratic.gram, quadratic.pattern, others)
        return linear.take(self.components, axis=1)

    def normal(
        self, quadratic: Quadratic, scores: FloatArray, log_noise_sd: float, log_sd: FloatArray | None = None
    ) -> Normal:
        """The posterior that goes with `given`. By default all components have an SD of 1."""
        own = np.zeros(len(self.components)) if log_sd is None else log_sd[self.components]
        return Normal(self.given(quadratic, scores), own, log_noise_sd)

    def put(self, scores: FloatArray, flat: FloatArray) -> FloatArray:
        """A copy of the (visits, components) `scores`, with these `flat` ones for the tree's."""
        if self._is_whole(scores):
            return flat.take(self.layout.index)
        found = scores.copy()
        found[:, self.components] = flat.take(self.layout.index)
        return found


@dataclass(frozen=True, eq=False)
class Nesting:
    """groups: (visits, levels), each numbered from 0. The last level is the visit's. components: each level's count."""

    groups: IntArray
    components: tuple[int, ...]

    @classmethod
    def of(cls, curves: Curves, terms: RandomTerms) -> "Nesting":
        return cls(np.column_stack([level.groups(curves) for level in terms.levels]), terms.level_counts)

    @cached_property
    def sizes(self) -> IntArray:
        """(levels,): the numbers of groups."""
        return np.asarray(self.groups.max(axis=0) + 1)

    @cached_property
    def index(self) -> IntArray:
        """(visits, components): a number for each distinct score."""
        sizes = self.sizes.repeat(self.components)
        return np.asarray(self.groups.repeat(self.components, axis=1) + np.cumsum(sizes) - sizes)

    def is_within(self, inner: int, outer: int) -> bool:
        return lies_within(self.groups[:, inner], self.groups[:, outer])

    @cached_property
    def trees(self) -> list[Tree]:
        """Enough to cover all levels. Each takes a level that is left, and every other one that nests with its own."""
        order, found = np.argsort(self.sizes, kind="stable").tolist(), list[Tree]()
        while left := [level for level in order if not any(level in tree.levels for tree in found)]:
            own: set[int] = set()
            for level in (*left, *order):
                if all(self.is_within(level, other) or self.is_within(other, level) for other in own):
                    own.add(level)
            found.append(self._tree([level for level in order if level in own]))
        return found

    def components_of(self, levels: list[int]) -> IntArray:
        """Those of each of these levels in turn."""
        bounds = np.cumsum([0, *self.components])
        return np.array([own for level in levels for own in range(bounds[level], bounds[level + 1])], dtype=np.intp)

    def _tree(self, levels: list[int]) -> Tree:
        counts, outer = tuple(self.components[level] for level in levels), tuple(self.groups[:, levels[:-1]].T)
        return Tree(levels, self.components_of(levels), Layout(np.array([0, len(self.groups)]), counts, outer))
