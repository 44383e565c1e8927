"""Samples from a simulated population, drawn in strata and clusters and with chances that depend on the outcome."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import expit

import frim_bridge as fb
from frim_bridge.arrays import FloatArray
from frim_bridge.model.families import FamilyName

GRID = np.linspace(0, 1, 24)
#: The SDs of a sampling unit's curve, of a visit's, and of the noise.
UNIT_SD, VISIT_SD, NOISE_SD = 0.3, 0.8, 0.5
#: A fifth of the people vary twice as much as the others, and are three times as likely to be drawn.
MINORITY, SDS, OVERSAMPLED = 0.2, (0.8, 1.6), 3.0
SUBJECT_VARIANCE = UNIT_SD**2 + (1 - MINORITY) * SDS[0] ** 2 + MINORITY * SDS[1] ** 2
SUBJECT_SHARE = SUBJECT_VARIANCE / (SUBJECT_VARIANCE + VISIT_SD**2)
CANDIDATES = 12


@dataclass(frozen=True)
class Design:
    """`strata` of unequal size, with so many `units` each, of about so many `people`.

    replicated: the survey comes with Fay's half-samples. clustered: if not, it has weights alone, and no units.
    bend: the size of a departure of the age effect from a straight line.
    """

    strata: int = 15
    units: int = 2
    people: int = 20
    visits: int = 3
    family: FamilyName = "gaussian"
    replicated: bool = False
    clustered: bool = True
    bend: float = 0.0


def coefficients() -> FloatArray:
    """(terms, points): those of the intercept, of age in decades from 50, of sex, and of a placebo for each unit."""
    return np.array([np.sin(2 * np.pi * GRID), 0.15 * np.cos(np.pi * GRID), 0.5 * GRID, 0 * GRID])


def age_curves(design: Design, ages: FloatArray) -> FloatArray:
    """(ages, points). The bend is a bump at the age of 35, which is largest early in the domain."""
    bump = np.exp(-(((ages + 1.5) / 0.8) ** 2))[:, None] * np.exp(-(((GRID - 0.3) / 0.3) ** 2))
    return np.asarray(ages[:, None] * coefficients()[1] + design.bend * bump)


def _process(count: int, length: float, rough: bool, rng: np.random.Generator) -> FloatArray:
    distance = np.abs(GRID[:, None] - GRID) / length
    covariance = np.exp(-distance if rough else -(distance**2) / 2)
    return rng.multivariate_normal(0 * GRID, covariance, count, method="eigh", check_valid="ignore")


def draw(design: Design, seed: int) -> tuple[fb.Curves, fb.Survey, FloatArray]:
    """The curves of those who responded, the survey, and those subjects' true random curves."""
    rng, units = np.random.default_rng(seed), design.strata * design.units
    unit = np.repeat(np.arange(units), CANDIDATES * design.people)
    minority, of_unit = rng.random(len(unit)) < MINORITY, unit if design.clustered else np.arange(len(unit))
    own = _process(len(unit), 0.2, False, rng) * np.take(SDS, minority)[:, None]
    effects = own + UNIT_SD * _process(of_unit.max() + 1, 0.3, False, rng)[of_unit]
    age, sex = rng.uniform(-3, 3, len(unit)).round(1), rng.integers(2, size=len(unit))
    # Active young men are the likeliest to be drawn, which biases every coefficient of an unweighted fit.
    chance = np.where(minority, OVERSAMPLED, 1) * (0.25 + expit(own.mean(axis=1) * (1 + sex - age / 3)))
    chance /= CANDIDATES * chance.mean()
    drawn = rng.random(len(unit)) < chance
    sizes = np.exp(0.3 * rng.standard_normal(design.strata)) if design.clustered else np.ones(design.strata)
    placebo, stratum = rng.permutation(of_unit.max() + 1)[of_unit] % 2, unit // design.units
    columns = {"stratum": stratum, "psu": unit, "weight": sizes[stratum] / chance, "age": age, "sex": sex}
    people = pd.DataFrame(columns | {"placebo": placebo})[drawn].rename_axis("id").reset_index()
    # One in ten has no curves.
    responded = rng.random(len(people)) < 0.9
    rows = people["id"][responded].to_numpy()
    eta = coefficients()[0] + age_curves(design, age[rows]) + sex[rows, None] * coefficients()[2] + effects[rows]
    eta = eta.repeat(design.visits, axis=0) + VISIT_SD * _process(len(rows) * design.visits, 0.15, True, rng)
    values = eta + NOISE_SD * rng.standard_normal(eta.shape)
    if design.family == "binomial":
        values = (rng.random(eta.shape) < expit(eta)).astype(float)
    return fb.Curves.from_matrix(values, rows.repeat(design.visits), grid=GRID), _survey(design, people), effects[rows]


def _survey(design: Design, people: pd.DataFrame) -> fb.Survey:
    if not design.clustered:
        return fb.Survey(people)
    if not design.replicated:
        # Now and then nobody of a unit is drawn.
        return fb.Survey(people, stratum="stratum", psu="psu", lonely="adjust")
    return fb.Survey(people.join(half_samples(people, 0.5)), replicates="half", replication="fay", rho=0.5)


def half_samples(people: pd.DataFrame, rho: float) -> pd.DataFrame:
    """Balanced replicate weights, for two units in each stratum."""
    signs = hadamard(2 ** int(people["stratum"].max() + 1).bit_length())[:, people["stratum"] + 1].T
    factors = 1 + (1 - rho) * signs * (2 * (people["psu"].to_numpy()[:, None] % 2) - 1)
    return pd.DataFrame(factors * people["weight"].to_numpy()[:, None], people.index).add_prefix("half")
