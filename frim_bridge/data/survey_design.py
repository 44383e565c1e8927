"""A survey's design as plain arrays, with a row for everyone sampled. `fb.Survey` makes one, and a fit stores it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.choices import Lonely
from frim_bridge.data.labels import match_labels
from frim_bridge.errors import DataError


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """given: (people,), the weights before any adjustment. stratum, psu: (people,), codes from 0.

    A sampling unit lies in one stratum. In a design without units, each person is one.
    replicates: (people, replicates), other weights; there may be none. scales: (replicates,), the factor on each one's
        squared departure, which with `mse` is from the estimate, and otherwise from the replicates' mean.
    responded, cell: (people,). Within a cell, those who responded take over the weights of those who did not.
    degrees: the degrees of freedom, if the user gave them.
    """

    labels: pd.Index
    given: FloatArray
    stratum: IntArray
    psu: IntArray
    lonely: Lonely
    replicates: FloatArray
    scales: FloatArray
    mse: bool
    responded: BoolArray
    cell: IntArray
    degrees: int | None

    @cached_property
    def weights(self) -> FloatArray:
        return self.adjusted(self.given[:, None])[:, 0]

    def adjusted(self, weights: FloatArray) -> FloatArray:
        """Of each column of (people, n) `weights`."""
        if self.responded.all():
            return weights
        kept = weights * self.responded[:, None]
        whole, left = (pd.DataFrame(own).groupby(self.cell).transform("sum").to_numpy() for own in (weights, kept))
        return np.asarray(kept * whole / np.where(left > 0, left, 1))

    @cached_property
    def stratum_of_psu(self) -> IntArray:
        return self.stratum[np.unique(self.psu, return_index=True)[1]]

    @property
    def has_replicates(self) -> bool:
        return bool(len(self.scales))

    @property
    def is_weights_alone(self) -> bool:
        """Whether the people were drawn independently."""
        return not self.has_replicates and not self.stratum.any() and len(self.stratum_of_psu) == len(self.psu)

    def rows_of(self, subjects: pd.Index) -> IntArray:
        """Those of the subjects with these labels."""
        rows = match_labels(self.labels, subjects)
        if (absent := rows < 0).any():
            raise DataError(
                f"{absent.sum():,} subjects are not in the survey's design (first: {subjects[absent].tolist()[0]!r}; "
                f"its labels begin {self.labels[:3].tolist()}). Give fb.Survey a row for everyone sampled, or leave "
                "those subjects out."
            )
        return rows

    def describe(self) -> str:
        """In a few words."""
        parts = [f"{len(self.labels):,} sampled"]
        if self.has_replicates:
            parts.append(f"{len(self.scales)} replicate weights")
        elif not self.is_weights_alone:
            strata = self.stratum.max() + 1
            parts.append(f"{len(self.stratum_of_psu):,} sampling units" + f" in {strata:,} strata" * int(strata > 1))
        if not self.responded.all():
            parts.append(f"weights adjusted for {self.responded.mean():.0%} response in {self.cell.max() + 1} cells")
        return ", ".join(parts)


def design_effect(weights: FloatArray) -> float:
    """Kish's: how many times the variance of a mean is raised by these unequal weights, if they do not matter to it."""
    return float(np.mean(weights**2) / np.mean(weights) ** 2)
