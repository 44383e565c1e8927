"""Refit the coefficient functions and the eigenfunctions on all the data, and keep their uncertainty."""

from dataclasses import dataclass, replace

import numpy as np

from frim_bridge.model.design import independent_columns
from frim_bridge.model.domain import Domain
from frim_bridge.model.model_matrix import observed_values
from frim_bridge.model.population import Model, PopulationDraws, Spread
from frim_bridge.stages.calibrate.refit import Refit, in_basis, refit_basis
from frim_bridge.stages.calibrate.warm_up import ROUND_LENGTH, WithRemainder, warm_up
from frim_bridge.stages.decompose.stage import Components
from frim_bridge.stages.local.bins import Binning
from frim_bridge.stages.remainder.estimate import Estimate
from frim_bridge.stages.remainder.visits import examine_all
from frim_bridge.stages.scores.problem import FEWEST_DRAWS_PER_CHAIN, ScoreProblem

#: The population gets one draw for this many of the scores', but at least so many in all.
DRAWS_FOR_EACH, FEWEST_DRAWS = 10, 100
#: With fewer subjects than this the population's uncertainty dominates, unless there is a remainder. The chains
#: then run twice as long.
LONG_RUN_SUBJECTS = 300
#: Data with over twice this many points have their remainder settled on a sample of subjects with so many points.
SAMPLED_POINTS, SAMPLED_SUBJECTS = 3_000_000, 300
#: A remainder that is nearly white and has more variance than this, on the log scale, is overdispersion.
OVERDISPERSED_VARIANCE = 0.05
#: The chains' streams; the scores engines number theirs by chain.
PURPOSE = 1 << 20


@dataclass(frozen=True, eq=False)
class Calibration:
    """The refitted `model`, the posterior `draws` of its population, and the coefficients' `spread`.

    notes: sentences on what was not done as asked.
    """

    model: Model
    draws: PopulationDraws
    spread: Spread
    notes: tuple[str, ...]


def calibrate(
    problem: ScoreProblem, components: Components, remainder: WithRemainder, bins: Binning, n_jobs: int = 1
) -> Calibration:
    """Sample the population from the paper's estimate onwards, and summarise it by its posterior mean."""
    model, sampling = problem.model, problem.sampling
    domain = Domain(model.curves.grid, bins.period)
    model = replace(model, population=in_basis(model.population, refit_basis(model.curves, bins.width, domain.end)))
    refit = _warmed_up(model, problem.unit, domain.is_closed, components, remainder, n_jobs)
    long_run = model.curves.n_subjects < LONG_RUN_SUBJECTS and refit.model.remainder is None
    total = max(sampling.draws // DRAWS_FOR_EACH, FEWEST_DRAWS) * (2 if long_run else 1)
    generators = [problem.generator(PURPOSE, chain) for chain in range(sampling.chains)]
    draws, spread = refit.sample(max(-(-total // sampling.chains), FEWEST_DRAWS_PER_CHAIN), generators, n_jobs)
    return Calibration(refit.model, draws, spread, tuple(_notes(refit, components)))


def _warmed_up(
    model: Model, unit: float, cyclic: bool, components: Components, remainder: WithRemainder, n_jobs: int
) -> Refit:
    if remainder != "never" and (sample := _sample_of_subjects(model)) is not None:
        trial = Refit(sample, unit, cyclic=cyclic)
        warm_up(trial, components, remainder)
        if trial.model.remainder is not None:
            return _extended(trial, model, n_jobs)
        remainder = "never"
    refit = Refit(model, unit, cyclic=cyclic)
    warm_up(refit, components, remainder)
    return refit


def _sample_of_subjects(model: Model) -> Model | None:
    """None if the data are small enough as they are, or if a sample would lose a term."""
    curves = model.curves
    count = max(round(curves.n_subjects * SAMPLED_POINTS / curves.values.size), SAMPLED_SUBJECTS)
    if 2 * count > curves.n_subjects:
        return None
    sample = model.take(np.isin(curves.subject, np.linspace(0, curves.n_subjects - 1, count).astype(int)))
    return sample if independent_columns(observed_values(sample.design, sample.curves)[1]).all() else None


def _extended(trial: Refit, model: Model, n_jobs: int) -> Refit:
    """Carry the components and the process that were settled on a sample over to all of `model`'s data."""
    estimate = Estimate(trial.model, trial.noise_sd * trial.unit, trial.strengths)
    model = replace(model, population=trial.model.population, family=trial.model.family)
    model = examine_all(model, estimate.process, estimate.scales, n_jobs)
    refit = Refit(model, trial.unit, trial.noise_sd, trial.cyclic)
    refit.restart(model.population.components)
    refit.advance(ROUND_LENGTH - 1, 1)
    return refit


def _notes(refit: Refit, components: Components) -> list[str]:
    model, notes = refit.model, [*refit.notes]
    if not isinstance(components, float) and model.population.components != components:
        notes.append(
            f"There are few points or few subjects, so the refit has {model.population.components} components."
        )
    if model.can_be_overdispersed and refit.noise_sd > 1:
        notes.append(
            f"The counts are overdispersed ({refit.noise_sd**2:.1f} times), so the population was refitted by "
            f"quasi-likelihood. The scores still follow the {model.family.name} model: see fit.summary()."
        )
    if model.remainder is not None and model.can_be_overdispersed:
        process = model.remainder.process
        if process.ranges[0] < process.step and process.variances[0] > OVERDISPERSED_VARIANCE:
            notes.append(
                "The counts are overdispersed. The remainder has taken that up, so the fitted curves follow single "
                f"counts. {model.family.overdispersion_remedy}"
            )
    return notes
