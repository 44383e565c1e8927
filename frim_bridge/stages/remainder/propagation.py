"""Expectation propagation (Minka 2001), which replaces each observation that is not Gaussian by a normal one.

The working observation is chosen so that the linear predictor at its point has the mean and the variance that the
real one would give it, all others staying as they are. With a remainder there is a latent value at every point, and
the Laplace and variational approximations are then too narrow, where this one is not.
"""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.families import Family
from frim_bridge.model.residuals import Working

#: The nodes of the trapezoid rule, in SDs from the present mean.
NODES = np.linspace(-4.8, 4.8, 17)
#: All points are updated at once, which overshoots unless each goes only part of the way.
DAMPING = 0.75
SMALLEST_WEIGHT = 1e-6


def first_working(family: Family, y: FloatArray) -> Working:
    """The working observations of a first Newton step."""
    seen, eta = ~np.isnan(y), family.start(y)
    score, weight = family.score_and_weight(y, eta)
    weight = np.maximum(weight, SMALLEST_WEIGHT)
    return Working(np.where(seen, eta + score / weight, 0), np.where(seen, weight, 0))


def match_moments(family: Family, y: FloatArray, old: Working, mean: FloatArray, variance: FloatArray) -> Working:
    """New working observations, from the `mean` and `variance` of the linear predictor that the `old` ones give.

    Everything is measured from `mean`. The cavity is the posterior without the point's own working observation.
    """
    seen = ~np.isnan(y)
    y, weight, mean, variance = y[seen], old.weights[seen], mean[seen], np.maximum(variance[seen], 1e-12)
    pull = weight * (old.values[seen] - mean)
    cavity_precision = np.maximum(1 / variance - weight, 1e-6 / variance)
    offsets = NODES[:, None] * np.sqrt(variance)
    log_density = family.at(seen).log_density(y, mean + offsets) - offsets * (cavity_precision * offsets / 2 + pull)
    density = np.exp(log_density - log_density.max(axis=0))
    density /= density.sum(axis=0)
    moved = np.sqrt(variance) * (NODES @ density)
    # Nodes that are far from the mass would report no variance at all. The next sweep is nearer.
    matched = variance * np.maximum(NODES**2 @ density - (NODES @ density) ** 2, 0.1)
    new_weight = np.maximum(1 / matched - cavity_precision, SMALLEST_WEIGHT)
    new_pull = moved * (cavity_precision + new_weight) + pull
    weight, pull = weight + DAMPING * (new_weight - weight), pull + DAMPING * (new_pull - pull)
    new = Working(np.zeros(seen.shape), np.zeros(seen.shape))
    new.values[seen], new.weights[seen] = mean + pull / weight, weight
    return new
