"""The summary's lines on the remainder and on unequal noise."""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.residuals import NOISE, PROCESSES, SOURCES, ResidualProcess
from frim_bridge.record import Record

#: A source with less than this share of the variance is too small for its variation to be known, or to matter.
SLIGHT_SHARE = 1e-3


def remainder_lines(record: Record) -> list[tuple[str, str]]:
    """Headings and lines. SDs are those of a typical visit, on the link scale."""
    if record.model.process.is_white:
        return [("Remainder", "none: what the components leave is taken for independent noise")]
    process = record.model.process
    variances = process.variances_at(record.grid) * np.exp(2 * record.scales.noise).mean()
    variances[:, NOISE] *= record.model.family.has_noise
    sizes = np.sqrt(variances.mean(axis=0))
    parts = zip(SOURCES[PROCESSES], sizes[PROCESSES], process.ranges, strict=True)
    lines = [("Remainder", ", ".join(f"{name} SD {size:.3g} with range {reach:.3g}" for name, size, reach in parts))]
    for name, sources in (("Its SD", np.array([1, 1, 0])), ("Noise's SD", np.array([0, 0, 1]))):
        if sizes**2 @ sources > SLIGHT_SHARE * np.sum(sizes**2):
            lines.append((name, _variation(process, variances * sources)))
    if (volatility := process.volatility).variance:
        factor = np.exp(np.sqrt(volatility.variance) / 2)
        lines.append(
            (
                "Tails",
                f"heavy: within a visit the SDs vary by a factor of {factor:.2f}, with range {volatility.range:.3g}",
            )
        )
    return lines


def _variation(process: ResidualProcess, variances: FloatArray) -> str:
    """How the SD of the sum of (points, sources) `variances` varies. A factor is one SD on the log scale."""
    along, shares = np.sqrt(variances.sum(axis=1)), variances.sum(axis=0) / variances.sum()
    subjects, visits = (
        np.exp(np.sqrt(shares @ covariance @ shares) / 2)
        for covariance in (process.subject_covariance, process.visit_covariance)
    )
    return (
        f"{along.min():.3g} to {along.max():.3g} along the domain; "
        f"varies by a factor of {subjects:.2f} between subjects and {visits:.2f} between visits"
    )
