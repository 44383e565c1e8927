"""The coverage of hidden values along the domain, against the intervals' nominal probability."""

import pandas as pd
import plotnine as p9

from frim_bridge.output.plot_parts import BLUE, RED, as_panels, clock_scale, plain

CAPTION = "Dashed: the nominal probability. Bars: 95% Monte Carlo limits, with each visit as one cluster."


def plot_calibration(by_location: pd.DataFrame, domain: str, day_length: float | None) -> p9.ggplot:
    """A panel for each `prob` of `by_location`. With a `day_length`, the axis reads as clock time."""
    names = [f"{100 * prob:g}% intervals" for prob in by_location["prob"]]
    table = by_location.assign(panel=as_panels(names, names))
    plot = (
        p9.ggplot(table, p9.aes("s", "coverage"))
        + p9.geom_hline(p9.aes(yintercept="prob"), table.drop_duplicates("prob"), color=RED, linetype="dashed")
        + p9.geom_linerange(p9.aes(ymin="lower", ymax="upper"), color=BLUE, size=0.7, alpha=0.6)
        + p9.geom_point(color=BLUE, size=2)
        + p9.facet_wrap("panel", ncol=1, scales="free_y")
        + p9.labs(x="time of day" if day_length else plain(domain), y="share of hidden values covered", caption=CAPTION)
        + p9.theme_bw()
        + p9.theme(figure_size=(7.5, 1 + 2.2 * table["prob"].nunique()))
    )
    if day_length is None:
        return plot
    return plot + clock_scale(p9.scale_x_continuous, table["s"].max() - table["s"].min(), day_length)
