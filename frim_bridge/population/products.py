"""Cross products under a mixed model's covariance V, unit by unit, at some nodes.

`columns` are (nodes, visits, n): the random effects above the visit, scaled to variance 1, and then the columns whose
products are wanted. Each visit is already weighted for its own effect and its noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.population.variance.taylor import totals


class Grouping(NamedTuple):
    """Each visit's group at one level, and that level's number of effects."""

    groups: IntArray
    effects: int


def nested_products(columns: FloatArray, levels: list[Grouping], unit: IntArray) -> FloatArray:
    """(units, nodes, m, m), by ascending unit. The nested `levels`, innermost first, have the first columns.

    A level's effects are integrated out of each of its groups' products, which are then added within the next.
    """
    steps = [*levels, Grouping(unit, 0)]
    _, rows, codes = np.unique(steps[0].groups, return_index=True, return_inverse=True)
    products = _by_group(columns, codes)
    for groups, effects in steps:
        _, first, codes = np.unique(groups[rows], return_index=True, return_inverse=True)
        if not np.array_equal(codes, np.arange(len(codes))):
            products = (totals(codes) @ products.reshape(len(codes), -1)).reshape(-1, *products.shape[1:])
        rows = rows[first]
        if effects:
            links, precision = products[..., :effects, effects:], products[..., :effects, :effects] + np.eye(effects)
            taken = links.mT * (links / precision) if effects == 1 else links.mT @ np.linalg.solve(precision, links)
            products = np.subtract(products[..., effects:, effects:], taken, out=taken)
    return products


def _by_group(columns: FloatArray, codes: IntArray) -> FloatArray:
    """(groups, nodes, n, n): the plain products. Groups of one size are taken together."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    found = np.empty((len(sizes), len(columns), *2 * columns.shape[2:]))
    for size in np.unique(sizes):
        own = columns[:, order[(np.cumsum(sizes) - size)[sizes == size, None] + np.arange(size)]]
        found[sizes == size] = (own.mT @ own).swapaxes(0, 1)
    return found


def crossed_predictions(columns: FloatArray, index: IntArray) -> FloatArray:
    """(nodes, visits, effects, m): each effect's part in the best linear prediction of each wanted column.

    `index` is (visits, effects), with a number for each distinct random effect.
    """
    (visits, effects), size = index.shape, int(index.max()) + 1
    found, factor = np.empty((len(columns), visits, effects, columns.shape[2] - effects)), None
    for node, own in enumerate(columns):
        if factor is None or not np.array_equal(own[:, :effects], columns[node - 1, :, :effects]):
            design = csr_array((own[:, :effects].ravel(), index.ravel(), effects * np.arange(visits + 1)))
            precision = (design.T @ design + eye_array(size)).tocsc()
            factor = splu(precision, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        found[node] = own[:, :effects, None] * factor.solve(design.T @ own[:, effects:])[index]
    return found
