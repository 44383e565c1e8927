"""With few subjects, give each level the variation that a nested analysis of variance would.

A few dozen sessions can have nearly as many components. It then costs the posterior almost nothing to let them carry
what all the sessions of a subject share, while a sharp loading of the subject's own costs much. The curves fit either
way, but the session level comes out too large and the subject level too small. So in each draw the inner scores are
regressed on the outer ones. The fit moves to the outer loadings, and the residuals set the inner ones.

That fit includes the inner groups' chance means, as the mean square between groups does in an analysis of variance. How
much of the inner variance went with it is recorded, so that shares of variance can take it out again.
"""

from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.population import PopulationDraws, symmetric_root
from frim_bridge.model.terms import RandomTerm
from frim_bridge.stages.calibrate.confounding import Confounding, Shear, Shift
from frim_bridge.stages.calibrate.factor_model import FactorModel
from frim_bridge.stages.calibrate.few_groups import exact_covariates, terms_with_few_groups

#: With fewer residual degrees of freedom than this, the data cannot tell the levels apart, and the priors stand.
FEWEST_DEGREES = 3


@dataclass(frozen=True, eq=False)
class Separated:
    """`loadings` and `scores` give the same curves as before. Times `rescaling`, the loadings are the population's.

    loadings: (draws, splines, columns). scores: (draws, groups, components) for each of `terms_with_few_groups`.
    rescaling: (draws, columns, columns). scatter, borrowed: as in `PopulationDraws`, for those rescaled loadings.
    """

    loadings: FloatArray
    scores: list[FloatArray]
    rescaling: FloatArray
    scatter: FloatArray
    borrowed: FloatArray | None


def separate_levels(model: FactorModel, draws: PopulationDraws, scores: list[FloatArray]) -> Separated:
    """From the innermost level above the visit outwards."""
    assert draws.scatter is not None
    loadings, scatter = draws.loadings.copy(), draws.scatter.copy()
    own = dict(zip(terms_with_few_groups(model), scores, strict=True))
    confounding, rescaling = Confounding.of(model), np.tile(np.eye(loadings.shape[2]), (len(loadings), 1, 1))
    terms = list(model.terms)
    borrowed = np.zeros((len(loadings), len(terms), len(terms)))
    for shift in reversed(confounding.shifts[: len(own)]):
        inner, covariates = shift.term, exact_covariates(shift)
        shears = [shear for shear in confounding.shears if shear.inner == inner]
        if not shears:
            continue
        sources = np.dstack([_outer_scores(model, shear, own) for shear in shears])
        beyond = np.eye(len(covariates)) - covariates @ np.linalg.pinv(covariates)
        # A ridge regression: like the entries of Gamma, its coefficients are standard normal beforehand.
        inverse = np.linalg.solve(sources.mT @ beyond @ sources + np.eye(sources.shape[2]), sources.mT @ beyond)
        leaving = beyond - beyond @ sources @ inverse
        degrees = np.sum(leaving**2, axis=(1, 2))
        if degrees.mean() < FEWEST_DEGREES:
            continue
        fitted, residuals = inverse @ own[inner], leaving @ own[inner]
        own[inner] = own[inner] - sources @ fitted
        ends = np.cumsum([0, *(shear.outer.size for shear in shears)])
        for shear, rows in zip(shears, map(slice, ends, ends[1:]), strict=True):
            outer, taking = terms.index(shear.outer), beyond @ sources[:, :, rows] @ inverse[:, rows]
            borrowed[:, outer, terms.index(inner)] += _chance_variance(taking, confounding.shifts[outer])
            for effect, outer_effect in enumerate(shear.effects):
                gained = loadings[:, :, inner.columns_of(effect)] @ fitted[:, rows].mT
                loadings[:, :, shear.outer.columns_of(int(outer_effect))] += gained
        root = symmetric_root(residuals.mT @ residuals / degrees[:, None, None])
        for columns in map(inner.columns_of, range(len(inner.effects))):
            rescaling[:, columns, columns] = root
        scatter[:, inner.components, inner.components] = np.eye(inner.size)
    return Separated(loadings, list(own.values()), rescaling, scatter, borrowed if borrowed.any() else None)


def _chance_variance(taking: FloatArray, outer: Shift) -> FloatArray:
    """The variance between the `outer` groups that the (draws, groups, groups) map `taking` makes of white noise."""
    groups, covariates = exact_covariates(outer).shape
    return np.asarray(np.sum(taking**2, axis=(1, 2)) / taking.shape[1] * groups / max(groups - covariates, 1))


def _outer_scores(model: FactorModel, shear: Shear, scores: dict[RandomTerm, FloatArray]) -> FloatArray:
    """(draws, inner groups, outer components): what an inner group's scores would have to be, to stand in for them."""
    return scores[shear.outer][:, model.groups(shear.outer)[model.first_visits[shear.inner]]] * shear.factor[:, None]
