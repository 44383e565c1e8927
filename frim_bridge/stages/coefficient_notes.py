"""What the user must know before trusting a statement about the population."""

import numpy as np
from scipy.special import ndtri

from frim_bridge.choices import Variance
from frim_bridge.data.curves import Curves
from frim_bridge.model.population import Model
from frim_bridge.population.checks import FALSE_ALARM
from frim_bridge.population.estimates import RobustEstimates
from frim_bridge.population.influence import Influence
from frim_bridge.population.variance.sample import Sample
from frim_bridge.stages.coefficients import MOST_NAMED, RobustFit
from frim_bridge.stages.local.bins import name_runs
from frim_bridge.stages.survey_notes import degrees_notes, weight_notes


def coefficient_notes(found: RobustFit, model: Model, variance: Variance, sample: Sample | None) -> list[str]:
    own = fit_notes(found, model.curves) if variance == "robust" else []
    if sample is None:
        own += _disagreement_notes(found.influence.unpenalised, model, variance)
    else:
        own += weight_notes(sample, model.curves) + degrees_notes(
            found.influence, sample, model.curves, model.design.terms
        )
    if variance == "model" and found.influence.lag > 1:
        own.append('Visits that follow one another are alike, which variance="model" ignores. Use variance="robust".')
    return [*_serial_notes(found), *own]


def fit_notes(found: RobustFit, curves: Curves) -> list[str]:
    """On how far the regression's own bands can be trusted."""
    notes = []
    if not found.settled:
        notes.append("The robust regression did not converge, so its bands may be off. Check that the family suits.")
    if len(found.hidden):
        where = name_runs(curves.grid, np.isin(curves.grid, found.hidden), MOST_NAMED)
        notes.append(
            f"At {curves.names.domain} {where}, regression at each "
            "point lies outside the coefficients' bands. The curves change there faster than the splines can, or they "
            "do not come round as a period says. Fit that part of the domain alone, or leave out the period."
        )
    for unit in found.alone:
        notes.append(
            f"Some coefficient rests on one {unit}, as when a level has no other. The data cannot "
            "show that error, so it is taken from the model. Merge rare levels, to compare them robustly."
        )
    return notes


def _serial_notes(found: RobustFit) -> list[str]:
    if found.serial is None:
        return []
    return [
        f"Subjects that follow one another are alike: their residual curves correlate by {found.serial:.2f}. If they "
        "are stretches of one series, or come in batches, they are not independent, and tests and bands about the "
        "population may find effects that are not there. Make the stretches the visits of one subject, or add the "
        "batch to the formula, as in (1 | batch)."
    ]


def _disagreement_notes(influence: Influence, model: Model, variance: Variance) -> list[str]:
    """Where the mixed model's own coefficients are outside a band that holds nearly always."""
    grid, population, terms = model.curves.grid, model.population, model.design.terms
    robust = RobustEstimates.of_coefficients(influence, grid)
    distances = np.abs(population.basis.evaluate(population.coefficients, grid).T - robust.mean)
    # The band is slow to find, and is wider than a pointwise one without Student's correction.
    if (distances <= ndtri(1 - FALSE_ALARM / 2) * influence.sds(grid)).all():
        return []
    outside = distances > robust.sd_and_reach(1 - FALSE_ALARM, "familywise", 0)[1]
    if not outside.any():
        return []
    where = "; ".join(
        f"{term} at {name_runs(grid, own, MOST_NAMED)}" for term, own in zip(terms, outside, strict=True) if own.any()
    )
    cause = (
        "It takes the effect of a covariate that varies along the curve from the quick changes within visits"
        if model.design.varies
        else "It smooths more, and leans on its assumptions"
    )
    consequence = (
        "The fitted curves use the model's; fixed_effects, means, contrasts and tests do not."
        if variance == "robust"
        else 'The bands may be wrong there: use variance="robust".'
    )
    return [f"The model's coefficients differ from those of regression at each point: {where}. {cause}. {consequence}"]
