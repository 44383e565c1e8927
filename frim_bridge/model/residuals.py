"""What the components leave of each visit's curve, and how its size and the noise's vary.

    remainder(s) = rough(s) + smooth(s),    y(s) = fixed part + components + remainder(s) + noise(s)

The remainder belongs to the visit's curve. There are three sources of variation, and at location s in a visit each
one's variance is its typical one times exp(profile(s) + the subject's log scale + the visit's log scale).
All variances are relative to the family's dispersion, so that of a Gaussian outcome's noise is typically 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray, Rows
from frim_bridge.smoothing.splines import Basis
from frim_bridge.system.caching import cached_property

#: The order of the last axis wherever there is a value for each source. A family without noise never uses the last.
SOURCES = ("rough", "smooth", "noise")
PROCESSES, NOISE = slice(0, 2), 2
#: A source's variance has a gamma prior of this shape, whose mean is the outcome's variance, or 1 on a link's scale.
#: It was chosen by trying values: docs/computation.md says on what.
VARIANCE_SHAPE = 0.15
#: A profile is cut off here, at an SD of a thousand times the typical one or a thousandth. Where curves have no noise
#: it would fall without end.
PROFILE_LIMIT = 14.0


@dataclass(frozen=True)
class Volatility:
    """Calm and restless stretches within a visit, which give the remainder and the noise heavy tails.

    All their shocks share a factor of mean 1 on the variance. Its log is an Ornstein-Uhlenbeck process with this
    `variance` and `range`.
    """

    variance: float = 0.0
    range: float = 1.0

    def spread(self, length: FloatArray) -> FloatArray:
        """The variance of the log of that factor's mean over a stretch of `length`, were that mean lognormal."""
        # The factor's covariance, exp(variance x correlation) - 1, is a power series in the correlation.
        powers = np.arange(1, 9)
        ratio = np.maximum(np.multiply.outer(length / self.range, powers), 1e-4)
        mean_correlations = 2 * (ratio + np.expm1(-ratio)) / ratio**2
        return np.asarray(np.log1p(mean_correlations @ np.cumprod(self.variance / powers)))

    def design_effect(self, step: float) -> float:
        """How many times more a long sum of squared shocks, one for each `step`, varies than if they were normal."""
        correlations = np.exp(-step / self.range * np.arange(1, 10 * self.range / step + 1))
        return float(1 + 1.5 * np.expm1(self.variance) + np.expm1(self.variance * correlations).sum())


@dataclass(frozen=True, eq=False)
class Widening:
    """The measured `factors` by which errors exceed the model's, in gaps of these ascending `lengths`."""

    lengths: FloatArray = field(default_factory=lambda: np.zeros(0))
    factors: FloatArray = field(default_factory=lambda: np.zeros(0))

    def at(self, length: FloatArray) -> FloatArray:
        """1 at an observed point, and in a visit without any, whose `length` is infinite."""
        factors = np.interp(length, np.r_[0, self.lengths], np.r_[1, self.factors])
        return np.where(np.isfinite(length), factors, 1)


@dataclass(frozen=True, eq=False)
class ResidualProcess:
    """What all subjects share.

    ranges: (2,), of the rough and the smooth source, in the domain's units. step: the usual distance between points.
    variances: (sources,), the typical ones. profiles: (splines, sources), in `basis`.
    subject_covariance, visit_covariance: (sources, sources), of the log scales, which are normal about 0.
    doubt: (sources, sources), the posterior covariance of the logs of the typical variances.
    widening: what the check in gaps found.
    """

    basis: Basis
    step: float
    ranges: FloatArray
    variances: FloatArray
    profiles: FloatArray
    subject_covariance: FloatArray
    visit_covariance: FloatArray
    volatility: Volatility
    doubt: FloatArray = field(default_factory=lambda: np.zeros((len(SOURCES), len(SOURCES))))
    widening: Widening = field(default_factory=Widening)

    @classmethod
    def white(cls, basis: Basis) -> "ResidualProcess":
        """Independent noise of one variance, and no remainder."""
        span, none = float(np.ptp(basis.breaks)), np.zeros((len(SOURCES), len(SOURCES)))
        variances, profiles = np.eye(len(SOURCES))[NOISE], np.zeros((basis.size, len(SOURCES)))
        return cls(basis, span, np.full(2, span), variances, profiles, none, none, Volatility())

    @property
    def is_white(self) -> bool:
        return not self.variances[PROCESSES].any()

    def draw_factors(self, count: int, rng: np.random.Generator) -> FloatArray:
        """(count, sources): posterior draws of the typical variances, over their estimates.

        The two processes have their gamma priors times a normal likelihood, whose information the `doubt` gives. They
        are drawn together, from a grid: each can stand in for the other, so the data may fix their sum and not either.
        The noise is drawn given them.
        """
        doubt = self.doubt + 1e-12 * np.eye(len(SOURCES))
        own, sds = doubt[PROCESSES, PROCESSES], np.sqrt(np.diag(doubt)[PROCESSES])
        sizes, axes = np.linalg.eigh(np.linalg.inv(own))
        edges = np.linspace(np.maximum(1 - 6 * sds, 0), 1 + 6 * sds, 201)
        masses = np.diff(edges**VARIANCE_SHAPE, axis=0)
        means = np.diff(edges ** (VARIANCE_SHAPE + 1), axis=0) / masses * VARIANCE_SHAPE / (VARIANCE_SHAPE + 1)
        cells = np.stack(np.meshgrid(*means.T, indexing="ij"), axis=2).reshape(-1, 2)
        # At the mode, the likelihood's slope in a log variance offsets its prior's.
        squares = ((cells - 1) @ axes) ** 2 @ np.maximum(sizes - VARIANCE_SHAPE, 0)
        chances = np.outer(*masses.T).ravel() * np.exp(-VARIANCE_SHAPE * cells.sum(axis=1) - squares / 2)
        factors = rng.choice(cells, count, p=chances / chances.sum())
        slopes = np.linalg.solve(own, doubt[PROCESSES, NOISE])
        spread = np.sqrt(max(doubt[NOISE, NOISE] - slopes @ doubt[PROCESSES, NOISE], 0))
        return np.column_stack([factors, np.maximum(rng.normal(1 + (factors - 1) @ slopes, spread), 0)])

    def variances_at(self, points: FloatArray) -> FloatArray:
        """Each source's variance in a typical visit, in a new last axis."""
        inside = np.clip(points, self.basis.breaks[0], self.basis.breaks[-1])
        return self.variances_for(self.basis.evaluate(self.profiles, inside))

    def variances_for(self, profiles: FloatArray) -> FloatArray:
        """Each source's variance where the profiles have these values."""
        return np.asarray(self.variances * np.exp(np.clip(profiles, -PROFILE_LIMIT, PROFILE_LIMIT)))


@dataclass(frozen=True, eq=False)
class Working:
    """Normal observations that stand in for others: (visits, width), with weight 0 where missing.

    The last two fields are a `Sensor`'s, whose stand-ins have the noise's variance over their weight, plus `extra`.
    counts: how many observations each is worth in the likelihood of the dispersion, so that this has the real one's
        slope. Only estimation needs them, so they are not stored.
    """

    values: FloatArray
    weights: FloatArray
    extra: FloatArray | None = None
    counts: FloatArray | None = None

    def take(self, rows: Rows) -> "Working":
        return replace(self, **{name: own[rows] for name, own in vars(self).items() if own is not None})

    @classmethod
    def concatenate(cls, pieces: Sequence["Working"]) -> "Working":
        names = [name for name, own in vars(pieces[0]).items() if own is not None]
        return cls(**{name: np.concatenate([getattr(piece, name) for piece in pieces]) for name in names})

    @property
    def observations(self) -> float:
        return float(np.count_nonzero(self.weights) if self.counts is None else self.counts.sum())


@dataclass(frozen=True, eq=False)
class Remainder:
    """The `process`, and what each visit's data say about it.

    information, pull: (visits, sources, sources) and (visits, sources). The log-likelihood of the log scales t of
        a visit, its subject's included, is about pull't - t' information t / 2.
    working: None if the log-likelihood is quadratic as it is.
    """

    process: ResidualProcess
    information: FloatArray
    pull: FloatArray
    working: Working | None

    @classmethod
    def unexamined(cls, process: ResidualProcess, visits: int, working: Working | None = None) -> "Remainder":
        """That of so many visits which have said nothing about their scales."""
        return cls(process, np.zeros((visits, len(SOURCES), len(SOURCES))), np.zeros((visits, len(SOURCES))), working)

    def take(self, rows: Rows) -> "Remainder":
        working = self.working and self.working.take(rows)
        return replace(self, information=self.information[rows], pull=self.pull[rows], working=working)

    @classmethod
    def concatenate(cls, pieces: Sequence["Remainder"]) -> "Remainder":
        """The visits of `pieces` end to end. They have one process and one width."""
        working = [piece.working for piece in pieces if piece.working]
        return cls(
            pieces[0].process,
            np.concatenate([piece.information for piece in pieces]),
            np.concatenate([piece.pull for piece in pieces]),
            Working.concatenate(working) if working else None,
        )


def _inverses(matrices: FloatArray) -> FloatArray:
    """Of (n, 3, 3) matrices, by their cofactors. LAPACK is slow over so small ones."""
    entries, after, before = np.moveaxis(matrices, 0, 2).copy(), [1, 2, 0], [2, 0, 1]
    second, third = entries[after], entries[before]
    cofactors = second[:, after] * third[:, before] - second[:, before] * third[:, after]
    return np.ascontiguousarray((cofactors / np.sum(entries[0] * cofactors[0], axis=0)).T)


class ScalePosterior:
    """The normal posterior of the log scales. Subject i has the visits `starts[i]` to `starts[i + 1]`.

    subject_mean, subject_covariance: of each subject's own. mean, covariance: of each visit's, its subject's included.
    No covariance is inverted, since that of a source which does not vary is singular.
    """

    def __init__(self, remainder: Remainder, starts: IntArray) -> None:
        of_subjects, of_visits = remainder.process.subject_covariance, remainder.process.visit_covariance
        identity = np.eye(len(SOURCES))
        self.subject = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        #: How much of its subject's log scales a visit keeps, once its own data are seen.
        self.kept = _inverses(identity + of_visits @ remainder.information)
        #: What each visit says about its subject's log scales, with its own integrated out.
        self.information = remainder.information @ self.kept
        self.pull = np.einsum("vj,vjk->vk", remainder.pull, self.kept)
        pooled = np.add.reduceat(self.information, starts[:-1])
        self.subject_covariance = _inverses(identity + of_subjects @ pooled) @ of_subjects
        self.subject_mean = np.einsum("ijk,ik->ij", self.subject_covariance, np.add.reduceat(self.pull, starts[:-1]))
        self.mean = np.einsum("vjk,vk->vj", self.kept, self.subject_mean[self.subject] + remainder.pull @ of_visits)
        self._of_visits = of_visits

    @cached_property
    def covariance(self) -> FloatArray:
        return np.asarray(self.kept @ (self._of_visits + self.subject_covariance[self.subject] @ self.kept.mT))
