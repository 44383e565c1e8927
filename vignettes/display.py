"""Lets a vignette run as a script, as a notebook, and under render.py."""

import os
import sys
from pathlib import Path

import pandas as pd
import plotnine as p9

#: The tests run every vignette at a small size.
SMALL = os.environ.get("FRIM_VIGNETTE_SIZE") == "small"
FIGURES = Path("figures")
saved: list[Path] = []


def argument(variable: str, default: str | None = None) -> str | None:
    """The script's first argument; in a notebook, the environment `variable`."""
    given = sys.argv[1] if len(sys.argv) > 1 and "ipykernel" not in sys.modules else None
    return given or os.environ.get(variable, default)


def show(thing: object, name: str = "") -> None:
    """Print a table. Display a plot in a notebook, and otherwise save it as figures/`name`.png."""
    if isinstance(thing, pd.DataFrame):
        print(thing.to_string(index=thing.index.names != [None], float_format="{:.3g}".format, na_rep=""))
    elif isinstance(thing, p9.ggplot) and "ipykernel" in sys.modules:
        thing.show()
    elif isinstance(thing, p9.ggplot):
        FIGURES.mkdir(parents=True, exist_ok=True)
        saved.append(FIGURES / f"{name}.png")
        thing.save(saved[-1], dpi=80, verbose=False)
