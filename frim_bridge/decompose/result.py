"""What every decomposition engine returns."""

from dataclasses import dataclass

from frim_bridge.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The smoothed coefficients and the eigenfunctions, as finite values at the ascending bin `centers`.

    Natural cubic splines through these values carry them to any other point.

    coefficients: (centers, terms).
    coefficient_covariance: (terms, centers, centers), clustered by subject.
    subject_functions, visit_functions: (centers, components), of mean square 1; at least one at each level.
    subject_variances, visit_variances: (components,), positive and descending.
    explained: the share of each level's variance that its kept components explain.
    notes: sentences on anything that was done differently from what was asked or published.
    """

    centers: FloatArray
    coefficients: FloatArray
    coefficient_covariance: FloatArray
    subject_functions: FloatArray
    visit_functions: FloatArray
    subject_variances: FloatArray
    visit_variances: FloatArray
    explained: tuple[float, float]
    notes: tuple[str, ...] = ()
