"""Simulate the paper's designs, and others, with the true curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.choices import Level
from frim_bridge.data.courses import Course, carried
from frim_bridge.data.curves import Curves, Names
from frim_bridge.errors import DataError, require_choice, require_count, require_number
from frim_bridge.model.families import Family, FamilyName, Hurdle, ShapedFamily, get_family
from frim_bridge.system.memory import require_memory

#: Maps points of any shape to the values of a level's eigenfunctions, in a new last axis.
Functions = Callable[[FloatArray], FloatArray]
TrueCurve = Literal[Level, "link"]


def _waves(*cycles: int) -> Functions:
    return lambda s: np.sqrt(2) * np.stack([f(2 * np.pi * k * s) for k in cycles for f in (np.sin, np.cos)], -1)


def _polynomials(s: FloatArray) -> FloatArray:
    return np.asarray(legendre.legvander(2 * s - 1, 3) * np.sqrt([1, 3, 5, 7]))


def _bumps(s: FloatArray) -> FloatArray:
    distance = (s[..., None] - np.array([0.3, 0.7, 0.5])) / 0.1
    return np.asarray(np.exp(-(distance**2) / 2) / np.sqrt(0.1 * np.sqrt(np.pi)))


def _half_waves(s: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(2) * np.sin(np.pi * (np.arange(5) + 0.5) * s[..., None]))


#: The subject and visit functions. Cases 1 and 2 are the paper's; in case 3 the two levels nearly share a span.
CASES: dict[int, tuple[Functions, Functions]] = {
    1: (_waves(2, 3), _waves(4, 5)),
    2: (_waves(2, 3), _polynomials),
    3: (_bumps, _half_waves),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated curves on (0, 1], and the truth behind them. `simulate` makes one.

    Parameters
    ----------
    curves : Curves
        The data.
    family : str
        The outcome's distribution.
    formula : str
        The true model's.
    design : ndarray
        (visits, terms).
    subject_scores, visit_scores : ndarray
        (subjects, components) and (visits, components).
    eigenfunctions : pair of functions
        Those of the subject and of the visit level.
    mean_shift : float
        The constant in the intercept.
    presence : Simulation, optional
        For a hurdle family, the truth about whether the outcome is above 0. The other fields are then the amount's.
    offset : ndarray, optional
        (visits, points), the log of the column `exposure`.
    """

    curves: Curves
    family: FamilyName
    formula: str
    design: FloatArray
    subject_scores: FloatArray
    visit_scores: FloatArray
    eigenfunctions: tuple[Functions, Functions]
    mean_shift: float
    presence: "Simulation | None" = None
    offset: FloatArray | None = None

    @property
    def data(self) -> pd.DataFrame:
        """The long table, with the columns id, visit, time and y, and any covariates."""
        return self.curves.to_frame()

    @property
    def components(self) -> tuple[int, int]:
        """The true numbers of components."""
        return self.subject_scores.shape[1], self.visit_scores.shape[1]

    def coefficients(self, at: FloatArray) -> FloatArray:
        """The true coefficient functions.

        Parameters
        ----------
        at : ndarray
            Locations, in any shape.

        Returns
        -------
        ndarray
            The shape of `at`, with the terms in a new last axis.
        """
        functions = [
            self.mean_shift + np.sqrt(2) * np.sin(2 * np.pi * at),
            np.cos(np.pi * at) / 2,
            at * (1 - at),
        ]
        return np.stack(functions[: self.design.shape[1]], axis=-1)

    def effects(self, level: TrueCurve = "total", at: FloatArray | None = None) -> FloatArray:
        """The true curves, as a matrix.

        Parameters
        ----------
        level : {"total", "subject", "visit", "link"}, default "total"
            A level of random curves, or the whole linear predictor.
        at : array_like, optional
            Locations; by default those of the data.

        Returns
        -------
        ndarray
            A row for each visit, or for each subject at that level.
        """
        require_choice("level", level, TrueCurve)
        if level == "link" and self.offset is not None:
            offset = (
                self.offset if at is None else carried(self.offset, self.curves.locations, np.asarray(at, dtype=float))
            )
            return replace(self, offset=None).effects(level, at) + offset
        if at is None:
            at = self.curves.grid if level == "subject" else self.curves.locations
        if level == "subject":
            return _combine(self.eigenfunctions[0](at), self.subject_scores)
        total = _combine(self.eigenfunctions[1](at), self.visit_scores)
        if level != "visit":
            total += _combine(self.eigenfunctions[0](at), self.subject_scores[self.curves.subject])
        return total + _combine(self.coefficients(at), self.design) if level == "link" else total

    def truth(self, level: TrueCurve = "total", at: Sequence[float] | None = None) -> pd.DataFrame:
        """The true curves, as a table that merges with `Fit.random_effects`.

        Parameters
        ----------
        level : {"total", "subject", "visit", "link"}, default "total"
            A level of random curves, or the whole linear predictor.
        at : array_like, optional
            Locations; by default those of the data.

        Returns
        -------
        DataFrame
            Columns: subject, visit (not at subject level), s, truth.
        """
        points = self.curves.grid if at is None else np.asarray(at, dtype=float)
        if at is None and level != "subject":
            points = self.curves.locations
        values = self.effects(level, None if at is None else points)
        keys = pd.DataFrame({"subject": self.curves.subject_labels}) if level == "subject" else self.curves.keys()
        table = keys.loc[keys.index.repeat(values.shape[1])].reset_index(drop=True)
        return table.assign(s=np.broadcast_to(points, values.shape).ravel(), truth=values.ravel())


def _combine(functions: FloatArray, weights: FloatArray) -> FloatArray:
    return weights @ functions.T if functions.ndim == 2 else np.einsum("vsk,vk->vs", functions, weights)


#: While a simulation is made, and its long table.
BYTES_PER_VALUE = 64


def simulate(
    subjects: int = 100,
    visits: int | tuple[int, int] = 10,
    points: int = 100,
    *,
    family: FamilyName = "gaussian",
    case: int | tuple[Functions, Functions] = 1,
    missing: float = 0.0,
    missing_visits: float = 0.2,
    covariates: bool = False,
    irregular: bool = False,
    noise_sd: float = 1.0,
    score_sd: float = 1.0,
    mean_shift: float = 0.0,
    seed: int | None = None,
    score_seed: int | None = None,
    shape: float = 2.0,
    trials: int | tuple[int, int] | None = None,
    exposure: bool = False,
    presence_shift: float = 0.0,
    correlation: float = 0.5,
) -> Simulation:
    """Simulate multilevel curves; the defaults are the paper's design.

    Parameters
    ----------
    subjects : int, default 100
        The number of subjects.
    visits : int or pair of int, default 10
        A number, or the (fewest, most) of a uniform draw for each subject.
    points : int, default 100
        The number of points in each curve.
    family : str, default "gaussian"
        The outcome's distribution: any of those of `frim`.
    case : {1, 2, 3} or pair of functions, default 1
        The eigenfunctions of the two levels. Cases 1 and 2 are the paper's; in case 3 the levels nearly share a span.
    missing : float, default 0
        The share of the domain that a visit with a gap loses, in one block. As in the paper the block starts
        anywhere, so the end of the domain may cut it short.
    missing_visits : float, default 0.2
        The share of the visits that have such a gap.
    covariates : bool, default False
        Add `x`, normal for each subject, and `z`, 0 or 1 for each visit.
    irregular : bool, default False
        Draw each visit's locations uniformly.
    noise_sd : float, default 1
        That of a Gaussian outcome, or of the log of a lognormal amount.
    score_sd : float, default 1
        Component k has the SD `score_sd` x 0.5^((k - 1) / 2).
    mean_shift : float, default 0
        Added to the linear predictor.
    seed : int, optional
        Makes the result repeatable.
    score_seed : int, optional
        Fixes the scores apart from the noise, as the paper does across replicates.
    shape : float, default 2
        That of a negative binomial or gamma outcome or amount.
    trials : int or pair of int, optional
        For binomial counts, the column `n`: a number, or the (fewest, most) of a uniform draw at each point.
    exposure : bool, default False
        Add the column `exposure`, between 0.5 and 2 at each point, whose log is an offset.
    presence_shift : float, default 0
        A hurdle's presence has the amount's functions, with this in place of `mean_shift`.
    correlation : float, default 0.5
        That of each of the presence's scores with the amount's.

    Returns
    -------
    Simulation
        The data, and the true curves.

    Examples
    --------
    >>> fb.simulate(20, 3, 50, family="binomial", seed=1).curves
    Curves('y': 20 subjects, 60 visits, 50 points)
    """
    fewest, most = _count_range("visits", visits)
    for name, count in (("subjects", subjects), ("points", points)):
        require_count(name, count)
    require_number("correlation", correlation, -1, 1)
    for name, share in (("missing", missing), ("missing_visits", missing_visits)):
        require_number(name, share, 0, 1)
    for name, size, least in (
        ("noise_sd", noise_sd, 0),
        ("score_sd", score_sd, 0),
        ("mean_shift", mean_shift, -np.inf),
        ("presence_shift", presence_shift, -np.inf),
        ("shape", shape, 0.01),
    ):
        require_number(name, size, least)
    for name, own in (("seed", seed), ("score_seed", score_seed)):
        require_count(name, 0 if own is None else own, least=0)
    functions = CASES.get(case) if isinstance(case, int) else case
    if not isinstance(functions, tuple | list) or len(functions) != 2 or not all(map(callable, functions)):
        raise DataError(f"case={case!r} is not known. Choose from {list(CASES)}, or give a pair of functions.")
    size = float(subjects) * (fewest + most) / 2 * points
    require_memory(
        BYTES_PER_VALUE * size, f"Simulating {size:,.0f} values", "Ask for fewer subjects, visits or points."
    )
    rng = np.random.default_rng(seed)
    score_rng = rng if score_seed is None else np.random.default_rng([score_seed, 1])
    counts = score_rng.integers(fewest, most + 1, subjects)
    subject = np.repeat(np.arange(subjects), counts)
    grid = np.arange(1, points + 1) / points

    def draw_scores(units: int, level: Functions) -> FloatArray:
        sds = score_sd * np.sqrt(0.5 ** np.arange(level(grid).shape[-1]))
        return np.asarray(score_rng.standard_normal((units, len(sds))) * sds)

    scores = draw_scores(subjects, functions[0]), draw_scores(len(subject), functions[1])
    table = pd.DataFrame(index=range(len(subject)))
    if covariates:
        table["x"], table["z"] = rng.standard_normal(subjects)[subject], rng.integers(0, 2, len(subject))
    design = np.column_stack([np.ones(len(subject)), table.to_numpy(dtype=float)])
    formula = "y ~ " + (" + ".join(table.columns) or "1")
    table["id"], table["visit"] = subject + 1, pd.Series(subject).groupby(subject).cumcount() + 1
    curves = Curves(
        np.empty((len(subject), points)),
        np.sort(rng.random((len(subject), points)), axis=1) if irregular else grid,
        subject,
        pd.Index(np.arange(subjects) + 1),
        pd.Index(table["visit"].to_numpy()),
        table,
        Names("y", "id", "visit", "time"),
    )
    simulation = _with_known(
        Simulation(curves, family, formula, design, *scores, functions, mean_shift), trials, exposure, rng
    )
    outcome = get_family(family)
    if isinstance(outcome, Hurdle):
        apart = draw_scores(subjects, functions[0]), draw_scores(len(subject), functions[1])
        mixed = [correlation * a + np.sqrt(1 - correlation**2) * b for a, b in zip(scores, apart, strict=True)]
        presence = Simulation(curves, "binomial", formula, design, mixed[0], mixed[1], functions, presence_shift)
        outcome = replace(outcome, amount=_with_shape(outcome.amount, shape))
        curves.values[:] = outcome.sample(
            presence.effects("link"), simulation.effects("link"), np.square(noise_sd), rng
        )
        simulation = replace(simulation, presence=presence)
    else:
        outcome = _with_shape(outcome, shape).given(curves.courses["n"].values if trials is not None else None)
        curves.values[:] = outcome.sample(simulation.effects("link"), noise_sd, rng)
    if missing:
        rows = np.flatnonzero(rng.random(len(subject)) < missing_visits)
        _blank_blocks(curves.values, rows, rng.integers(0, points, len(rows)), round(missing * points))
    if simulation.presence is not None:
        of_presence = replace(simulation.presence, curves=replace(curves, values=np.sign(curves.values)))
        return replace(simulation, presence=of_presence)
    return simulation


def _with_shape(family: Family, shape: float) -> Family:
    return family.with_shape(shape) if isinstance(family, ShapedFamily) else family


def _with_known(
    simulation: Simulation, trials: int | tuple[int, int] | None, exposure: bool, rng: np.random.Generator
) -> Simulation:
    """With the trials and the exposure among its curves' columns, and in its formula."""
    courses, size = simulation.curves.courses, simulation.curves.values.shape
    if trials is not None:
        if not get_family(simulation.family).takes_trials:
            raise DataError(f'trials={trials!r} is for family="binomial", and this is "{simulation.family}".')
        fewest, most = _count_range("trials", trials)
        courses["n"] = Course(rng.integers(fewest, most + 1, size).astype(float))
        simulation = replace(simulation, formula=simulation.formula.replace("y", "cbind(y, n - y)", 1))
    if not exposure:
        return simulation
    offset = rng.uniform(-np.log(2), np.log(2), size)
    courses["exposure"] = Course(np.exp(offset))
    return replace(simulation, formula=simulation.formula + " + offset(log(exposure))", offset=offset)


def _count_range(name: str, given: int | tuple[int, int]) -> tuple[int, int]:
    fewest, most = given if isinstance(given, tuple | list | np.ndarray) and len(given) == 2 else (given, given)
    require_count(name, fewest)
    require_count(name, most, fewest)
    return fewest, most


def _blank_blocks(values: FloatArray, rows: IntArray, starts: IntArray, length: int) -> None:
    for row, start in zip(rows, starts, strict=True):
        values[row, start : start + length] = np.nan
