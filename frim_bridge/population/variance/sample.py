"""The subjects of a fit within their survey. They are a domain: everyone else has an influence of 0."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.data.survey_design import SurveyDesign
from frim_bridge.population.variance.taylor import taylor

#: As in R's survey, for the rank of the replicate weights.
RANK_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Sample:
    """rows: (subjects,), each one's in the `design`. has_data: (subjects,)."""

    design: SurveyDesign
    rows: IntArray
    has_data: BoolArray

    @classmethod
    def of(cls, design: SurveyDesign, curves: Curves) -> "Sample":
        seen = np.bincount(curves.subject, ~np.isnan(curves.values).all(axis=1)) > 0
        return cls(design, design.rows_of(curves.subject_labels), seen)

    @cached_property
    def counted(self) -> BoolArray:
        """(subjects,): those with data and a weight."""
        return self.has_data & (self.design.weights[self.rows] > 0)

    @cached_property
    def weights(self) -> FloatArray:
        """(subjects,), with a mean of 1 among the `counted`."""
        own = self.design.weights[self.rows]
        return np.asarray(own / own[self.counted].mean())

    @cached_property
    def reweighted(self) -> FloatArray:
        """(replicates, subjects): each replicate's weights over the survey's own."""
        own = self.design.weights[self.rows]
        return np.asarray(self.design.adjusted(self.design.replicates)[self.rows].T / np.where(own > 0, own, np.inf))

    def of_replicates(self, departures: FloatArray) -> FloatArray:
        """From the (replicates, ...) `departures` of their estimates from the survey's, to a root of the covariance."""
        scales = self.design.scales
        centred = departures if self.design.mse else departures - departures[scales > 0].mean(axis=0)
        return np.asarray((centred.T * np.sqrt(scales)).T)

    @cached_property
    def _to_root(self) -> LinearOperator:
        if self.design.has_replicates:
            return aslinearoperator(self.of_replicates(self.reweighted - 1))
        count = len(self.rows)
        placed = csr_array((np.ones(count), (self.rows, np.arange(count))), (len(self.design.given), count))
        return taylor(self.design) @ aslinearoperator(placed)

    def root(self, influences: FloatArray) -> FloatArray:
        """(rank, ...): one of the covariance of an estimate, on which the subjects have these weighted `influences`."""
        found = self._to_root.matmat(influences.reshape(len(influences), -1))
        return np.asarray(found).reshape(-1, *influences.shape[1:])

    def multipliers(self, count: int, rng: np.random.Generator) -> FloatArray:
        """(subjects, count). Influences that are not yet weighted, times these, are normal draws of the error."""
        normal = rng.standard_normal((self._to_root.shape[0], count))
        return np.asarray(self.weights[:, None] * self._to_root.rmatmat(normal))

    def degrees_of(self, subjects: BoolArray) -> int:
        """The design's degrees of freedom for a domain: its sampling units less their strata, as in R's `degf`."""
        design, rows = self.design, self.rows[subjects & self.counted]
        if design.degrees is not None:
            return design.degrees
        if design.has_replicates:
            return max(int(np.linalg.matrix_rank(design.replicates[rows], rtol=RANK_TOLERANCE)) - 1, 1)
        return max(len(np.unique(design.psu[rows])) - len(np.unique(design.stratum[rows])), 1)

    @cached_property
    def degrees(self) -> int:
        return self.degrees_of(self.counted)

    def pieces(self, variances: FloatArray) -> FloatArray:
        """(pieces, ...): how the subjects' working `variances` fall to the design's degrees of freedom.

        A stratum of n units has n - 1. They get their units' variances, and share that of the smallest. Replicate
        weights do not show their units, and so have no pieces.
        """
        if self.design.has_replicates or self.design.degrees is not None:
            return variances[:0]
        units, unit = np.unique(self.design.psu[self.rows], return_inverse=True)
        sums = np.zeros((len(units), *variances.shape[1:]))
        np.add.at(sums, unit, variances)
        stratum = self.design.stratum_of_psu[units]
        order = np.lexsort([np.einsum("uztt->u", sums), stratum])
        _, first, place, counts = np.unique(stratum[order], return_index=True, return_inverse=True, return_counts=True)
        # A stratum whose other units have no curves still has a variance.
        kept = (np.arange(len(order)) != first[place]) | (counts[place] == 1)
        shares = np.where(counts > 1, 1 / np.maximum(counts - 1, 1), 0)[place, None, None, None]
        return np.asarray((sums[order] + shares * sums[order[first[place]]])[kept])
