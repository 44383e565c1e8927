"""The groups' chance mean, which the data cannot tell from the coefficient functions.

How far that mean may lie from 0 would be a matter of the priors, and a few curves with many points mislead priors
about smoothness: their bands are too narrow. So Student's argument takes its place. The drawn curves of the groups are
regressed on the groups' covariates. The fit goes into the coefficients, with an error that has the residuals' own
covariance and degrees of freedom. With many groups this is what the posterior says anyway.

Where the groups' curves are well determined this is the t interval of their means, at every point. A level inside
another hands its groups' means to the outer one, as in a nested analysis of variance. So it does not matter to which of
the two the priors gave a feature that all of a subject's sessions share.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.model.population import Spread, compressed, symmetric_root
from frim_bridge.model.terms import RandomTerm
from frim_bridge.stages.calibrate.confounding import SAME, Confounding, MeanAlias, subspace
from frim_bridge.stages.calibrate.factor_model import FactorModel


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
    def of(cls, alias: MeanAlias, effects: slice, outer: IntArray | None = None) -> "_Regression":
        """With each group's `outer` one, the regression is within those."""
        exact, centred, taken = alias.exact_directions(effects), alias.covariates, 0
        if outer is not None:
            centred, taken = centred - (_averaging(outer) @ centred)[outer], int(outer.max()) + 1
        directions = exact @ subspace(centred @ exact, null=False)
        inverse, degrees = np.linalg.pinv(centred @ directions), max(len(centred) - taken - directions.shape[1], 1)
        return cls(
            alias.covariates @ directions, inverse, alias.standing_in[effects].mT @ directions @ inverse, degrees
        )

    def residuals(self, values: FloatArray) -> FloatArray:
        """Of (draws, groups, n) `values`."""
        fitted = np.tensordot(self.covariates, self.inverse @ values, (1, 1))
        return np.asarray(values - fitted.swapaxes(0, 1))


def _averaging(outer: IntArray) -> csr_array:
    """(outer groups, groups)."""
    return csr_array((1 / np.bincount(outer)[outer], (outer, np.arange(len(outer)))))


def _by_effect(loadings: FloatArray, term: RandomTerm) -> FloatArray:
    """(draws, effects, splines, components)."""
    return np.stack(np.split(loadings[:, :, term.columns], len(term.effects), axis=2), axis=1)


def recentred(
    model: FactorModel, coefficients: FloatArray, loadings: FloatArray, scores: list[FloatArray]
) -> tuple[FloatArray, list[FloatArray], list["MeanError"]]:
    """The coefficients' draws with the groups' chance means in them, the scores without, and each outer term's error.

    A draw moves only along what the scores can take back, so that no visit's curve changes: the covariates that the
    fixed terms have for all the effects of a term.
    """
    left, errors = [], []
    for alias, u in zip(Confounding.of(model).with_mean, scores, strict=False):
        own, fit = _by_effect(loadings, alias.term), _Regression.of(alias, slice(None))
        coefficients = coefficients + np.einsum("dzsk,dztk->dst", own, fit.to_terms @ u[:, None])
        left.append(residuals := fit.residuals(u))
        if len(fit.inverse):
            own, means = own.reshape(len(u), -1, alias.term.size), np.linalg.qr(fit.covariates)[0]
            products = np.einsum("dak,dbk->ab", own @ (residuals.mT @ residuals), own, optimize=True) / len(u)
            errors.append(MeanError(alias.term, means, fit.to_terms @ means, products / fit.degrees, fit.degrees))
    return coefficients, left, errors


@dataclass(frozen=True, eq=False)
class MeanError:
    """means: (groups, n), of n independent ones. weights: (effects, terms, n), what each adds to the coefficients.

    covariance: of a group's curves, its effects end to end.
    """

    term: RandomTerm
    means: FloatArray
    weights: FloatArray
    covariance: FloatArray
    degrees: int

    def directions(
        self, functions: FloatArray, projection: FloatArray
    ) -> tuple[FloatArray, dict[RandomTerm, FloatArray]]:
        """Those of the error, as far as it lies along the `functions`. `projection` gives a curve's scores.

        That is their (splines, terms, rank) change in the coefficients. A shared term's curves take it back, by
        (rank, groups, effects, splines). Those within subjects do so when they are asked for.
        """
        curves = functions @ symmetric_root(projection @ self.covariance @ projection.T)
        each = curves.reshape(len(self.weights), -1, curves.shape[1])
        root = np.einsum("ztg,zsk->stgk", self.weights, each).reshape(each.shape[1], self.weights.shape[1], -1)
        if not self.term.level.shared:
            return compressed(root), {}
        back = -np.einsum("ig,zsk->gkizs", self.means, each)
        return root, {self.term: back.reshape(-1, *back.shape[2:])}


def coefficient_spread(
    model: FactorModel,
    coefficients: FloatArray,
    loadings: FloatArray,
    scores: list[FloatArray],
    center: FloatArray,
    to_terms: FloatArray,
) -> Spread:
    """The coefficients' error about their `center`, in the terms that `to_terms` takes them to.

    Here each effect has its own covariates. The curves are never formed: each effect has scores and their loadings.
    """
    aliases = sorted(Confounding.of(model).with_mean[:-1], key=lambda alias: len(alias.covariates))
    fits = {
        alias.term: [_by_effect_and_host(model, alias, z) for z in range(len(alias.term.effects))] for alias in aliases
    }
    curves = {
        (term, z): (u, loadings[:, :, term.columns_of(z)])
        for term, u in zip(model.terms, scores, strict=False)
        for z in range(len(term.effects))
    }
    products = {}
    for term in reversed(fits):
        left = []
        for z, (fit, host, outer) in enumerate(fits[term]):
            u, own = curves[term, z]
            coefficients, u = coefficients + own @ (fit.to_terms[0] @ u).mT, fit.residuals(u)
            if host is not None and outer is not None:
                averaging = _averaging(outer)
                means = np.array([averaging @ draw for draw in u])
                curves[host] = np.dstack([curves[host][0], means]), np.dstack([curves[host][1], own])
                u -= means[:, outer]
            left.append((u, own))
        products[term] = np.block([[(f @ (u.mT @ v) @ g.mT).mean(axis=0) for v, g in left] for u, f in left])
    roots = [((coefficients - center) @ to_terms.T).transpose(1, 2, 0).copy() / np.sqrt(len(loadings) - 1)]
    for term in reversed(fits):
        weights = np.array([to_terms @ fit.to_terms[0] / np.sqrt(fit.degrees) for fit, _, _ in fits[term]])
        roots.append(_error_root(compressed(weights), symmetric_root(products[term])))
    degrees = [min(fit.degrees for fit, _, _ in fits[term]) for term in reversed(fits)]
    return Spread(tuple(roots), np.array(degrees, dtype=float))


def _error_root(weights: FloatArray, curves: FloatArray) -> FloatArray:
    """(splines, terms, rank), from the (effects, terms, n) `weights` of n independent sums of the columns of `curves`.

    Those have each effect's splines in turn.
    """
    root = np.einsum("ztg,zsk->stgk", weights, curves.reshape(len(weights), -1, curves.shape[1]), optimize=True)
    return compressed(root.reshape(*root.shape[:2], -1))


def _by_effect_and_host(
    model: FactorModel, alias: MeanAlias, effect: int
) -> tuple[_Regression, tuple[RandomTerm, int] | None, IntArray | None]:
    """One effect's regression; the effect outside it that takes its groups' means; and each group's group there."""
    host = _same_effect_outside(model, alias.term, effect)
    outer = None if host is None else model.groups(host[0])[model.first_visits[alias.term]]
    return _Regression.of(alias, slice(effect, effect + 1), outer), host, outer


def _same_effect_outside(model: FactorModel, term: RandomTerm, effect: int) -> tuple[RandomTerm, int] | None:
    """The nearest term of an outer level that has the same multiplier, and that effect's number in it."""
    design, own = model.design, term.first_effect + effect
    around = [other for other in model.terms if model.is_within(term, other)]
    for outer in sorted(around, key=lambda other: len(model.first_visits[other]))[::-1]:
        for number, other in enumerate(np.r_[outer.multipliers]):
            alike = np.abs(design.multipliers[:, other] - design.multipliers[:, own]).max() < SAME
            if alike and design.effect_channel[other] == design.effect_channel[own]:
                return outer, number
    return None
