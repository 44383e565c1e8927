"""What the speed benchmarks share: the simulated workloads, and the measure of memory."""

import resource
import sys

import numpy as np
import pandas as pd

import frim_bridge as fb
from frim_bridge.datasets.simulation import Functions


def peak_gigabytes() -> float:
    """The most memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def _cosines(first: int) -> Functions:
    """Ten functions, whose sizes undo some of the simulator's halving of variances, as in real days."""
    order = np.arange(10)
    return lambda s: np.sqrt(2) * np.cos(np.pi * (first + order) * s[..., None]) * 1.25**order


def survey(days: int, points: int, correlated: bool = False) -> pd.DataFrame:
    """A long table shaped like NHANES: weeks of days, 9 coefficients, 10 + 10 components, 11% of days with gaps.

    If `correlated`, the days also have a rough remainder, whose size differs between subjects and between days.
    """
    curves = fb.simulate(
        days // 7,
        7,
        points,
        case=(_cosines(0), _cosines(2)),
        missing=0.2,
        missing_visits=0.11,
        noise_sd=2,
        seed=1,
    ).curves
    rng, subject = np.random.default_rng(2), curves.subject
    if correlated:
        kept = np.exp(-50 / points)
        sizes = np.exp(0.2 * rng.standard_normal(curves.n_subjects)[subject] + 0.1 * rng.standard_normal(len(subject)))
        remainder = rng.standard_normal(len(subject))
        for point in range(points):
            remainder = kept * remainder + np.sqrt(1 - kept**2) * rng.standard_normal(len(subject))
            curves.values[:, point] += 1.8 * sizes * remainder
    weekday = (curves.visit_labels.to_numpy() + subject) % 7
    return pd.DataFrame(
        {
            "id": subject.astype(np.int32).repeat(points),
            "visit": curves.visit_labels.to_numpy(dtype=np.int8).repeat(points),
            "time": np.tile(np.linspace(1, 1440, points).round().astype(np.int16), len(subject)),
            "age": rng.integers(60, 81, curves.n_subjects, dtype=np.int8)[subject].repeat(points),
            "female": rng.integers(0, 2, curves.n_subjects, dtype=np.int8)[subject].repeat(points),
            "weekday": pd.Categorical.from_codes(weekday.astype(np.int8).repeat(points), list("MTWRFSU")),
            "y": curves.values.astype(np.float32).ravel(),
        },
        copy=False,
    )
