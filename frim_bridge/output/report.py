"""One self-contained HTML page about a fit."""

import base64
import io
import json
import threading
import warnings
from pathlib import Path

import jinja2
from plotnine import ggplot

from frim_bridge.choices import PlotKind
from frim_bridge.output.plots import OF_THE_WHOLE, plot
from frim_bridge.output.summary import review
from frim_bridge.posterior.diagnostics import diagnostics
from frim_bridge.posterior.record import Record, by_part
from frim_bridge.runtimes.files import atomic_path
from frim_bridge.runtimes.parallel import report_progress

FIGURES: dict[PlotKind, str] = {
    "data": "The observed curves of the first subjects",
    "predictions": "Fitted curves with 95% pointwise bands; gaps in the data are shaded blue",
    "random_effects": "Total random effects of the same visits, with 95% pointwise bands",
    "coefficients": "Coefficient functions with 95% pointwise bands; the points are the bins' own estimates",
    "eigenfunctions": "The first eigenfunctions of each level",
    "variance": "Variance explained",
    "diagnostics": "The sampler's draws of the standard deviations",
}
# matplotlib keeps global state.
_drawing = threading.Lock()


def png(figure: ggplot, dpi: int = 100) -> bytes:
    """A plotnine plot as a PNG image, drawn without a window."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    with _drawing, warnings.catch_warnings():
        if threading.current_thread() is not threading.main_thread():
            # Window backends work in the main thread alone.
            plt.switch_backend("agg")
        # A label in a script that the font lacks shows as boxes in the plot; the page's text has it whole.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.save(buffer, format="png", dpi=dpi, verbose=False, limitsize=False)
    return buffer.getvalue()


def write_report(record: Record, path: Path) -> Path:
    panels = [(record, kind, caption) for kind, caption in FIGURES.items() if not record.parts or kind in OF_THE_WHOLE]
    for part, own in record.parts.items():
        panels += [(own, kind, f"{part.title()}: {caption}") for kind, caption in FIGURES.items() if kind != "data"]
    figures = []
    for done, (own, kind, caption) in enumerate(panels):
        report_progress("Report", done, len(panels))
        figures.append((caption, base64.b64encode(png(plot(own, kind, {}))).decode()))
    (described, faults), table = review(record), by_part(record, lambda own: diagnostics(own, 100))
    if record.parts:
        table["parameter"] = table["part"] + ": " + table["parameter"]
    environment = jinja2.Environment(loader=jinja2.PackageLoader("frim_bridge.output"), autoescape=True)
    page = environment.get_template("report.html").render(
        title=record.formula.text,
        summary=described,
        warnings=[*faults, *record.notes],
        figures=figures,
        variances=table[table["kind"] != "score"].to_dict("records"),
        scores=table[table["kind"] == "score"],
        provenance=json.dumps(record.provenance, indent=2, ensure_ascii=False),
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
    report_progress("Report", len(panels), len(panels))
    return path
