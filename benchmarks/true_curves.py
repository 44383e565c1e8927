"""Coverage of the true curves when the visits have a remainder and the noise is unequal.

    python -m benchmarks.true_curves [--replicates N] [--residuals independent] [DESIGN ...]

The remainders are drawn from dense covariance matrices, and most are not of the kind that is fitted.
"""

import argparse
import warnings
import zlib
from dataclasses import dataclass, replace

import joblib
import numpy as np
import pandas as pd

import frim_bridge as fb
from frim_bridge.arrays import FloatArray
from frim_bridge.choices import Level, Residuals
from frim_bridge.model.families import FamilyName, single_family

KERNELS = {
    "none": lambda distance: 0 * distance,
    "rough": lambda distance: np.exp(-distance / 0.1),
    "smooth": lambda distance: np.exp(-((distance / 0.05) ** 2) / 2),
    "wavy": lambda distance: np.exp(-distance / 0.2) * np.cos(2 * np.pi * distance / 0.15),
}
LEVELS: tuple[Level, ...] = ("total", "subject", "visit")


@dataclass(frozen=True)
class Design:
    """The simulator's `case`, plus a remainder of SD `size`. A fifth of the domain is missing in half of the visits.

    With `unequal`, the noise's SD runs from half to 1.5 times `noise_sd` along the domain, and the noise's and the
    remainder's SDs have independent lognormal factors for each subject (log SD 0.3) and each visit (0.15).
    """

    kernel: str
    family: FamilyName = "gaussian"
    case: int = 2
    subjects: int = 100
    visits: int = 5
    points: int = 100
    size: float = 0.7
    noise_sd: float = 0.5
    score_sd: float = 1.0
    unequal: bool = True
    irregular: bool = False


DESIGNS = {
    "rough": Design("rough"),
    "smooth": Design("smooth"),
    "rough, case 1": Design("rough", case=1, noise_sd=1),
    "smooth, case 3": Design("smooth", case=3, size=0.4, noise_sd=1),
    "wavy": Design("wavy"),
    "rough, equal noise": Design("rough", unequal=False),
    "unequal noise alone": Design("none", noise_sd=1),
    "rough, irregular": Design("rough", points=60, irregular=True),
    "rough, binary": Design("rough", "binomial", size=1.2, unequal=False),
    "smooth, binary": Design("smooth", "binomial", case=1, size=1.2, unequal=False),
    "rough, counts": Design("rough", "poisson", size=0.5, score_sd=0.5),
}


def simulate(design: Design, seed: int) -> tuple[fb.Curves, dict[str, FloatArray]]:
    """The curves, and the true effects at each level."""
    shape = design.subjects, design.visits, design.points
    options = {"missing": 0.2, "missing_visits": 0.5, "irregular": design.irregular, "score_sd": design.score_sd}
    base = fb.simulate(*shape, case=design.case, seed=seed, **options)  # type: ignore[arg-type]
    curves, rng = base.curves, np.random.default_rng([seed, 1])
    s = np.atleast_2d(curves.locations)

    def factors() -> FloatArray:
        logs = 0.3 * rng.standard_normal(design.subjects)[curves.subject] + 0.15 * rng.standard_normal(curves.n_visits)
        return np.exp(logs * design.unequal)[:, None]

    covariance = KERNELS[design.kernel](np.abs(s[:, :, None] - s[:, None, :])) + 1e-9 * np.eye(design.points)
    remainder = (np.linalg.cholesky(covariance) @ rng.standard_normal((*curves.values.shape, 1)))[:, :, 0]
    remainder *= design.size * factors()
    noise_sd = design.noise_sd * factors() * (1 + design.unequal * np.sin(2 * np.pi * s) / 2)
    y = single_family(design.family).sample(base.effects("link") + remainder, noise_sd, rng)
    truth = {level: base.effects(level) + (0 if level == "subject" else remainder) for level in LEVELS}
    return replace(curves, values=np.where(np.isnan(curves.values), np.nan, y)), truth


def replicate(name: str, seed: int, residuals: Residuals) -> dict[str, float | str]:
    warnings.simplefilter("ignore", fb.FrimWarning)
    design = DESIGNS[name]
    curves, truth = simulate(design, zlib.crc32(f"{name} {seed}".encode()))
    sampling = fb.Sampling(400, 30, 1)
    fit = fb.frim(
        "y ~ 1",
        curves,
        family=design.family,
        residuals=residuals,
        engine="native",
        sampling=sampling,
        seed=seed,
        n_jobs=1,
    )
    inside = {}
    for level in LEVELS:
        table = fit.random_effects(level)
        inside[level] = pd.Series(truth[level].ravel()).between(table["lower"], table["upper"]).to_numpy()
    some = curves.subject_labels[:20]
    whole = fit.random_effects(band="simultaneous", subjects=some)
    held = pd.Series(truth["total"].ravel()[: len(whole)]).between(whole["lower"], whole["upper"])
    return {
        "design": name,
        **{level: float(marks.mean()) for level, marks in inside.items()},
        "total in gaps": float(inside["total"][np.isnan(curves.values).ravel()].mean()),
        "total, simultaneous": float(held.to_numpy().reshape(-1, design.points).all(axis=1).mean()),
        "subject components": fit.components[0],
        "visit components": fit.components[1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), metavar="DESIGN")
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--residuals", default="auto")
    given = parser.parse_args()
    tasks = [(name, seed, given.residuals) for name in given.designs for seed in range(given.replicates)]
    groups = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(replicate)(*task) for task in tasks)).groupby(
        "design", sort=False
    )
    print(groups.mean().round(3).to_string(), "Monte Carlo errors", groups.sem().round(3).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
