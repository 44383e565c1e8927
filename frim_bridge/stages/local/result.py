"""What every local engine takes and returns."""

from dataclasses import dataclass, field

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.model.families import Family
from frim_bridge.model.terms import RandomTerms, nested_terms


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """multipliers: (rows, effects), of all the `terms`. groups: (rows, levels), codes from 0 in order of appearance."""

    terms: RandomTerms
    multipliers: FloatArray
    groups: IntArray

    @property
    def level(self) -> IntArray:
        """(effects,): each one's column of `groups`."""
        levels = list(self.terms.levels)
        return np.array([levels.index(term.level) for term in self.terms for _ in term.effects])

    @property
    def term(self) -> IntArray:
        """(effects,): the number of each one's term."""
        return np.repeat(np.arange(len(self.terms)), [len(term.effects) for term in self.terms])


@dataclass(frozen=True, eq=False)
class BinProblem:
    """One bin's data, in rows that share a linear predictor: their `count`, `total` and sum of squares `within`.

    A row is a visit, or one observation if a covariate or the `offset` varies along the curve. Each trial of a
    binomial count is counted.
    matrix: (rows, terms), standardised and of full rank. subject: ascending codes from 0, none unused.
    beyond_intercepts: None if the rows are visits, and there is just an intercept for each and for its subject.
    """

    label: str
    family: Family
    matrix: FloatArray
    subject: IntArray
    count: FloatArray
    total: FloatArray
    within: float
    beyond_intercepts: RandomEffects | None = None
    offset: FloatArray | float = 0.0

    @property
    def random(self) -> RandomEffects:
        rows = np.arange(len(self.count))
        return self.beyond_intercepts or RandomEffects(
            nested_terms(), np.ones((len(rows), 2)), np.column_stack([self.subject, rows])
        )


@dataclass(frozen=True, eq=False)
class BinFit:
    """One bin's GLMM, and what the engine had to say.

    effects: (rows, effects), the conditional modes of each row's groups. covariance: (effects, effects).
    """

    coefficients: FloatArray
    effects: FloatArray
    covariance: FloatArray
    noise_sd: float
    converged: bool
    messages: tuple[str, ...] = ()


def _none() -> FloatArray:
    return np.zeros((0, 0, 0))


@dataclass(frozen=True, eq=False)
class LocalFits:
    """The GLMMs of all bins. NaN marks what a bin could not estimate.

    centers, subject_sd, visit_sd, noise_sd, singular, converged: (bins,). `noise_sd` is 1 if the family has no noise.
    coefficients: (bins, terms).
    predictor: (visits, bins), X beta + a + b for the intercepts a and b of the subject and the visit; NaN where a
        visit has no data in the bin. X is the visit's mean there.
    subject_effects: (subjects, bins), the a's.
    influence: (subjects, bins, terms), each subject's first-order pull on the coefficients. Its cross
        products estimate their covariance between bins. It is 0 where a coefficient is NaN.
    model_variances: (bins, terms), the variances that the GLMM itself gives the coefficients.
    effects, covariances: (visits, bins, effects) and (bins, effects, effects), of all the random effects. Both are
        empty if those are the paper's two.
    matrix: (visits, bins, terms), that X. Empty if no covariate varies along the curve.
    notes: sentences on the bins that needed special treatment, and what was done.
    """

    centers: FloatArray
    coefficients: FloatArray
    predictor: FloatArray
    subject_effects: FloatArray
    influence: FloatArray
    subject_sd: FloatArray
    visit_sd: FloatArray
    noise_sd: FloatArray
    singular: BoolArray
    converged: BoolArray
    model_variances: FloatArray = field(default_factory=_none)
    effects: FloatArray = field(default_factory=_none)
    covariances: FloatArray = field(default_factory=_none)
    matrix: FloatArray = field(default_factory=_none)
    notes: tuple[str, ...] = ()
