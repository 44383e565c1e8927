"""The random terms of the model: which visits share a curve, what multiplies it, and which components make it up.

A term has one or more effects, such as an intercept and a slope. Its components' scores are shared by its effects,
which is what correlates them. So each component has a function for each effect: one column of the population's
functions. The columns are ordered by term, then by effect, then by component.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.columns import find_column, printed_label
from frim_bridge.data.curves import Curves
from frim_bridge.data.visits import split_labels
from frim_bridge.errors import DataError, require_choice

INTERCEPT = "Intercept"
#: The columns that tables have beside a level's labels.
RESERVED_NAMES = (
    "total",
    "subject",
    "visit",
    "link",
    "level",
    "component",
    "s",
    "mean",
    "sd",
    "lower",
    "upper",
    "draw",
    "curve",
    "noise",
    "start",
    "end",
    "direction",
    "panel",
    "fixed",
)


@dataclass(frozen=True)
class Level:
    """A grouping of the visits. One between subject and visit has the covariates that tell its groups apart."""

    name: str
    covariates: tuple[str, ...] = ()
    #: Whether each visit is a group of its own, whose curve then has the visit's locations.
    per_visit: bool = False

    @property
    def grouping(self) -> tuple[str, ...]:
        """The columns of `keys` that identify a group."""
        return ("subject", "visit") if self.per_visit else ("subject", *self.covariates)

    def labels(self, curves: Curves) -> pd.DataFrame:
        """Each visit's values of the `covariates`."""
        table = curves.covariates
        return pd.DataFrame({name: table[find_column(table, name, "group")] for name in self.covariates}, table.index)

    def groups(self, curves: Curves) -> IntArray:
        """Each visit's group, numbered in order of appearance."""
        codes = np.arange(curves.n_visits) if self.per_visit else curves.subject
        for _, column in self.labels(curves).items() if self.covariates else ():
            own, distinct = pd.factorize(column)
            # One file may give "2" for the session that another gave as 2.
            same = pd.factorize(np.array([printed_label(label) for label in distinct], dtype=object))[0]
            codes = pd.factorize(codes * len(distinct) + same[own])[0]
        return codes

    def rows(self, curves: Curves) -> IntArray:
        """The first visit of each group."""
        return np.unique(self.groups(curves), return_index=True)[1]

    def keys(self, curves: Curves) -> pd.DataFrame:
        """The labels of each group. A visit of several columns has each of them too."""
        keys = curves.keys()
        if not self.per_visit:
            return keys[["subject"]].join(self.labels(curves)).iloc[self.rows(curves)].reset_index(drop=True)
        if isinstance(curves.names.visit, str):
            return keys
        parts = split_labels(curves.visit_labels, curves.names.visit)
        return keys.join(parts.drop(columns=list(RESERVED_NAMES), errors="ignore"))


SUBJECT, VISIT, TOTAL = Level("subject"), Level("visit", per_visit=True), Level("total", per_visit=True)


@dataclass(frozen=True)
class RandomTerm:
    """For each group of a level, a curve for each of the `effects`, made of `size` components.

    The last three fields say where its first effect, component and column lie among those of all terms.
    """

    level: Level
    effects: tuple[str, ...] = (INTERCEPT,)
    size: int = 1
    first_effect: int = 0
    first_component: int = 0
    first_column: int = 0

    @property
    def has_slopes(self) -> bool:
        return self.effects != (INTERCEPT,)

    @property
    def multipliers(self) -> slice:
        """Its effects among those of all terms."""
        return slice(self.first_effect, self.first_effect + len(self.effects))

    @property
    def components(self) -> slice:
        return slice(self.first_component, self.first_component + self.size)

    @property
    def columns(self) -> slice:
        return slice(self.first_column, self.first_column + self.size * len(self.effects))

    def columns_of(self, effect: int) -> slice:
        """Those of one of its effects, by number."""
        return slice(self.first_column + effect * self.size, self.first_column + (effect + 1) * self.size)


@dataclass(frozen=True)
class RandomCurve:
    """What a random curve is made of: one effect of one term; or the total, in which each effect is multiplied."""

    level: Level
    components: slice
    columns: slice

    @property
    def is_total(self) -> bool:
        return self.level == TOTAL


@dataclass(frozen=True)
class RandomTerms:
    """All of a model's, from the outermost level in. The subject's intercept is first, and the visit's is last."""

    terms: tuple[RandomTerm, ...]

    def __iter__(self) -> Iterator[RandomTerm]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def sized(self, counts: Sequence[int]) -> "RandomTerms":
        """The same terms with so many components each."""
        terms: list[RandomTerm] = []
        for term, count in zip(self.terms, counts, strict=True):
            last = terms[-1] if terms else RandomTerm(SUBJECT, (), 0)
            starts = last.multipliers.stop, last.components.stop, last.columns.stop
            terms.append(RandomTerm(term.level, term.effects, int(count), *starts))
        return RandomTerms(tuple(terms))

    @property
    def counts(self) -> tuple[int, ...]:
        """Each term's number of components."""
        return tuple(term.size for term in self.terms)

    @property
    def visit(self) -> RandomTerm:
        return self.terms[-1]

    @cached_property
    def levels(self) -> dict[Level, slice]:
        """Each level's components."""
        first = {term.level: term.components.start for term in reversed(self.terms)}
        return {term.level: slice(first[term.level], term.components.stop) for term in self.terms}

    @property
    def middle_levels(self) -> list[Level]:
        return list(self.levels)[1:-1]

    @cached_property
    def has_slopes(self) -> bool:
        return any(term.has_slopes for term in self.terms)

    @property
    def are_the_papers(self) -> bool:
        """Whether they are an intercept for each subject and one for each visit, and no more."""
        return not self.has_slopes and not self.middle_levels

    @cached_property
    def component(self) -> IntArray:
        """(columns,): the component of each."""
        return np.concatenate([np.tile(np.r_[term.components], len(term.effects)) for term in self.terms])

    @cached_property
    def effect(self) -> IntArray:
        """(columns,): the effect of each."""
        return np.concatenate([np.repeat(np.r_[term.multipliers], term.size) for term in self.terms])

    @cached_property
    def sums(self) -> FloatArray:
        """(columns, components): adds up each component's columns."""
        return np.eye(self.visit.components.stop)[self.component]

    def of_columns(self, of_effects: FloatArray) -> FloatArray:
        """The linear map of the columns that goes with a map of the effects, if that mixes none of different terms."""
        return np.asarray(of_effects[np.ix_(self.effect, self.effect)] * (self.sums @ self.sums.T))

    def curve(self, level: str, effect: str = INTERCEPT) -> RandomCurve:
        """The curves that users ask for by these names."""
        require_choice("level", level, (TOTAL.name, *(known.name for known in self.levels)))
        if level == TOTAL.name and effect == INTERCEPT:
            return RandomCurve(TOTAL, slice(0, self.visit.components.stop), slice(0, self.visit.columns.stop))
        own = [term for term in self.terms if term.level.name == level]
        for term in own:
            if effect in term.effects:
                return RandomCurve(term.level, term.components, term.columns_of(term.effects.index(effect)))
        if not own:
            raise DataError(f"The total is the sum of all the terms. For term={effect!r} alone, name its level.")
        raise DataError(
            f"The {level} level has no term {effect!r}. It has {[name for term in own for name in term.effects]}; "
            "a slope is added in the formula, as in (x | id)."
        )

    def describe(self) -> list[str]:
        """Each term in lme4's notation."""
        return [
            f"({' + '.join(['1' if INTERCEPT in term.effects else '0', *(e for e in term.effects if e != INTERCEPT)])}"
            f" | {term.level.name})"
            for term in self.terms
        ]


def nested_terms(counts: Sequence[int] = (1, 1)) -> RandomTerms:
    """The paper's terms, of visits within subjects, with `counts` components each."""
    return RandomTerms((RandomTerm(SUBJECT), RandomTerm(VISIT))).sized(counts)
