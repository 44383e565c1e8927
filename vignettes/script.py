"""Lets a vignette run as a script: it takes an argument, prints whole tables, and saves its plots.

Each vignette calls `start` in a cell that its page leaves out. The other cells need nothing from here.
"""

import os
import sys
from pathlib import Path

import pandas as pd
import plotnine as p9

CHECKOUT = Path(__file__).resolve().parents[1]
FIGURES = Path("figures")
saved: list[Path] = []


def start(name: str, folder: Path | None = None) -> Path | None:
    """From now on a plot is shown by saving it as figures/`name`-N.png, except in a notebook.

    Returns the folder of the data: the script's argument, or else the variable FRIM_`NAME`, or else `folder`.
    """

    def save(plot: p9.ggplot) -> None:
        FIGURES.mkdir(parents=True, exist_ok=True)
        saved.append(FIGURES / f"{name}-{len(saved) + 1}.png")
        plot.save(saved[-1], dpi=80, verbose=False)

    pd.set_option("display.max_rows", None, "display.max_columns", None, "display.width", 200)
    pd.set_option("display.float_format", "{:.4g}".format)
    given = os.environ.get(f"FRIM_{name.upper()}")
    if "ipykernel" not in sys.modules:
        p9.ggplot.show = save
        given = sys.argv[1] if len(sys.argv) > 1 else given
    if given == "download":
        return None
    return Path(given) if given else folder
