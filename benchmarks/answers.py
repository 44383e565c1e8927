"""Coverage of summaries, marginal means, contrasts and shares of variance, on curves that are not from FRIM's model.

    python -m benchmarks.answers [FAMILY ...] [--subjects N ...] [--replicates N] [--first N]

Two groups of subjects have a peak of different heights. Their random curves are Gaussian processes, with a smooth or,
in every other replicate, a rough remainder. Half of the visits lack a quarter of the domain. A group's true summary is
the mean over 20,000 further subjects. Each replicate goes into a journal, so the same command resumes.
"""

import argparse
import warnings
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import frim_bridge as fb
from benchmarks.families import CORRELATION, distribution
from benchmarks.journal import Found, code_digest, journaled, markdown, parse_study, with_errors
from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.model.families import Hurdle

GRID, VISITS, POPULATION, DRAWS = np.linspace(0, 1, 48), 4, 20_000, 400
SUBJECT_SD, VISIT_SD, REMAINDER_SD, NOISE_SD = 0.6, 0.35, 0.35, 0.4
#: Each family's threshold for the time above, on the response scale.
THRESHOLDS = {"gaussian": 1.5, "binomial": 0.7, "negbinomial": 4.0, "hurdle_gamma": 4.0}
STATISTICS = ("mean", "peak", "peak_location", "time_above")


@dataclass(frozen=True)
class World:
    """How the curves come about. Linear predictors are (parts, curves, points)."""

    family: str
    rough: bool

    @property
    def parts(self) -> int:
        return 1 + isinstance(distribution(self.family), Hurdle)

    def typical(self, group: IntArray) -> FloatArray:
        curves = 0.3 + (1.5 + 0.6 * group[:, None]) * np.exp(-(((GRID - 0.45) / 0.16) ** 2))
        return np.stack([curves - 0.5, curves][-self.parts :])

    def predictors(self, group: IntArray, visits: int, rng: np.random.Generator) -> FloatArray:
        """Of so many visits for each subject."""
        distance = np.abs(GRID[:, None] - GRID)
        mixing = np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(self.parts))

        def processes(count: int, kernel: FloatArray) -> FloatArray:
            white = np.tensordot(mixing, rng.standard_normal((self.parts, count, len(GRID))), 1)
            return np.asarray(white @ np.linalg.cholesky(kernel + 1e-9 * np.eye(len(GRID))).T)

        remainder = np.exp(-distance / 0.1) if self.rough else (1 + distance / 0.06) * np.exp(-distance / 0.06)
        visit = VISIT_SD**2 * np.exp(-((distance / 0.3) ** 2) / 2) + REMAINDER_SD**2 * remainder
        subjects = self.typical(group) + SUBJECT_SD * processes(len(group), np.exp(-((distance / 0.2) ** 2) / 2))
        return subjects.repeat(visits, axis=1) + processes(len(group) * visits, visit)

    def means(self, etas: FloatArray) -> FloatArray:
        family = distribution(self.family)
        return (
            family.moments(etas[0], etas[1], np.ones(1))[0] if isinstance(family, Hurdle) else family.response(etas[0])
        )

    def observe(self, etas: FloatArray, rng: np.random.Generator) -> FloatArray:
        family = distribution(self.family)
        if isinstance(family, Hurdle):
            return family.sample(etas[0], etas[1], np.ones(1), rng)
        return family.sample(etas[0], NOISE_SD if family.has_noise else 1.0, rng)

    def summary(self, statistic: str, curves: FloatArray) -> FloatArray:
        if statistic.startswith("peak"):
            return np.asarray(curves.max(axis=1) if statistic == "peak" else GRID[curves.argmax(axis=1)])
        return np.asarray(
            np.trapezoid(curves if statistic == "mean" else 1.0 * (curves > THRESHOLDS[self.family]), GRID)
        )


def fit_world(world: World, subjects: int, seed: int) -> tuple[fb.Fit, FloatArray, FloatArray]:
    """The fit, and each visit's true mean curve and complete observations."""
    rng, group = np.random.default_rng(seed), np.arange(subjects) % 2
    etas = world.predictors(group, VISITS, rng)
    y, subject = world.observe(etas, rng), np.arange(subjects).repeat(VISITS)
    ahead = GRID - np.where(rng.random(len(y)) < 0.5, rng.uniform(0, 0.75, len(y)), 2)[:, None]
    seen = np.where((ahead >= 0) & (ahead < 0.25), np.nan, y)
    covariates = pd.DataFrame({"group": np.array(["a", "b"])[group[subject]]})
    curves = fb.Curves.from_matrix(seen, subject, np.arange(len(y)) % VISITS, GRID, covariates)
    options: dict[str, Any] = {"bins": fb.Bins(centers=20), "sampling": fb.Sampling(DRAWS, 20, 1), "n_jobs": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FrimWarning)
        return (
            fb.frim("y ~ group", curves, family=world.family, engine="native", seed=1, **options),
            world.means(etas),
            y,
        )


def holds(table: pd.DataFrame, truth: Any) -> FloatArray:
    lower, upper = table[["lower", "upper"]].to_numpy().T
    return np.asarray((lower - 1e-9 <= np.ravel(truth)) & (np.ravel(truth) <= upper + 1e-9), float)


def summaries_held(world: World, fit: fb.Fit, means: FloatArray, y: FloatArray) -> Found:
    many = world.means(world.predictors(np.arange(2 * POPULATION) % 2, 1, np.random.default_rng(0)))
    found, some, above = {}, list(range(8)), {"threshold": THRESHOLDS[world.family]}
    for statistic in STATISTICS:
        options = {"statistic": statistic, "draws": DRAWS} | (above if statistic == "time_above" else {})
        own, groups = (
            world.summary(statistic, means[: 8 * VISITS]),
            world.summary(statistic, many).reshape(-1, 2).mean(0),
        )
        for name, asked, truth in (
            ("visit", {"subjects": some}, own),
            ("subject", {"by": "subject", "subjects": some}, own.reshape(-1, VISITS).mean(axis=1)),
            ("group", {"by": "group"}, groups),
            ("difference", {"by": "group", "contrast": "pairwise"}, groups[0] - groups[1]),
        ):
            found[f"{statistic}: {name}"] = holds(fit.summaries(**options, **asked), truth).mean()
    peaks = many.reshape(-1, 2, len(GRID)).mean(axis=0).max(axis=1)
    found["peak: group's curve"] = holds(fit.summaries("peak", by="group", pool="curves", draws=DRAWS), peaks).mean()
    table = fit.summaries("mean", scale="observation", subjects=some, draws=DRAWS)
    found["mean: observed visit"] = holds(table, world.summary("mean", y[: 8 * VISITS]))[table["sd"] > 0].mean()
    return found


def replicate(family: str, subjects: int, number: int) -> Found:
    world = World(family, rough=number % 2 == 1)
    fit, means, y = fit_world(world, subjects, zlib.crc32(f"{family} {subjects} {number}".encode()))
    typical, share = world.means(world.typical(np.arange(2))), 1 / (1 + (VISIT_SD**2 + REMAINDER_SD**2) / SUBJECT_SD**2)
    found = {
        "marginal means": holds(fit.marginal_means("group", scale="response"), typical).mean(),
        "marginal means, familywise": holds(
            fit.marginal_means("group", scale="response", band="familywise"), typical
        ).min(),
        "contrast": holds(fit.contrasts("group", scale="response"), typical[0] - typical[1]).mean(),
        "subject's share": holds(fit.variance_shares().query("level == 'subject'"), share).mean(),
        "subject's share, overall": holds(fit.variance_shares(overall=True).query("level == 'subject'"), share).mean(),
    }
    return {name: float(value) for name, value in (found | summaries_held(world, fit, means, y)).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", default=list(THRESHOLDS), metavar="FAMILY")
    parser.add_argument("--subjects", type=int, nargs="+", default=[10, 50])
    given, numbers = parse_study(parser, "answers", 50)
    tasks = [(family, count, number) for number in numbers for family in given.families for count in given.subjects]
    results = journaled(replicate, tasks, given.journal, code_digest("answers", "families"))
    print(markdown(with_errors(results, [f"{family}, {count}" for family, count, _ in tasks], "interval")))


if __name__ == "__main__":
    main()
