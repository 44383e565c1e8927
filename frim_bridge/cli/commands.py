"""The `frim` command. Commands import what they need when they run, which keeps `frim --help` quick."""

import io
import os
import sys
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer
from typer import Argument, Option

import frim_bridge as fb
from frim_bridge.choices import Band, Method, MissingCovariates, Residuals, Rule, Scale, Variance
from frim_bridge.cli import options as o
from frim_bridge.cli import questions, screening
from frim_bridge.cli.console import (
    abrupt_after_interrupt,
    interrupt_on_termination,
    running,
    say,
    system_errors,
)
from frim_bridge.system.collector import spare_full_collections

if TYPE_CHECKING:
    import pandas as pd

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _version(asked: bool) -> None:
    if asked:
        print(f"frim-bridge {fb.__version__}")
        raise typer.Exit


@app.callback()
def _frim(
    version: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Credible intervals for each subject's and each visit's curve in multilevel functional data."""


@app.command()
def fit(
    file: o.File,
    formula: o.Formula,
    out: Annotated[Path, Option(help="The folder for fit.nc, two CSV files and report.html.")] = Path("out"),
    subject: o.Subject = "id",
    visit: o.Visit = None,
    domain: o.Domain = None,
    timestamp: o.Timestamp = None,
    table: o.Table = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    year_first: o.YearFirst = None,
    timezone: o.Timezone = None,
    day_start: o.DayStart = None,
    limits: o.Limits = None,
    where: o.Where = None,
    grid: o.Grid = None,
    drop: o.Drop = None,
    nonwear: o.Nonwear = None,
    least_wear: o.LeastWear = None,
    least_days: o.LeastDays = None,
    epoch: o.Epoch = None,
    epoch_sum: o.EpochSum = False,
    epoch_least: o.EpochLeast = None,
    family: o.Family = "gaussian",
    censored: o.Censored = None,
    bin_width: o.BinWidth = None,
    centers: o.Centers = None,
    period: o.Period = None,
    components: o.Components = "0.99",
    method: o.Method = "calibrated",
    residuals: o.Residuals = "auto",
    variance: o.Variance = None,
    missing_covariates: o.MissingCovariates = "error",
    survey: o.SurveyFile = None,
    weight: o.Weight = None,
    stratum: o.Stratum = None,
    psu: o.Psu = None,
    lonely: o.Lonely = None,
    replicates: o.Replicates = None,
    replication: o.Replication = None,
    rho: o.Rho = None,
    replicate_scale: o.ReplicateScale = None,
    adjust_within: o.AdjustWithin = None,
    responded: o.Responded = None,
    prior: o.Prior = "half-cauchy",
    engine: o.Engine = "auto",
    draws: o.Draws = 2000,
    warmup: o.Warmup = None,
    chains: o.Chains = 4,
    seed: o.Seed = None,
    jobs: o.Jobs = -1,
    overwrite: o.Overwrite = False,
) -> None:
    """Fit a file, and write the fit, its bands and a report."""
    given = dict(locals())
    with running():
        from frim_bridge.cli import jobs as work

        work.require_free([out / name for name in work.RESULTS], overwrite)
        options, (curves, screen) = work.model_options(given), work.prepared(work.read_data(given), given)
        work.require_free([out / work.SCREEN] * (screen is not None), overwrite)
        result = fb.frim(
            formula,
            curves,
            censored=work.censored(censored),
            survey=work.survey_of(given, curves),
            missing_covariates=cast(MissingCovariates, missing_covariates),
            method=cast(Method, method),
            residuals=cast(Residuals, residuals),
            variance=cast(Variance | None, variance),
            engine=work.engines(engine),
            seed=seed,
            **options,
        )
        _finish(result, out, overwrite, screen)


def _finish(result: "fb.Fit", out: Path, overwrite: bool, screen: "pd.DataFrame | None" = None) -> None:
    from frim_bridge.cli import jobs as work
    from frim_bridge.output.summary import summarize

    names = work.write_results(result, out, overwrite, screen)
    print(summarize(result._record, with_warning=False, with_notes=False))
    say(f"Wrote {', '.join(names)} to {out}")


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("frim-demo"),
    engine: o.Engine = "native",
    overwrite: o.Overwrite = False,
) -> None:
    """Simulate curves with gaps, fit them, and write the report."""
    with running():
        from frim_bridge.cli import jobs as work

        work.require_free([out / name for name in work.RESULTS], overwrite)
        simulation = fb.simulate(80, 5, 100, case=2, covariates=True, missing=0.25, seed=1)
        result = fb.frim(simulation.formula, simulation.data, engine=work.engines(engine), seed=1)
        _finish(result, out, overwrite)
        bands = result.random_effects().merge(simulation.truth())
        covered = bands["truth"].between(bands["lower"], bands["upper"]).mean()
        print(f"The 95% bands hold {covered:.1%} of the true random effects.")


@app.command()
def predict(
    stored: o.Stored,
    file: Annotated[Path | None, Argument(help="New visits or subjects. By default, the fit's own.")] = None,
    out: o.OutTable = None,
    scale: Annotated[str, Option(help="link, response or observation.")] = "link",
    prob: Annotated[float, Option(help="The bands' probability.")] = 0.95,
    band: Annotated[str, Option(help="pointwise or simultaneous.")] = "pointwise",
    save: Annotated[Path | None, Option(help="Also store the fit with the new data added.")] = None,
    timestamp: o.Timestamp = None,
    table: o.Table = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    year_first: o.YearFirst = None,
    timezone: o.Timezone = None,
    day_start: o.DayStart = None,
    limits: o.Limits = None,
    where: o.Where = None,
    grid: o.Grid = None,
    jobs: o.Jobs = -1,
    overwrite: o.Overwrite = False,
) -> None:
    """Fitted curves with bands for new visits, and forecasts of what they have not yet observed."""
    given = dict(locals())
    with running():
        from frim_bridge.cli import jobs as work

        path = work.table_path(out, "predictions.csv", overwrite)
        work.require_free([save] if save else [], overwrite)
        result, asked = work.open_fit(stored, jobs), (cast(Scale, scale), prob, cast(Band, band))
        if file is not None:
            new = work.read_new_data(result, file, given)
            result = result.update(new)
            work.emit(work.only_visits(result.predict(*asked, new.subject_labels), new), path)
        elif path is not None:
            result.write_predictions(path, *asked)
        else:
            work.emit(result.predict(*asked), None)
        if save:
            result.save(save)


@app.command()
def effects(
    stored: o.Stored,
    out: o.OutTable = None,
    level: Annotated[str, Option(help="total, subject, visit, a level between such as session, or fixed.")] = "total",
    term: Annotated[str | None, Option(help="A slope's name. By default the intercept, or all fixed effects.")] = None,
    prob: Annotated[float, Option(help="The bands' probability.")] = 0.95,
    band: Annotated[str, Option(help="pointwise or simultaneous.")] = "pointwise",
    jobs: o.Jobs = -1,
    overwrite: o.Overwrite = False,
) -> None:
    """Bands for the curves of one level, for its slopes, or for the coefficients."""
    with running():
        from frim_bridge.cli import jobs as work

        path, result = work.table_path(out, "effects.csv", overwrite), work.open_fit(stored, jobs)
        work.emit_effects(result, level, term, prob, cast(Band, band), path)


@app.command()
def impute(
    stored: o.Stored,
    file: Annotated[Path | None, Argument(help="New visits or subjects. By default, the fit's own.")] = None,
    out: o.OutTable = None,
    imputations: Annotated[int, Option(help="How many filled copies of the data.")] = 5,
    seed: o.OtherSeed = None,
    timestamp: o.Timestamp = None,
    table: o.Table = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    year_first: o.YearFirst = None,
    timezone: o.Timezone = None,
    day_start: o.DayStart = None,
    limits: o.Limits = None,
    where: o.Where = None,
    grid: o.Grid = None,
    jobs: o.Jobs = -1,
    overwrite: o.Overwrite = False,
) -> None:
    """The long data several times over, with their gaps filled by joint draws, for multiple imputation."""
    given = dict(locals())
    with running():
        from frim_bridge.cli import jobs as work

        path, result, new = work.table_path(out, "imputations.csv", overwrite), work.open_fit(stored, jobs), None
        if file is not None:
            new = work.read_new_data(result, file, given)
            result = result.update(new)
        work.emit_pieces(work.imputed_pieces(result, imputations, seed, new), path)


@app.command()
def anomalies(
    stored: o.Stored,
    file: Annotated[Path, Argument(help="New visits, with the columns that the fit was given.")],
    out: o.OutTable = None,
    alpha: Annotated[float, Option(help="The share of ordinary visits to flag.")] = 0.05,
    min_length: Annotated[float, Option(help="Leave out shorter intervals, in the domain's units.")] = 0,
    rule: Annotated[str, Option(help="calibrated or paper.")] = "calibrated",
    timestamp: o.Timestamp = None,
    table: o.Table = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    year_first: o.YearFirst = None,
    timezone: o.Timezone = None,
    day_start: o.DayStart = None,
    limits: o.Limits = None,
    where: o.Where = None,
    grid: o.Grid = None,
    jobs: o.Jobs = -1,
    overwrite: o.Overwrite = False,
) -> None:
    """The intervals in which new visits depart from their subjects' other visits."""
    given = dict(locals())
    with running():
        from frim_bridge.cli import jobs as work

        path, result = work.table_path(out, "anomalies.csv", overwrite), work.open_fit(stored, jobs)
        new = work.read_new_data(result, file, given)
        flags = result.anomalies(new, alpha, min_length, cast(Rule, rule))
        work.emit(flags, path)
        say(f"{len(flags[['subject', 'visit']].drop_duplicates())} of {new.n_visits} visits were flagged.")


app.registered_commands += questions.app.registered_commands
app.registered_commands += screening.app.registered_commands


@app.command()
def parity(
    file: o.File,
    formula: o.Formula,
    engine: o.Engine = "auto",
    against: Annotated[str, Option(help="The engines to compare --engine with.")] = "native",
    record: Annotated[Path | None, Option(help="Save the answers of --engine as a baseline.")] = None,
    baseline: Annotated[Path | None, Option(help="Compare --engine with this baseline instead.")] = None,
    refund: Annotated[
        list[str] | None,
        Option(
            metavar="FUNCTION", help="Compare refund's function instead: all, fpca_sc, 'pfr: z ~ lf(y)'; repeatable."
        ),
    ] = None,
    subject: o.Subject = "id",
    visit: o.Visit = None,
    domain: o.Domain = None,
    timestamp: o.Timestamp = None,
    table: o.Table = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    day_first: o.DayFirst = None,
    year_first: o.YearFirst = None,
    timezone: o.Timezone = None,
    day_start: o.DayStart = None,
    limits: o.Limits = None,
    where: o.Where = None,
    grid: o.Grid = None,
    family: o.Family = "gaussian",
    bin_width: o.BinWidth = None,
    centers: o.Centers = None,
    period: o.Period = None,
    components: o.Components = "0.99",
    prior: o.Prior = "half-cauchy",
    draws: o.Draws = 2000,
    warmup: o.Warmup = None,
    chains: o.Chains = 4,
    seed: Annotated[int, Option(help="Makes the result repeatable.")] = 1,
    jobs: o.Jobs = -1,
    overwrite: o.Overwrite = False,
) -> None:
    """Compare two sets of engines on a file, stage by stage, or refund with its twins. Exits with 1 on a miss."""
    given = dict(locals())
    with running():
        from frim_bridge.cli import parity as work

        found = work.of_refund(given) if refund else work.of_stages(given)
    print(found.to_string(index=False, float_format="{:.3g}".format))
    if not found["passed"].all():
        say(f"Missed: {', '.join(found['quantity'][~found['passed']])}.")
        raise typer.Exit(1)


@app.command()
def study(
    out: Annotated[Path, Option(help="The folder for the journal and coverage.csv. Run again to resume.")],
    grid: Annotated[str, Option(help="quick, paper, own, fixed-scores, or a JSON file of designs.")] = "quick",
    replicates: Annotated[int, Option(help="For each design.")] = 20,
    family: Annotated[str | None, Option(help="Only the designs of this family.")] = None,
    subjects: Annotated[list[int] | None, Option(help="Only those with this many subjects; may be repeated.")] = None,
    fits: Annotated[
        str, Option(help="Of paper, calibrated, and either with -default.")
    ] = "paper,calibrated,calibrated-default",
    scored: Annotated[int, Option(help="How many subjects' bands are scored in each replicate.")] = 200,
    draws: o.Draws = 400,
    seed: Annotated[int, Option(help="Makes the result repeatable.")] = 1,
    jobs: o.Jobs = -1,
) -> None:
    """Measure the bands' coverage in simulations, in parallel and resumably."""
    with running():
        from frim_bridge.cli import jobs as work
        from frim_bridge.validation.replicate import FitName
        from frim_bridge.validation.study import study_sampling

        cells, journal = work.study_cells(grid, family, subjects), out / "journal.jsonl"
        work.require_free([journal], overwrite=True)
        found = fb.coverage_study(
            cells,
            replicates,
            fits=cast(list[FitName], fits.split(",")),
            sampling=study_sampling(draws),
            scored=scored,
            journal=journal,
            seed=seed,
            n_jobs=jobs,
        )
        work.emit(found, out / "coverage.csv")
    design = [name for name in found.columns[: found.columns.get_loc("method")] if found[name].nunique() > 1]
    shown = [*design, "method", "components", "interval", "band", "coverage", "mc_error"]
    print(found[shown].to_string(index=False, float_format="{:.3f}".format))


@app.command()
def doctor() -> None:
    """Try each engine on a tiny problem, and say how to mend those that fail."""
    from frim_bridge.validation.doctor import examine

    say("The first run compiles the native kernels and a Stan program, which takes a minute or two.")
    findings = []
    for finding in examine():
        findings.append(finding)
        print(f"{finding.engine:<8} {'works  ' if finding.works else 'missing'}  {finding.detail}", flush=True)
    if not findings[0].works:
        raise typer.Exit(1)


@app.command()
def setup(
    only: Annotated[list[str] | None, Option(help="lme4, refund or cmdstan; may be repeated. By default all.")] = None,
    cran: Annotated[str | None, Option(help="Install from this CRAN mirror, and not with conda.")] = None,
    no_conda: Annotated[bool, Option("--no-conda", help="Install from CRAN and from Stan's releases.")] = False,
) -> None:
    """Install lme4, refund and CmdStan: with micromamba, mamba or conda, or else from their sources."""
    failed = False
    with running():
        from frim_bridge.engines import install
        from frim_bridge.errors import require_choice

        for tool in only or ():
            require_choice("--only", tool, install.ENGINES)
        for tool, fault in install.set_up(only or install.ENGINES, not (no_conda or cran), cran, say):
            say(f"Error: {fault}") if fault else print(f"{tool} is ready.")
            failed |= bool(fault)
    raise typer.Exit(int(failed))


def join_components(arguments: list[str]) -> list[str]:
    """`--components` takes several counts or one share, and typer's options take a fixed number of words."""
    if "--components" not in arguments:
        return arguments
    start = arguments.index("--components") + 1
    counts = list(takewhile(lambda word: word.lstrip("-").isdigit(), arguments[start:]))
    return [*arguments[:start], " ".join(counts), *arguments[start + len(counts) :]] if counts else arguments


def main() -> None:
    os.environ.setdefault("MPLBACKEND", "agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    interrupt_on_termination()
    spare_full_collections()
    with abrupt_after_interrupt(), system_errors():
        app(join_components(sys.argv[1:]), prog_name="frim")
