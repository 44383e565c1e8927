"""The coefficient functions' uncertainty when a level has few groups.

The data give the coefficients plus the groups' chance mean. How far that mean may lie from 0 is then a matter of the
priors, and a few curves with many points mislead priors about smoothness: their bands are too narrow. So that one
part of each draw is replaced by what Student's argument gives. The drawn curves of the groups are regressed on the
groups' covariates. The fit goes into the coefficients, with an error that has the residuals' own covariance.

Where the groups' curves are well determined this is the t interval of their means, at every point. A level inside
another hands its groups' means to the outer one, as in a nested analysis of variance. So it does not matter to which of
the two the priors gave a feature that all of a subject's sessions share.
"""

from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.model.population import PopulationDraws, Spread, compressed, symmetric_root
from frim_bridge.model.terms import RandomTerm
from frim_bridge.stages.calibrate.confounding import SAME, Confounding, Shift
from frim_bridge.stages.calibrate.factor_model import FactorModel

#: With this many groups or more, the posterior is left as it is.
ENOUGH_GROUPS = 40


def terms_with_few_groups(model: FactorModel) -> list[RandomTerm]:
    """If the subjects are few, all terms but the visit's."""
    return list(model.terms)[:-1] if len(model.layout.starts) - 1 < ENOUGH_GROUPS else []


@dataclass(frozen=True, eq=False)
class _Regression:
    """Least squares on those `covariates` of the groups for which the fixed terms stand in exactly.

    inverse: (covariates, groups). to_terms: (effects, terms, groups), from the groups' values to what each effect's fit
    adds to the coefficients. degrees: of freedom, in the residuals.
    """

    covariates: FloatArray
    inverse: FloatArray
    to_terms: FloatArray
    degrees: int

    @classmethod
    def of(cls, shift: Shift, effects: slice, outer: IntArray | None = None) -> "_Regression":
        """With each group's `outer` one, the regression is within those."""
        exact, centred, taken = _exact_directions(shift, effects), shift.covariates, 0
        if outer is not None:
            centred, taken = centred - (_averaging(outer) @ centred)[outer], int(outer.max()) + 1
        directions = exact @ _vectors(centred @ exact, null=False)
        inverse, degrees = np.linalg.pinv(centred @ directions), max(len(centred) - taken - directions.shape[1], 1)
        return cls(
            shift.covariates @ directions, inverse, shift.standing_in[effects].mT @ directions @ inverse, degrees
        )

    def residuals(self, values: FloatArray) -> FloatArray:
        """Of (draws, groups, n) `values`."""
        return values - self.covariates @ (self.inverse @ values)


def exact_covariates(shift: Shift) -> FloatArray:
    """(groups, n): the combinations of the groups' covariates for which the fixed terms stand in, in all effects."""
    return shift.covariates @ _exact_directions(shift, slice(None))


def _exact_directions(shift: Shift, effects: slice) -> FloatArray:
    misses = np.concatenate(shift.misses[:, effects].transpose(1, 0, 2))
    return _vectors(misses / np.sqrt(len(shift.misses)), null=True)


def _averaging(outer: IntArray) -> FloatArray:
    """(outer groups, groups)."""
    return np.asarray((outer == np.arange(outer.max() + 1)[:, None]) / np.bincount(outer)[:, None])


def _vectors(matrix: FloatArray, null: bool) -> FloatArray:
    """An orthonormal basis of the `null` space of a matrix, or of its complement."""
    sizes, vectors = np.linalg.eigh(matrix.T @ matrix)
    return np.asarray(vectors[:, (sizes < 100 * SAME) == null])


def _by_effect(loadings: FloatArray, term: RandomTerm) -> FloatArray:
    """(draws, effects, splines, components)."""
    return np.stack(np.split(loadings[:, :, term.columns], len(term.effects), axis=2), axis=1)


def recentred(
    model: FactorModel, draws: PopulationDraws, scores: list[FloatArray], to_terms: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, Spread]:
    """The coefficients' draws; and their spread, in the terms that `to_terms` takes them to.

    A draw moves only along what the scores can take back, so that no visit's curve changes: the covariates that the
    fixed terms have for all the effects of a term. The spread has each effect's own covariates.
    """
    few = terms_with_few_groups(model)
    shifts = Confounding.of(model).shifts[: len(few)] if few else []
    common, error = draws.coefficients.copy(), np.zeros_like(draws.coefficients)
    for shift, u in zip(shifts, scores, strict=True):
        if (groups := u.shape[1]) < ENOUGH_GROUPS:
            loadings, together = _by_effect(draws.loadings, shift.term), _Regression.of(shift, slice(None))
            chance = rng.standard_normal((len(u), groups, groups)) @ together.residuals(u)
            chance /= np.sqrt(rng.chisquare(together.degrees, len(u)))[:, None, None]
            common += np.einsum("dzsk,ztg,dgk->dst", loadings, together.to_terms, u, optimize=True)
            error += np.einsum("dzsk,ztg,dgk->dst", loadings, together.to_terms, chance, optimize=True)
    fitted, between, degrees = _between_groups(model, shifts, draws.loadings, scores, to_terms)
    deviations = ((draws.coefficients + fitted - common.mean(axis=0)) @ to_terms.T).transpose(1, 2, 0)
    within = np.ascontiguousarray(deviations / np.sqrt(len(common) - 1))
    spread = Spread((within, *between), np.array(degrees, dtype=float))
    return common + error - error.mean(axis=0), spread


def _between_groups(
    model: FactorModel, shifts: list[Shift], loadings: FloatArray, scores: list[FloatArray], to_terms: FloatArray
) -> tuple[FloatArray, list[FloatArray], list[int]]:
    """From the innermost term out: what the regressions add to the coefficients' draws; and the root of each term's
    part of their covariance, with its degrees of freedom."""
    pairs = zip(shifts, scores, strict=True)
    curves = {shift.term: u[:, None] @ _by_effect(loadings, shift.term).mT for shift, u in pairs}
    fitted, between, degrees = np.zeros((*loadings.shape[:2], len(to_terms))), [], []
    for shift in reversed(shifts):
        own, fits = curves[shift.term], []
        for z in range(len(shift.term.effects)):
            host = _same_effect_outside(model, shift.term, z)
            outer = None if host is None else model.groups(host[0])[model.first_visits[shift.term]]
            fits.append(fit := _Regression.of(shift, slice(z, z + 1), outer))
            fitted += np.einsum("dgs,tg->dst", own[:, z], fit.to_terms[0], optimize=True)
            own[:, z] = fit.residuals(own[:, z])
            if host is not None and outer is not None:
                means = _averaging(outer) @ own[:, z]
                curves[host[0]][:, host[1]] += means
                own[:, z] -= means[:, outer]
        weights = np.array([to_terms @ fit.to_terms[0] / np.sqrt(fit.degrees) for fit in fits])
        residuals = own.swapaxes(1, 2).reshape(-1, own.shape[1] * own.shape[3])
        scatter = symmetric_root(residuals.T @ residuals / len(own)).reshape(own.shape[1], own.shape[3], -1)
        root = np.einsum("ztg,zsk->stgk", compressed(weights), scatter, optimize=True)
        between.append(compressed(root.reshape(*root.shape[:2], -1)))
        degrees.append(min(*(fit.degrees for fit in fits), ENOUGH_GROUPS))
    return fitted, between, degrees


def _same_effect_outside(model: FactorModel, term: RandomTerm, effect: int) -> tuple[RandomTerm, int] | None:
    """The nearest term of an outer level that has the same multiplier, and that effect's number in it."""
    design, own = model.design, term.first_effect + effect
    for outer in reversed([t for t in model.terms if t.first_effect < own and t.level != term.level]):
        for number, other in enumerate(np.r_[outer.multipliers]):
            alike = np.abs(design.multipliers[:, other] - design.multipliers[:, own]).max() < SAME
            if alike and design.effect_channel[other] == design.effect_channel[own]:
                return outer, number
    return None
