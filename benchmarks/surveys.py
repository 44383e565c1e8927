"""How often bands hold the population's curves in samples with informative weights, and how s(age) fares.

python -m benchmarks.surveys coefficients|smooths|whole [DESIGN ...] [--replicates 400]
"""

import argparse
import zlib
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

import frim_bridge as fb
from benchmarks import survey_samples as samples
from benchmarks.journal import Found, code_digest, journaled, markdown, parse_study, with_errors
from benchmarks.survey_fits import regression_only, whole_fit
from benchmarks.survey_samples import Design, draw
from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.choices import Band

DESIGNS = {
    "15 df": Design(15),
    "60 df": Design(60, people=8),
    "15 df in 5 strata": Design(5, 4, 30),
    "15 df, Fay": Design(15, replicated=True),
    "weights alone, 40": Design(1, 2, 22, clustered=False),
    "weights alone, 400": Design(1, 2, 220, clustered=False),
    "15 df, binary": Design(15, family="binomial"),
}
BANDS: tuple[Band, Band] = ("pointwise", "simultaneous")
LINEAR, SMOOTH = "y ~ age + sex + placebo", "y ~ s(age) + sex"
#: Ages throughout the range; and the top of the bend with its feet, where a penalty does most harm.
AGES, AT_THE_BEND = np.linspace(-2.8, 2.8, 8), np.array([-2.5, -1.5, 0.0])


def holds(table: pd.DataFrame, truth: FloatArray | float) -> BoolArray:
    """In the shape of the `truth`."""
    lower, upper = (table[limit].to_numpy().reshape(np.shape(truth)) for limit in ("lower", "upper"))
    return np.asarray((lower <= truth) & (truth <= upper))


def population_means(design: Design) -> FloatArray:
    """(sexes, points): the outcome's mean over all ages, subjects and visits."""
    nodes, weights = hermegauss(15)
    fixed = samples.age_curves(design, np.linspace(-2.95, 2.95, 60))[:, None] + samples.coefficients()[0]
    fixed = fixed + np.arange(2)[:, None] * samples.coefficients()[2]
    if design.family == "gaussian":
        return np.asarray(fixed.mean(axis=0))
    sds = np.sqrt(np.square(samples.SDS) + samples.UNIT_SD**2 + samples.VISIT_SD**2)
    each = [expit(fixed[..., None] + sd * nodes).mean(axis=0) @ weights / weights.sum() for sd in sds]
    return np.asarray(np.average(each, axis=0, weights=[1 - samples.MINORITY, samples.MINORITY]))


def of_coefficients(name: str, number: int) -> Found:
    design = DESIGNS[name]
    fit = regression_only(LINEAR, design, *draw(design, zlib.crc32(f"{name} {number}".encode()))[:2])
    truth, means = samples.coefficients(), population_means(design)
    found = {
        "pointwise": holds(fit.fixed_effects(), truth).mean(),
        "simultaneous": holds(fit.fixed_effects(band="simultaneous"), truth).all(axis=1).mean(),
        "a placebo of the units is found": fit.tests().set_index("term")["p_value"]["placebo"] < 0.05,
        "population mean, pointwise": holds(fit.marginal_means("sex", scale="population"), means).mean(),
    }
    whole = fit.marginal_means("sex", scale="population", band="simultaneous")
    return {key: float(own) for key, own in found.items()} | {
        "population mean, simultaneous": holds(whole, means).all(axis=1).mean()
    }


def of_smooths(name: str, number: int) -> Found:
    found = {}
    for label, bend in (("straight", 0.0), ("bent", 1.0)):
        design = replace(DESIGNS[name], bend=bend)
        fit = regression_only(SMOOTH, design, *draw(design, zlib.crc32(f"{name} {number}".encode()))[:2])
        spread, near = (samples.age_curves(design, ages) for ages in (AGES, AT_THE_BEND))
        for where, method, ages, truth in (
            ("all ages", "eff", AGES, spread - spread.mean(axis=0)),
            ("at the bend", "consec", AT_THE_BEND, np.diff(near, axis=0)),
        ):
            each, whole = (fit.contrasts("age", method, given={"age": ages}, band=band) for band in BANDS)
            found[f"{label}, {where}: pointwise"] = holds(each, truth).mean()
            found[f"{label}, {where}: simultaneous"] = holds(whole, truth).all(axis=1).mean()
        found[f"{label}: a bend is found"] = float(fit.tests()["p_value"][1] < 0.05)
    return found


def of_whole_fits(name: str, number: int) -> Found:
    design = DESIGNS[name]
    curves, survey, effects = draw(design, zlib.crc32(f"{name} {number}".encode()))
    fit, means = whole_fit(LINEAR, design, curves, survey), np.trapezoid(population_means(design), samples.GRID)
    share = fit.variance_shares(overall=True)[:1]
    unweighted = fb.Fit(replace(fit._record, survey=None), 1).variance_shares(overall=True)
    return {
        "share of variance": float(holds(share, samples.SUBJECT_SHARE)),
        "its error": share["mean"][0] - samples.SUBJECT_SHARE,
        "its error without weights": unweighted["mean"][0] - samples.SUBJECT_SHARE,
        "share, pointwise": holds(
            fit.variance_shares()[: len(samples.GRID)], samples.SUBJECT_SHARE + 0 * samples.GRID
        ).mean(),
        "a group's mean summary": holds(fit.summaries("mean", by="sex", draws=100), means).mean(),
        "a subject's curve": holds(fit.random_effects("subject"), effects).mean(),
    }


def main() -> None:
    kinds = {"coefficients": of_coefficients, "smooths": of_smooths, "whole": of_whole_fits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=list(kinds))
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), metavar="DESIGN")
    given, numbers = parse_study(parser, "surveys", 400)
    tasks = [(name, number) for name in given.designs for number in numbers]
    results = journaled(
        kinds[given.kind], tasks, given.journal, code_digest("surveys", "survey_fits", "survey_samples")
    )
    print(markdown(with_errors(results, [name for name, _ in tasks], "measure")))


if __name__ == "__main__":
    main()
