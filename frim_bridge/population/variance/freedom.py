"""The degrees of freedom of any contrast of the coefficients: by the subjects, or by a survey's design.

Both take (n, rows, standard terms) contrasts, each in one of the zones, and give those of the rows' summed variances.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.population.variance.cr2 import Leverages
from frim_bridge.population.variance.degrees import InfluenceCovariance


@dataclass(frozen=True, eq=False)
class SubjectFreedom:
    """For independent subjects, whose scores have their working covariances times these `variances`."""

    leverages: Leverages
    variances: FloatArray

    @cached_property
    def most(self) -> int:
        return int(np.count_nonzero(self.leverages.shares.any(axis=(1, 2, 3)))) - 1

    def covariance(self, zones: IntArray, contrasts: FloatArray) -> InfluenceCovariance:
        return InfluenceCovariance.of(self.leverages, self.variances, zones, contrasts)

    def of_a_point(self, effective: FloatArray) -> FloatArray:
        """Those of a pointwise band."""
        return effective


@dataclass(frozen=True, eq=False)
class DesignFreedom:
    """A survey's design has the `most`. Where some strata weigh more than others, a variance is worth fewer.

    leverages: their shares are the working variances of `Sample.pieces`. Without pieces, all are taken as equal.
    """

    leverages: Leverages
    most: int

    def covariance(self, zones: IntArray, contrasts: FloatArray) -> InfluenceCovariance:
        directions, pieces = contrasts @ self.leverages.roots[zones], self.leverages.shares[:, zones]
        variances = directions @ pieces @ directions.mT if len(pieces) else [directions @ directions.mT] * self.most
        own = np.linalg.eigvalsh(variances).clip(0).swapaxes(0, 1).reshape(len(zones), -1)
        return InfluenceCovariance(own, np.zeros((len(own), 0, own.shape[1])), np.zeros((len(own), 0, 0)))

    def of_a_point(self, effective: FloatArray) -> FloatArray:
        """The design's own, as is usual. Statements about whole curves go far into the tail, and use the others."""
        return np.full(len(effective), float(self.most))


Freedom = SubjectFreedom | DesignFreedom
