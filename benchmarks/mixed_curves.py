"""Curves with random slopes, sessions and a covariate that varies along them, from a model that is not FRIM's.

Every random curve is a Gaussian process, by default of full rank. The subjects' are far more variable at a peak than
before it, as in photometry. Visits have a rough remainder and unequal noise, subjects have unequal numbers of them, and
some have gaps.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from frim_bridge.arrays import FloatArray
from frim_bridge.model.families import FamilyName, single_family

FORMULAS = {
    "intercepts": "y ~ group + x",
    "slope": "y ~ group + x + (x | id)",
    "independent slope": "y ~ group * x + (x || id)",
    "sessions": "y ~ group + x + (1 | id/session)",
    "session slopes": "y ~ x + (x | id/session)",
    "varying": "y ~ x + w + (w | id)",
}


@dataclass(frozen=True)
class Design:
    """`model` is one of `FORMULAS`. `group` is a subject's, `x` a visit's, and `w` varies along the curve.

    Each subject has `sessions` of about so many `trials`. `size` scales all curves, and `effect` the coefficient of x.
    With a `rank`, each smooth process is cut to so many components.
    """

    model: str
    subjects: int
    family: FamilyName = "gaussian"
    sessions: int = 3
    trials: int = 8
    points: int = 60
    size: float = 1.0
    effect: float = 1.0
    remainder: float = 0.5
    rank: int | None = None

    @property
    def formula(self) -> str:
        return FORMULAS[self.model]


@dataclass(frozen=True, eq=False)
class Mixed:
    """The long `data`, to be fitted with visit=["session", "trial"]; and the true curves, in the order of the tables.

    coefficients: by term. effects: by (level, term), (groups, points).
    """

    data: pd.DataFrame
    coefficients: dict[str, FloatArray]
    effects: dict[tuple[str, str], FloatArray]


def simulate(design: Design, seed: int) -> Mixed:
    rng, s, model = np.random.default_rng(seed), np.linspace(0, 1, design.points), design.model
    distance, peak = np.abs(s[:, None] - s), np.exp(-(((s - 0.4) / 0.12) ** 2) / 2)

    def curves(count: int, sd: FloatArray | float, reach: float, smooth: bool = True) -> FloatArray:
        kernel = np.exp(-((distance / reach) ** 2) / 2) if smooth else np.exp(-distance / reach)
        root = np.linalg.cholesky(kernel + 1e-9 * np.eye(len(s)))
        if smooth and design.rank:
            sizes, vectors = np.linalg.eigh(kernel)
            root = vectors * np.sqrt(np.abs(sizes)) * np.sign(vectors[0]) * (sizes >= sizes[-design.rank])
        return np.asarray(design.size * sd * (rng.standard_normal((count, len(s))) @ root.T))

    sessions = design.subjects * design.sessions
    counts = rng.integers(design.trials * 3 // 4, design.trials * 5 // 4 + 1, sessions)
    session = np.repeat(np.arange(sessions), counts)
    subject, trial = session // design.sessions, np.concatenate([np.arange(count) for count in counts])
    group, x = subject % 2, (trial + rng.integers(2, size=sessions)[session]) % 2
    w = 2 + curves(len(x), 1 / design.size, 0.1, smooth=False)
    values = {"Intercept": np.ones_like(w), "group": group[:, None], "x": x[:, None], "w": w}
    values["group:x"] = (group * x)[:, None]

    shapes = {"Intercept": 1.5 * peak - 0.5 * s, "group": 0.5 * np.sin(2 * np.pi * s), "x": design.effect * peak}
    shapes |= {"w": 0.4 * np.cos(3 * s), "group:x": 0.5 * s}
    terms = {"independent slope": ["group", "x", "group:x"], "session slopes": ["x"], "varying": ["x", "w"]}
    coefficients = {term: design.size * shapes[term] for term in ("Intercept", *terms.get(model, ["group", "x"]))}

    effects = {("subject", "Intercept"): curves(design.subjects, 0.25 + 0.75 * peak, 0.12)}
    if model not in ("intercepts", "sessions"):
        shared = 0.0 if model == "independent slope" else -0.4
        own = curves(design.subjects, 0.15 + 0.5 * peak, 0.15)
        slope = shared * effects["subject", "Intercept"] + own
        effects["subject", "w" if model == "varying" else "x"] = slope / 2 if model == "varying" else slope
    if "session" in model:
        effects["session", "Intercept"] = curves(sessions, 0.4, 0.15)
    if model == "session slopes":
        effects["session", "x"] = curves(sessions, 0.2 + 0.2 * peak, 0.2)
    effects["visit", "Intercept"] = curves(len(x), 0.5, 0.3) + curves(len(x), design.remainder, 0.08, smooth=False)

    rows = {"subject": subject, "session": session, "visit": np.arange(len(x))}
    total = sum(values[term] * own[rows[level]] for (level, term), own in effects.items())
    effects["total", "Intercept"] = np.asarray(total)
    eta = total + sum(values[term] * coefficient for term, coefficient in coefficients.items())
    noise_sd = 0.5 * np.exp(0.2 * rng.standard_normal(design.subjects))[subject, None]
    y = single_family(design.family).sample(np.asarray(eta), noise_sd, rng)
    starts = np.where(rng.random(len(x)) < 0.2, rng.random(len(x)), np.inf)[:, None]
    y[(s >= starts) & (s < starts + 0.15)] = np.nan
    labels = {"id": subject + 1, "session": session % design.sessions + 1, "trial": trial + 1, "group": group, "x": x}
    columns = {name: column.repeat(len(s)) for name, column in labels.items()}
    data = pd.DataFrame({**columns, "time": np.tile(s, len(x)), "w": w.ravel(), "y": y.ravel()})
    return Mixed(data, coefficients, effects)
