"""The paper's two-part figure of one new visit."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import plotnine as p9

from frim_bridge.choices import Rule
from frim_bridge.curves.anomalies.intervals import find_anomalies
from frim_bridge.curves.anomalies.new_visit import new_visits
from frim_bridge.curves.anomalies.paper_rule import pooled_band, visit_effect
from frim_bridge.curves.updating.new_data import new_model
from frim_bridge.data.columns import Table
from frim_bridge.data.curves import Curves
from frim_bridge.data.labels import match_labels
from frim_bridge.errors import DataError
from frim_bridge.output.plot_parts import BAND, BLUE, RED, as_panels, base, observations, plain
from frim_bridge.record import Record

PARTS = ("data: the new visit (blue) and the others", "visit effect: the new visit, and the others' band")


def plot_anomalies(
    record: Record,
    new_data: Table | Curves,
    subject: Hashable = None,
    visit: Hashable = None,
    alpha: float = 0.05,
    min_length: float = 0,
    rule: Rule = "calibrated",
) -> p9.ggplot:
    """The visit of `new_data` with the longest flagged interval, among those of `subject` and `visit` if given."""
    new = new_model(record, new_data)
    keys, chosen = new.curves.keys(), np.ones(new.curves.n_visits, dtype=bool)
    for role, label in (("subject", subject), ("visit", visit)):
        if label is not None:
            chosen &= match_labels(pd.Index([label]), pd.Index(keys[role])) >= 0
    if not chosen.any():
        raise DataError(f"The new data have no visit with subject={subject!r} and visit={visit!r}.")
    new = new.take(chosen)
    flags = find_anomalies(record, new, alpha, min_length, rule, 1)
    row = int(flags["row"].iloc[np.argmax(flags["end"] - flags["start"])]) if len(flags) else 0
    new = new.take(np.array([row]))
    day, grid = next(new_visits(record, new)), record.grid
    half_step = float(np.median(np.diff(grid))) / 2
    boxes = flags[flags["row"] == row].assign(
        start=lambda t: t["start"] - half_step, end=lambda t: t["end"] + half_step
    )

    def part(table: pd.DataFrame, number: int) -> pd.DataFrame:
        return table.assign(part=as_panels([PARTS[number]] * len(table), PARTS))

    plot = p9.ggplot(mapping=p9.aes("s"))
    if len(day.others):
        band = pd.DataFrame(
            dict(zip(("s", "lower", "upper"), (grid, *pooled_band(record, day, alpha, grid)), strict=True))
        )
        others = part(observations(record.model.curves.take(day.others)), 0)
        plot += p9.geom_line(
            p9.aes(y="y", group="row"), others, size=0.25, alpha=min(0.45, 2 / np.sqrt(len(day.others))), na_rm=True
        )
        plot += p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), part(band, 1), fill=BAND, alpha=0.8)
    if len(boxes):
        mapping = p9.aes(xmin="start", xmax="end", ymin=-np.inf, ymax=np.inf)
        plot += p9.geom_rect(mapping, boxes, color=RED, fill=RED, alpha=0.1, inherit_aes=False)
    effect = pd.DataFrame({"s": grid, "y": visit_effect(record, new, day, grid)})
    lines = pd.concat([part(observations(new.curves), 0), part(effect, 1)], ignore_index=True)
    return (
        plot
        + p9.geom_line(p9.aes(y="y"), lines, color=BLUE, size=0.7, na_rm=True)
        + p9.facet_wrap("part", ncol=1, scales="free_y")
        + base(record, new.curves.names.response, (8, 5.5))
        + p9.ggtitle(plain(f"{new.curves.describe(0)}: flagged by the {rule} rule in red"))
    )
