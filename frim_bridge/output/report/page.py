"""The page: who was included, the mean curves, the contrasts and the tests, the methods, and then the diagnostics."""

import base64
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jinja2
import pandas as pd
from plotnine import ggplot

from frim_bridge.choices import PlotKind
from frim_bridge.output.pictures import picture
from frim_bridge.output.plots import plot
from frim_bridge.output.question_plots import plot_variance_shares
from frim_bridge.output.report import checks, cohort, methods, results
from frim_bridge.output.report.labels import in_words
from frim_bridge.output.summary import review
from frim_bridge.output.surface_plot import smoothed_covariates
from frim_bridge.questions.shares import variance_shares
from frim_bridge.record import Record, by_part
from frim_bridge.system.collector import without_full_collections
from frim_bridge.system.files import atomic_path
from frim_bridge.system.parallel import one_blas_thread
from frim_bridge.system.progress import report_progress


class Figure(NamedTuple):
    section: str
    caption: str
    make: Callable[[], ggplot] | ggplot | None


def _figures(record: Record, compared: list[results.Compared], contrasts: pd.DataFrame) -> Iterator[Figure]:
    def of_parts(section: str, caption: str, kind: PlotKind, **options: object) -> Iterator[Figure]:
        for own in record.parts.values() or [record]:
            prefix = f"{own.part.title()}: " if record.parts and own.part else ""
            yield Figure(section, prefix + caption, partial(plot, own, kind, options))

    def shares() -> ggplot:
        with one_blas_thread():
            table = by_part(record, lambda own: variance_shares(own, 0.95, own.points(None), with_noise=False))
        return plot_variance_shares(record, table, {"prob": 0.95})

    yield from (Figure("means", *own) for own in results.mean_plots(record, compared))
    if len(contrasts):
        yield Figure("contrasts", "Each contrast along the domain.", results.contrast_plot(record, contrasts))
    for name in smoothed_covariates(record):
        yield from of_parts("means", f"The mean curve by {name}.", "surface", covariate=name)
    yield Figure("variance", "Each level's share of the variance along the domain.", shares)
    yield Figure("curves", "The observed curves.", partial(plot, record, "data", {}))
    caption = "Some visits' data and fitted curves, with 95% pointwise bands. Gaps are shaded blue."
    yield Figure("curves", caption, partial(plot, record, "predictions", {}))
    for level in record.model.design.random_terms.levels:
        if level.shared or level.name == "subject":
            whose = f"the curves of some groups of {level.name}" if level.shared else "some subjects' own curves"
            caption = f"How {whose} depart from the population's, with 95% pointwise bands."
            yield from of_parts("curves", caption, "random_effects", level=level.name)
    caption = "The main ways in which each level's curves vary, with each one's share of that level's components."
    yield from of_parts("curves", caption, "eigenfunctions")
    caption = "The chains of each level's first SD, and of any noise. They should overlap."
    yield from of_parts("checks", caption, "diagnostics", components=1)


@without_full_collections()
def write_report(record: Record, path: Path) -> Path:
    words, figures = in_words(record), []
    with one_blas_thread():
        contrasts, left_out = results.contrasts(record, compared := results.covariates(record))
        planned, (described, faults) = list(_figures(record, compared, contrasts)), review(record)
        tables = {name: by_part(record, table) for name, table in checks.TABLES.items()}
    for done, (section, caption, make) in enumerate(planned):
        report_progress("Report", done, len(planned))
        figure = make if make is None or isinstance(make, ggplot) else make()
        figures.append((section, caption, figure and base64.b64encode(picture(figure)).decode()))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("frim_bridge.output"),
        autoescape=True,
        finalize=lambda text: words(text) if type(text) is str else text,
    )
    page = environment.get_template("report.html").render(
        title=record.formula.text,
        included=cohort.included(record),
        cohort=cohort.cohort(record),
        contrasts=results.contrast_table(record, contrasts),
        left_out=left_out,
        scale=checks.scale_sentence(record),
        methods=methods.paragraph(record),
        details=described,
        warnings=[*faults, *record.notes],
        figures=figures,
        provenance=json.dumps(record.provenance, indent=2, ensure_ascii=False),
        **tables,
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8")
    report_progress("Report", len(planned), len(planned))
    return path
