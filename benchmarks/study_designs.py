"""Studies as people run them, from models that are not FRIM's, in which a covariate `x` has no effect or a known one.

A subject's curve is a smooth Gaussian process of full rank, and a visit's has a smooth and a rough part. Some visits
have a gap. Each `Study` departs from the plain one in one or two ways that no formula of ours can state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from frim_bridge.arrays import FloatArray
from frim_bridge.model.families import FamilyName, Hurdle, get_family

#: The shapes of an effect, with a mean square of about 1.
EFFECTS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "shift": np.ones_like,
    "wave": lambda s: np.sqrt(2) * np.sin(2 * np.pi * s),
    "bump": lambda s: 3 * np.exp(-(((s - 0.4) / 0.06) ** 2) / 2),
}


@dataclass(frozen=True)
class Study:
    """x: a subject's "group" or "skewed" number; a visit's "period" (first, second, ...) or "cue" (they alternate); the
        "session" of a visit; or its "arm", which is the session for the larger group and one more level for the others.
    levels: how many x has. first: the share of subjects in the first group, which varies `ratio` times as much.
    days: the correlation of a subject's successive visits. drift, slope: the SDs of each subject's own trend over the
    visits, and of its own effect of x. outlier: the first subject varies so many times as much as the others.
    level: the mean of the linear predictor. spread: multiplies all random curves.
    """

    subjects: int
    x: Literal["group", "skewed", "period", "cue", "session", "arm"] = "group"
    levels: int = 2
    visits: int = 4
    first: float | None = None
    ratio: float = 1.0
    days: float = 0.0
    drift: float = 0.0
    slope: float = 0.0
    outlier: float = 1.0
    family: FamilyName = "gaussian"
    level: float = 0.0
    spread: float = 1.0
    points: int = 48
    noise: float = 0.7
    effect: float = 0.0
    shape: str = "bump"

    @property
    def formula(self) -> str:
        return "y ~ x + (1 | id:session)" if self.x in ("session", "arm") else "y ~ x"


def _covariate(study: Study, subject: FloatArray, visit: FloatArray, rng: np.random.Generator) -> FloatArray:
    """As a number, for each visit."""
    if study.x == "skewed":
        return rng.lognormal(0, 1, study.subjects)[subject.astype(int)]
    if study.x == "group":
        first = round(study.subjects * (study.first or 1 / study.levels))
        return np.where(subject < first, 0, 1 + subject % (study.levels - 1))
    if study.x == "cue":
        return (visit + subject) % study.levels
    period = visit * study.levels // study.visits
    return np.where((study.x == "arm") & (subject >= -(-study.subjects // 2)), study.levels, period)


def simulate(study: Study, seed: int) -> pd.DataFrame:
    """The columns id, visit, session, x, time and y."""
    rng, s = np.random.default_rng(seed), np.linspace(0, 1, study.points)
    distance = np.abs(s[:, None] - s)

    def curves(count: int, reach: float, smooth: bool = True) -> FloatArray:
        kernel = np.exp(-((distance / reach) ** 2) / 2) if smooth else np.exp(-distance / reach)
        return np.asarray(rng.standard_normal((count, len(s))) @ np.linalg.cholesky(kernel + 1e-9 * np.eye(len(s))).T)

    subject, visit = np.divmod(np.arange(study.subjects * study.visits), study.visits)
    x = _covariate(study, subject.astype(float), visit.astype(float), rng)
    session = x.astype(int) if study.x in ("session", "arm") else 0 * visit
    size = np.where(x == 0, study.ratio, 1) if study.x == "group" else x ** np.log2(study.ratio)
    size = size * np.where(subject == 0, study.outlier, 1)

    def random_part() -> FloatArray:
        own = 0.6 * curves(len(x), 0.25) + 0.4 * curves(len(x), 0.08, smooth=False)
        for row in np.flatnonzero(visit):
            own[row] = study.days * own[row - 1] + np.sqrt(1 - study.days**2) * own[row]
        total = own + (0.6 + 0.4 * np.sin(np.pi * s)) * curves(study.subjects, 0.12)[subject]
        total += study.drift * np.linspace(-1, 1, study.visits)[visit, None] * curves(study.subjects, 0.2)[subject]
        total += study.slope * (x - x.mean())[:, None] * curves(study.subjects, 0.15)[subject]
        if session.any():
            total += 0.5 * curves(study.subjects * (study.levels + 1), 0.15)[subject * (study.levels + 1) + session]
        return np.asarray(study.spread * size[:, None] * total)

    fixed = study.level + 0.8 * np.sin(2 * np.pi * s) + study.effect * x[:, None] * EFFECTS[study.shape](s)
    outcome, eta = get_family(study.family), fixed + random_part()
    if isinstance(outcome, Hurdle):
        y = outcome.sample(eta, 1 + 0.3 * eta + 0.5 * random_part(), np.array(study.noise**2), rng)
    else:
        y = outcome.sample(eta, study.noise * size[:, None], rng)
    starts = np.where(rng.random(len(x)) < 0.2, rng.random(len(x)), np.inf)[:, None]
    y[(s >= starts) & (s < starts + 0.15)] = np.nan
    kept = (study.x != "arm") | (x < study.levels) | (visit < study.visits // study.levels)
    label = x if study.x == "skewed" else np.array(list("abcdefgh"))[x.astype(int)]
    labels = {"id": subject + 1, "visit": visit + 1, "session": session, "x": label}
    columns = {name: column[kept].repeat(len(s)) for name, column in labels.items()}
    return pd.DataFrame({**columns, "time": np.tile(s, kept.sum()), "y": y[kept].ravel()})
