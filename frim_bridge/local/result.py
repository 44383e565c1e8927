"""What every local engine returns."""

from dataclasses import dataclass

from frim_bridge.arrays import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class LocalFits:
    """The GLMMs of all bins. NaN marks what a bin could not estimate.

    centers, subject_sd, visit_sd, noise_sd, singular, converged: (bins,). `noise_sd` is 1 unless Gaussian.
    coefficients: (bins, terms).
    predictor: (visits, bins), the linear predictor X beta + a + b; NaN where a visit has no data in the bin.
    subject_effects: (subjects, bins), the a's.
    influence: (subjects, bins, terms), each subject's first-order pull on the coefficients. Its cross
        products estimate their covariance between bins. It is 0 where a coefficient is NaN.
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
    notes: tuple[str, ...] = ()
