"""`frim()`: the stages in order."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from frim_bridge.choices import EngineChoice, Method, MissingCovariates, Residuals, Variance
from frim_bridge.curves.gap_check import check_gaps
from frim_bridge.data.columns import Table
from frim_bridge.data.curves import Curves
from frim_bridge.data.survey import Survey
from frim_bridge.data.visits import VisitColumns
from frim_bridge.engines.selection import Engines
from frim_bridge.errors import warn
from frim_bridge.fit import Fit
from frim_bridge.model.covariates import Covariates
from frim_bridge.model.families import PARTS, FamilyName, Hurdle
from frim_bridge.model.limits import Censored
from frim_bridge.model.population import Model
from frim_bridge.model.terms import SUBJECT
from frim_bridge.plan import Plan, make_plans
from frim_bridge.record import BinEstimates, MfpcaSummary, Record, TwoParts, new_streams, part_seed
from frim_bridge.stages.calibrate.stage import Calibration, calibrate
from frim_bridge.stages.coefficient_notes import coefficient_notes
from frim_bridge.stages.coefficients import robust_coefficients
from frim_bridge.stages.correlation import estimate_correlation
from frim_bridge.stages.decompose.result import Decomposition
from frim_bridge.stages.decompose.stage import INCOMPLETE, ComponentsLike, decompose
from frim_bridge.stages.family_shape import settle_shape
from frim_bridge.stages.far_subject import far_subject_notes
from frim_bridge.stages.local.bins import Bins
from frim_bridge.stages.local.missing_slopes import slope_notes
from frim_bridge.stages.local.result import LocalFits
from frim_bridge.stages.local.stage import fit_local
from frim_bridge.stages.scores.problem import Posterior, Sampling, ScoreProblem
from frim_bridge.stages.scores.stage import (
    outcome_unit,
    paper_population,
    paper_spread,
    sample_about_estimates,
    sample_scores,
)
from frim_bridge.system.numerics import require_finite
from frim_bridge.system.parallel import (
    one_blas_thread,
    parallel_map,
    unless_small,
    uses_threads,
    with_threads,
    worker_count,
)
from frim_bridge.system.progress import shows_progress, with_present_listener

#: With more points a hurdle's parts take turns, since each keeps the cores busy and needs much memory.
MOST_POINTS_TOGETHER = 1_000_000
NATIVE = Engines("native", "native", "native")


@shows_progress
def frim(
    formula: str,
    data: Table | Curves,
    *,
    subject: str | None = None,
    visit: VisitColumns | None = None,
    domain: str | None = None,
    family: FamilyName = "gaussian",
    censored: Censored | None = None,
    bins: Bins | None = None,
    components: ComponentsLike = 0.99,
    method: Method = "calibrated",
    residuals: Residuals = "auto",
    variance: Variance | None = None,
    survey: Survey | None = None,
    missing_covariates: MissingCovariates = "error",
    engine: EngineChoice | Engines = "auto",
    sampling: Sampling | None = None,
    seed: int | None = None,
    n_jobs: int = -1,
) -> Fit:
    """Fit g(E y) = offset + X beta(s) + a_subject(s) + b_visit(s), with credible intervals for every curve.

    Parameters
    ----------
    formula : str
        The response and the fixed effects, as in ``"log1p(counts) ~ age + sex"``. A covariate may vary along the curve,
        and ``s(age)`` is a penalised smooth of one.
        Subjects and their visits have random curves without being named, if the data have several of each. Slopes and
        other levels are added in lme4's notation: ``(x | id)``, ``(x || id)``, ``(1 | id/session)``, ``(1 | clinic)``,
        ``(1 | word)``. As in R, there may be an
        ``offset(log(minutes))``, and binomial counts are ``cbind(k, n - k) ~ ...``.
    data : DataFrame or Curves
        A long pandas or polars frame, with a row for each observation, or `Curves`.
    subject, domain : str, optional
        The frame's columns; by default "id" and "time". One subject's series needs no column for the subject.
    visit : str or sequence of str, optional
        The column that tells a subject's curves apart, by default "visit"; or several, as in ["session", "trial"].
        With one curve a subject none is needed.
    family : str, default "gaussian"
        The outcome's distribution: "gaussian", or "student" if it has spikes; "binomial", with the logit link; or
        "poisson", "negbinomial" or "gamma", with the log link. "hurdle_negbinomial", "hurdle_gamma" and
        "hurdle_lognormal" have one model for whether the outcome is above 0 and another for how much it then is. If the
        data contradict the family, a warning says so before the long work.
    censored : (float or None, float or None), optional
        A sensor's lowest and highest values, in the units of the response's column. A value there means "at most" or
        "at least". By default the `limits` of the `Curves`, if a reader knew them; (None, None) for none.
    bins : Bins, optional
        The bins of the local GLMMs; by default 5% of the domain wide.
    components : sequence of int, int or float, default 0.99
        How many each random term has, as in (10, 10); one count for all; or the share of variance to keep. If there
        are more than two terms, the first of a pair is for all but the visit's.
    method : {"calibrated", "paper"}, default "calibrated"
        "calibrated" carries the population's uncertainty into the intervals; "paper" is as published, and so
        has neither slopes nor further levels.
    residuals : {"auto", "independent"}, default "auto"
        With "auto" the calibrated method gives each visit's curve a correlated remainder beyond its components, and
        lets its size and the noise's vary, by priors that shrink what is not needed. "independent" is white noise of
        one variance, which the paper's method always has.
    variance : {"robust", "model"}, optional
        Where coefficients, means, contrasts and tests get their errors. "robust", the calibrated method's default,
        regresses at each point and takes the error from how the independent units differ: subjects, or the clinics
        around them; subjects and items both; or stretches of one series. "model", the paper's method's default,
        trusts the fitted covariances.
    survey : Survey, optional
        How the subjects were sampled. Statements about the population are then weighted, and their errors follow the
        design. Covariates that `data` lacks are taken from the survey's table.
    missing_covariates : {"error", "drop"}, default "error"
        With "drop", the visits that lack a covariate are left out and counted, and so is a subject who lacks one.
    engine : {"auto", "reference", "native"} or Engines, default "auto"
        "auto" takes each stage's first engine that works here. One that is named is never swapped for another.
    sampling : Sampling, optional
        The draws, the chains and the prior.
    seed : int, optional
        Makes the result repeatable. By default a fresh one, which `Fit.provenance` records.
    n_jobs : int, default -1
        The number of workers; -1 for all cores. The result does not depend on it.

    Returns
    -------
    Fit
        The fitted model. What needed special treatment is in a `FrimWarning`, and in `Fit.notes`.

    Raises
    ------
    DataError
        If the data or an option cannot be used.
    EngineError
        If an engine that was named is missing, or if one fails.

    Examples
    --------
    >>> simulation = fb.simulate(30, 4, 50, covariates=True, seed=1)
    >>> fit = fb.frim("y ~ x + z", simulation.data, components=(4, 4), engine="native", seed=1)
    >>> list(fit.random_effects("subject").columns)
    ['subject', 's', 'mean', 'sd', 'lower', 'upper']
    """
    plans = make_plans(
        formula,
        data,
        subject=subject,
        visit=visit,
        domain=domain,
        family=family,
        censored=censored,
        bins=bins,
        components=components,
        method=method,
        residuals=residuals,
        variance=variance,
        survey=survey,
        missing_covariates=missing_covariates,
        engine=engine,
        sampling=sampling,
        seed=seed,
        n_jobs=n_jobs,
    )
    if objections := [objection for plan in plans for objection in plan.objections]:
        warn("\n".join(objections))
    for plan in plans:
        plan.warn_if_slow(engine)
    record = run_stages(plans[0]) if len(plans) == 1 else run_both_parts(plans)
    if notes := [note for note in record.notes if not note.endswith(tuple(objections))]:
        warn("\n".join(notes))
    return Fit(record, n_jobs)


def run_stages(plan: Plan, local: LocalFits | None = None) -> Record:
    """Curves -> local GLMMs -> smooth, adjust, MFPCA -> [calibrate] -> scores.

    Fits that differ only in their components or their method can share their `local` GLMMs.
    """
    local = local or fit_bins(plan)
    decomposition = decompose_bins(plan, local)
    problem, calibration = score_problem(plan, decomposition), None
    with one_blas_thread(), with_threads(plan.n_jobs):
        if plan.method == "calibrated":
            calibration = calibrate(problem, plan.components, plan.residuals == "auto", plan.bins, plan.n_jobs)
            problem = replace(problem, model=calibration.model)
            posterior = sample_about_estimates(problem, calibration.draws, plan.engines.scores, plan.n_jobs)
        else:
            problem = replace(problem, model=settle_shape(problem.model))
            posterior = sample_scores(problem, plan.engines.scores, plan.n_jobs)
    population = problem.model.population
    require_finite(population.coefficients, population.functions, np.exp(posterior.scales.flat()))
    with one_blas_thread():
        model, notes = check_gaps(problem.model, posterior.scales.pooled())
    record = make_record(plan, local, decomposition, calibration, model, posterior)
    return replace(record, notes=record.notes + notes)


def run_both_parts(plans: list[Plan]) -> Record:
    """Fit a hurdle model's presence and its amount apart, and then correlate their scores."""
    plan, (presence, amount) = plans[0], _run_each(plans)
    assert isinstance(plan.outcome, Hurdle)
    with one_blas_thread(), with_threads(plan.n_jobs):
        correlation = estimate_correlation(
            [presence.model, amount.model], [presence.scales.mean(), amount.scales.mean()]
        )
    return TwoParts(plan.outcome, plan.data.values, (presence, amount), correlation).record()


def _run_each(plans: list[Plan]) -> list[Record]:
    """Much of a small fit is serial, so there the parts go together. The first one tells the progress."""
    plan, points = plans[0], plans[0].curves.values.size
    n_jobs = unless_small(plan.n_jobs, points) if uses_threads() and points <= MOST_POINTS_TOGETHER else 1
    if worker_count(n_jobs) == 1 or any(own.engines != NATIVE for own in plans):
        return list(map(run_stages, plans))
    tasks = [partial(with_present_listener(run_stages), plan), partial(run_stages, plans[1])]
    return parallel_map(operator.call, tasks, n_jobs)


def fit_bins(plan: Plan) -> LocalFits:
    """Step 1, which depends on neither the components nor the method."""
    return fit_local(plan.pilot_curves, plan.design, plan.family, plan.bins, plan.engines.local, plan.n_jobs)


def decompose_bins(plan: Plan, local: LocalFits) -> Decomposition:
    """Step 2."""
    with one_blas_thread():
        return decompose(local, plan.curves, plan.design, plan.components, plan.engines.decomposition)


def score_problem(plan: Plan, decomposition: Decomposition) -> ScoreProblem:
    """The input of step 3 under the paper's method, and of the calibration."""
    model = Model(plan.curves, plan.design, plan.family, paper_population(decomposition, plan.design))
    plan.require_memory(model.population.whole.components)
    unit = outcome_unit(plan.pilot_curves, plan.family, plan.design.known.offset)
    return ScoreProblem(model, unit, plan.sampling, part_seed(int(plan.seed), plan.part))


def make_record(
    plan: Plan,
    local: LocalFits,
    decomposition: Decomposition,
    calibration: Calibration | None,
    model: Model,
    posterior: Posterior,
) -> Record:
    """What a fit keeps of its stages."""
    covariates = Covariates.of(plan.formula, plan.curves)
    notes = (*plan.objections, *plan.notes, *local.notes)
    # A hurdle's amount is missing at every zero, so that its visits are never expected to be complete.
    notes += tuple(note for note in decomposition.notes if plan.part != PARTS[1] or INCOMPLETE not in note)
    notes += tuple(slope_notes(local, plan.curves, plan.design, plan.variance))
    if plan.family.has_noise:
        notes += tuple(far_subject_notes(local, plan.curves, SUBJECT in plan.design.random_terms.levels))
    if calibration is None:
        population_draws, spread = None, paper_spread(model.population.basis, decomposition.coefficient_root)
    else:
        notes, population_draws, spread = notes + calibration.notes, calibration.draws, calibration.spread
    influence = None
    if plan.variance == "robust" or calibration is not None:
        with one_blas_thread(), with_threads(plan.n_jobs):
            robust = robust_coefficients(
                model, posterior.scales.pooled().mean(), spread, local, plan.bins.period, plan.sample
            )
            notes += tuple(coefficient_notes(robust, model, plan.variance, plan.sample))
        influence = robust.influence if plan.variance == "robust" else None
    found = len(decomposition.subject_variances), len(decomposition.visit_variances)
    return Record(
        formula=plan.formula,
        model=model,
        grid=plan.curves.grid,
        period=plan.bins.period,
        bin_width=plan.bins.width,
        method=plan.method,
        engines=plan.engines,
        seed=int(plan.seed),
        local=BinEstimates.of(local),
        posterior=posterior,
        population_draws=population_draws,
        coefficient_spread=spread,
        influence=influence,
        survey=plan.sample.design if plan.sample else None,
        streams=new_streams(part_seed(int(plan.seed), plan.part), plan.curves.n_subjects),
        trained=np.ones(plan.curves.n_visits, dtype=bool),
        covariates=covariates.by_name(plan.formula),
        mfpca=MfpcaSummary(found, decomposition.explained),
        updates=0,
        notes=notes + posterior.notes,
        provenance=plan.provenance(),
    )
