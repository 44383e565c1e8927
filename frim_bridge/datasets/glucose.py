"""Made-up glucose monitors: data to try the package on, which look real and do not come from its model."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from frim_bridge.arrays import BoolArray, FloatArray
from frim_bridge.data.clock import clock_text
from frim_bridge.errors import require_count
from frim_bridge.system.memory import require_memory

MINUTES = np.arange(0, 1440, 15)
#: Each meal's usual minute, and the rise in log glucose at its peak, which comes `TIME_TO_PEAK` minutes later.
MEALS, RISES, TIME_TO_PEAK = np.array([450, 750, 1140]), np.array([0.45, 0.35, 0.45]), 70
#: The share of that rise which the treated keep.
TREATED = 0.55
#: The share of days on which the sensor is off for a while, and the fewest and most readings that are then lost.
GAP_DAYS, GAP_READINGS = 0.3, (6, 24)
BYTES_PER_READING = 200


def simulate_glucose(people: int = 30, days: int = 5, *, seed: int | None = None) -> pd.DataFrame:
    """Make up a trial with continuous glucose monitors, read every 15 minutes.

    Each person has a fasting level and habits of eating. Meals vary in time and size from day to day, glucose drifts
    between them, and the sensor has noise and gaps. The treatment blunts the rise after meals.

    Parameters
    ----------
    people : int, default 30
        Every second one is treated.
    days : int, default 5
        For each person.
    seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    DataFrame
        Columns: id, group ("control" or "treated"), day, time (as in "07:45"), glucose (in mg/dL; NaN in gaps).
    """
    for name, count in (("people", people), ("days", days)):
        require_count(name, count)
    if seed is not None:
        require_count("seed", seed, 0)
    readings = people * days * len(MINUTES)
    require_memory(BYTES_PER_READING * readings, f"Simulating {readings:,} readings", "Ask for fewer.")
    rng, treated = np.random.default_rng(seed), np.arange(people) % 2
    fasting = np.log(115) + rng.normal(0, 0.12, (people, 1, 1)) + rng.normal(0, 0.04, (people, days, 1))
    rises = np.where(treated, TREATED, 1)[:, None, None] * _after_meals(rng, people, days)
    glucose = np.exp(fasting + rises + _drift(rng, people, days)) + rng.normal(0, 3, rises.shape)
    glucose[_sensor_off(rng, people, days)] = np.nan
    person, day, reading = np.indices(glucose.shape).reshape(3, -1)
    clock = np.array([clock_text(minute) for minute in MINUTES.tolist()])
    return pd.DataFrame(
        {
            "id": person + 1,
            "group": np.array(["control", "treated"])[treated[person]],
            "day": day + 1,
            "time": clock[reading],
            "glucose": glucose.round().ravel(),
        }
    )


def _after_meals(rng: np.random.Generator, people: int, days: int) -> FloatArray:
    """(people, days, readings): a quick rise and a slow fall for each meal."""
    habit, daily = (people, 1, 1, len(MEALS)), (people, days, 1, len(MEALS))
    eaten = MEALS + rng.normal(0, 25, habit) + rng.normal(0, 20, daily)
    sizes = RISES * rng.lognormal(0, 0.2, habit) * rng.lognormal(0, 0.25, daily)
    since = np.maximum(MINUTES[:, None] - eaten, 0) / TIME_TO_PEAK
    return np.asarray(np.sum(sizes * (since * np.exp(1 - since)) ** 2, axis=3))


def _drift(rng: np.random.Generator, people: int, days: int) -> FloatArray:
    """An autoregression that runs on through each person's nights."""
    shocks = rng.normal(0, 0.02, (people, (days + 1) * len(MINUTES)))
    return np.asarray(lfilter([1.0], [1.0, -0.9], shocks)).reshape(people, days + 1, -1)[:, 1:]


def _sensor_off(rng: np.random.Generator, people: int, days: int) -> BoolArray:
    shape, reading = (people, days, 1), np.arange(len(MINUTES))
    lengths = rng.integers(*GAP_READINGS, shape, endpoint=True) * (rng.random(shape) < GAP_DAYS)
    starts = rng.integers(0, len(MINUTES) - lengths, endpoint=True)
    return np.asarray((reading >= starts) & (reading < starts + lengths))
