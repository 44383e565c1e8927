"""Estimate a family's shape: first from neighbouring points, and then beside the curves."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.curves import Curves
from frim_bridge.linalg.independent import Sites, refine
from frim_bridge.model.families import Family, ShapedFamily
from frim_bridge.model.families.neighbours import Neighbours, best_shape
from frim_bridge.model.population import Model
from frim_bridge.model.residuals import Working

#: The shape is estimated from a sample of visits with about this many observations.
SAMPLED_POINTS = 40_000
#: One step changes it by at most this factor, since the curves' posterior is held meanwhile.
LARGEST_FACTOR = 3.0
#: Gauss-Hermite quadrature over each point's linear predictor.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
MOST_ROUNDS, SETTLED = 10, 0.01


def first_shape(family: Family, data: Neighbours) -> Family:
    """`family` with the shape, if it has one, that neighbours would have if they shared their mean."""
    if not isinstance(family, ShapedFamily) or not data.pairs.size:
        return family
    first, second = data.pairs[:, :: data.pairs.shape[1] // SAMPLED_POINTS + 1]
    return family.with_shape(best_shape(lambda x: family.with_shape(x).log_split(first, second), family.shape_limits))


def sampled_visits(curves: Curves) -> IntArray:
    count = max(SAMPLED_POINTS * curves.n_visits // int(np.count_nonzero(~np.isnan(curves.values))), 2)
    return np.unique(np.linspace(0, curves.n_visits - 1, min(count, curves.n_visits)).astype(int))


def improve_shape(
    family: ShapedFamily, y: FloatArray, working: Working, mean: FloatArray, variance: FloatArray
) -> ShapedFamily:
    """The shape at which each observation is best predicted by all the others.

    The linear predictor has this `mean` and `variance`, given the `working` observations that stand in for `y`. Taking
    a point's own out leaves its cavity. At the optimum, this is also that of the marginal likelihood as expectation
    propagation has it. The EM algorithm would creep where each point has a latent value of its own.
    """
    seen = ~np.isnan(y)
    y, weight, mean, variance = y[seen], working.weights[seen], mean[seen], np.maximum(variance[seen], 1e-12)
    steps = NODES[:, None] * np.sqrt(variance)
    log_weights = np.log(WEIGHTS)[:, None] + steps * weight * (steps / 2 - (working.values[seen] - mean))

    def log_predictive(shape: float) -> FloatArray:
        trial = family.with_shape(shape)
        return np.asarray(logsumexp(log_weights + trial.log_density(y, mean + steps), axis=0) + trial.log_constant(y))

    low, high = np.clip([family.shape / LARGEST_FACTOR, family.shape * LARGEST_FACTOR], *family.shape_limits)
    return family.with_shape(best_shape(log_predictive, (low, high)))


def shape_at_sites(model: Model, sites: Sites) -> Model:
    """`model`, which has no remainder, after a step of `improve_shape` if it has a shape."""
    if not isinstance(model.family, ShapedFamily):
        return model
    rows = sampled_visits(model.curves)
    y, mean, variance = model.curves.values[rows], sites.mean[rows], sites.variance[rows]
    score, weight = model.family.average_newton_terms(y, mean, variance)
    return replace(model, family=improve_shape(model.family, y, Working(mean + score / weight, weight), mean, variance))


def settle_shape(model: Model) -> Model:
    """`model` with the shape that goes with its population, as the paper's method needs."""
    sites = None
    for _ in range(MOST_ROUNDS):
        if (before := model.family.shape) is None:
            break
        sites = refine(model, np.log(model.population.variances) / 2, sites, 6)[0]
        model = shape_at_sites(model, sites)
        if abs(np.log((model.family.shape or before) / before)) < SETTLED:
            break
    return model
