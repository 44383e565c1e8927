"""Coverage of the true curves in each family beyond the paper's, at every level, beside the Gaussian one.

    python -m benchmarks.families [OUTCOME ...] [--curves KIND ...] [--replicates N] [--first N]

The "components" are those of `fb.simulate`, in the paper's case 2. The other kinds are Gaussian processes of full rank,
which is not FRIM's model: "rough" curves have an Ornstein-Uhlenbeck remainder, and "slopes" also a slope for each
subject. All random curves of a hurdle's two parts are correlated, the remainders too, which FRIM takes as independent.
Each replicate goes into a journal, so the same command resumes.
"""

import argparse
import warnings
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks.journal import code_digest, journaled, markdown, parse_study
from benchmarks.mixed_coverage import held
from frim_bridge.arrays import FloatArray
from frim_bridge.datasets.simulation import Simulation
from frim_bridge.model.families import PARTS, Family, Hurdle, ShapedFamily, get_family

#: The arguments of `fb.simulate`.
OUTCOMES: dict[str, dict[str, Any]] = {
    "gaussian": {"family": "gaussian"},
    "negbinomial": {"family": "negbinomial", "mean_shift": 1.5},
    "gamma": {"family": "gamma"},
    "binomial trials": {"family": "binomial", "trials": (1, 10)},
    "poisson offset": {"family": "poisson", "exposure": True},
    "hurdle_lognormal": {"family": "hurdle_lognormal"},
    "hurdle_negbinomial": {"family": "hurdle_negbinomial", "mean_shift": 2.5, "exposure": True},
    "hurdle_gamma": {"family": "hurdle_gamma"},
}
KINDS = ("components", "rough", "slopes")
SHAPE, NOISE_SD, CORRELATION = 2.0, 1.0, 0.5
#: The whole curves of so many subjects are scored where that takes draws.
DRAWN_SUBJECTS = 12


@dataclass(frozen=True, eq=False)
class Truth:
    """One linear predictor `eta`; its `coefficients`, (terms, points); and its `effects` by (level, term)."""

    eta: FloatArray
    coefficients: FloatArray
    effects: dict[tuple[str, str], FloatArray]

    @classmethod
    def of(cls, simulation: Simulation) -> "Truth":
        effects = {(level, "Intercept"): simulation.effects(level) for level in ("subject", "visit", "total")}
        return cls(simulation.effects("link"), simulation.coefficients(simulation.curves.grid).T, effects)


def distribution(name: str) -> Family | Hurdle:
    outcome = get_family(name)
    own = outcome.amount if isinstance(outcome, Hurdle) else outcome
    own = own.with_shape(SHAPE) if isinstance(own, ShapedFamily) else own
    return replace(outcome, amount=own) if isinstance(outcome, Hurdle) else own


def simulate(
    outcome: str, kind: str, seed: int, size: tuple[int, int, int] = (80, 5, 80)
) -> tuple[str, fb.Curves, list[Truth]]:
    """The formula, the data, and the truth of each part. A fifth of the domain is missing in half of the visits."""
    shared = {"case": 2, "covariates": True, "missing": 0.2, "missing_visits": 0.5, "score_sd": 0.7, "seed": seed}
    base = fb.simulate(*size, shape=SHAPE, noise_sd=NOISE_SD, correlation=CORRELATION, **shared | OUTCOMES[outcome])
    parts = [base] if base.presence is None else [base.presence, base]
    if kind == "components":
        return base.formula, base.curves, list(map(Truth.of, parts))
    rng, family, curves = np.random.default_rng([seed, 1]), distribution(base.family), base.curves
    distance = np.abs(curves.grid[:, None] - curves.grid)

    def processes(count: int, sd: float, kernel: FloatArray) -> FloatArray:
        """(parts, count, points)."""
        mixing = np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(len(parts)))
        white = np.tensordot(mixing, rng.standard_normal((len(parts), count, len(kernel))), 1)
        return np.asarray(sd * white @ np.linalg.cholesky(kernel + 1e-9 * np.eye(len(kernel))).T)

    subjects = processes(curves.n_subjects, 0.7, np.exp(-((distance / 0.15) ** 2) / 2))
    slopes = processes(curves.n_subjects, 0.5 * (kind == "slopes"), np.exp(-((distance / 0.25) ** 2) / 2))
    visits = processes(curves.n_visits, 0.4, np.exp(-((distance / 0.3) ** 2) / 2))
    visits += processes(curves.n_visits, 0.6, np.exp(-distance / 0.1))
    truths = []
    for part, subject, slope, visit in zip(parts, subjects, slopes, visits, strict=True):
        total, own = (subject[curves.subject] + base.design[:, 2:] * slope[curves.subject] + visit), Truth.of(part)
        effects = {("subject", "Intercept"): subject, ("visit", "Intercept"): visit, ("total", "Intercept"): total}
        effects |= {("subject", "z"): slope} if kind == "slopes" else {}
        truths.append(Truth(own.eta - part.effects() + total, own.coefficients, effects))
    if isinstance(family, Hurdle):
        y = family.sample(truths[0].eta, truths[1].eta, np.square(NOISE_SD), rng)
    else:
        y = family.given(curves.courses["n"].values if "n" in curves.courses else None).sample(truths[0].eta, 1.0, rng)
    formula = base.formula + " + (z | id)" * (kind == "slopes")
    return formula, replace(curves, values=np.where(np.isnan(curves.values), np.nan, y)), truths


def coverages(fit: fb.Fit, truths: list[Truth]) -> dict[str, float]:
    """Pointwise unless it says otherwise. A hurdle has each part's, and that of their combined mean."""
    found, some = {}, fit.curves.subject_labels[:DRAWN_SUBJECTS]
    parts = {"": fit} if len(truths) == 1 else {f"{name}: ": fit.part(name) for name in PARTS}
    for (name, part), truth in zip(parts.items(), truths, strict=True):
        found[name + "coefficients"] = held(part.fixed_effects(), truth.coefficients, "pointwise").mean()
        for (level, term), curves in truth.effects.items():
            table = part.random_effects(level, term=term)
            found[name + (level if term == "Intercept" else "slope")] = held(table, curves, "pointwise").mean()
        table = part.random_effects(band="simultaneous", subjects=some)
        found[name + "simultaneous total"] = held(table, truth.effects["total", "Intercept"], "simultaneous").mean()
    if isinstance(family := distribution(fit.provenance["options"]["family"]), Hurdle):
        mean = family.moments(truths[0].eta, truths[1].eta, np.square(NOISE_SD))[0]
        found["mean"] = held(fit.predict("response"), mean, "pointwise").mean()
        found["correlation"] = fit.part_correlation().query("level == 'subject'")["correlation"].mean()
    return {name: float(value) for name, value in found.items()} | ({"shape": fit.shape} if fit.shape else {})


def replicate(outcome: str, kind: str, number: int) -> dict[str, float]:
    formula, curves, truths = simulate(outcome, kind, zlib.crc32(f"{outcome} {kind} {number}".encode()))
    options = {"bins": fb.Bins(centers=25), "sampling": fb.Sampling(400, 30, 1), "engine": "native", "n_jobs": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FrimWarning)
        return coverages(fb.frim(formula, curves, family=OUTCOMES[outcome]["family"], seed=number, **options), truths)


def table_of(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each design and part, from a row for each design."""
    long = results.stack().dropna().rename("value").reset_index()
    long[["part", "measure"]] = long.iloc[:, 2].str.extract(r"(?:(\w+): )?(.*)").fillna({0: ""})
    long.loc[long["outcome"].str.startswith("hurdle") & (long["part"] == ""), "part"] = "amount"
    wide = long.pivot_table("value", ["outcome", "part", "curves"], "measure", sort=False)
    return wide.map("{:.3f}".format).replace("nan", "").reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("outcomes", nargs="*", default=list(OUTCOMES), metavar="OUTCOME")
    parser.add_argument("--curves", nargs="+", default=KINDS, choices=KINDS)
    given, numbers = parse_study(parser, "families", 10)
    tasks = [(outcome, kind, number) for number in numbers for outcome in given.outcomes for kind in given.curves]
    results = journaled(replicate, tasks, given.journal, code_digest("families"))
    designs = pd.DataFrame([task[:2] for task in tasks], columns=["outcome", "curves"])
    groups = results.join(designs).groupby(["outcome", "curves"], sort=False)
    print(markdown(table_of(groups.mean())), "Monte Carlo errors", markdown(table_of(groups.sem())), sep="\n\n")


if __name__ == "__main__":
    main()
