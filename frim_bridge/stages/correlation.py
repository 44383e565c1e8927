"""Estimate how the scores of a hurdle model's two parts go together, at each level."""

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.linalg.coupling import Pair
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.model.population import Model
from frim_bridge.model.scales import LogScales
from frim_bridge.runtimes.parallel import checkpoint
from frim_bridge.stages.scores.approximation import quadratic_at

#: The estimate uses a sample of subjects with about this many visits.
SAMPLED_VISITS = 6000
EM_STEPS, SETTLED = 60, 1e-3
#: Of an m x n matrix of standard normal noise, the largest singular value passes sqrt(m) + sqrt(n) by this much in
#: about one case in fifty.
NOISE_MARGIN = 0.6


def estimate_correlation(models: list[Model], scales: list[LogScales]) -> FloatArray:
    """(first part's components, second's), by the EM algorithm at each part's typical `scales`.

    Each level keeps only as many canonical correlations as stand out from chance, and shrinks them by a prior worth
    as many uncorrelated groups as it has components. An estimate that followed chance would narrow the bands.
    """
    curves = models[0].curves
    count = max(curves.n_subjects * SAMPLED_VISITS // curves.n_visits, 2)
    rows = np.isin(curves.subject, np.linspace(0, curves.n_subjects - 1, count).astype(int))
    first, second = (
        Normal(quadratic_at(model.take(rows), own.components), own.components, own.noise)
        for model, own in zip(models, scales, strict=True)
    )
    pair, correlation = Pair((first, second)), np.zeros((len(first.log_sd), len(second.log_sd)))
    spans = zip(*(model.population.random_terms.levels.values() for model in models), strict=True)
    levels = [
        (own, np.unique(groups, return_index=True)[1]) for own, groups in zip(spans, pair.layout.groups.T, strict=True)
    ]
    ranks = [_rank(first.mean()[firsts, a], second.mean()[firsts, b]) for (a, b), firsts in levels]
    for _ in range(EM_STEPS * any(ranks)):
        checkpoint()
        normal, root = pair.given(correlation)
        mean, before = normal.mean(), correlation.copy()
        moments = normal.covariance(mean[:, :, None] * mean[:, None])
        for ((a, b), firsts), rank in zip(levels, ranks, strict=True):
            columns = pair.columns[0][a], pair.columns[1][b]
            correlation[a, b] = _canonical(root @ moments[firsts].sum(axis=0) @ root.T, columns, len(firsts), rank)
        if np.abs(correlation - before).max() < SETTLED:
            break
    return correlation


def _rank(first: FloatArray, second: FloatArray) -> int:
    """By the correlations' score tests, from each part's own (groups, components) posterior means."""
    z = first.T @ second / np.sqrt(np.maximum((first**2).T @ second**2, 1e-300))
    return int(np.sum(np.linalg.svd(z, compute_uv=False) > np.sqrt(z.shape).sum() + NOISE_MARGIN))


def _canonical(products: FloatArray, columns: tuple[IntArray, IntArray], groups: int, rank: int) -> FloatArray:
    """The `rank` leading canonical correlations of the two sets of `columns`, from the groups' expected `products`."""
    whiteners = []
    for own in columns:
        sizes, vectors = np.linalg.eigh(products[np.ix_(own, own)])
        whiteners.append(vectors / np.sqrt(sizes) @ vectors.T)
    left, sizes, right = np.linalg.svd(whiteners[0] @ products[np.ix_(*columns)] @ whiteners[1], full_matrices=False)
    shrinkage = groups / (groups + sum(map(len, columns)))
    return np.asarray(shrinkage * left[:, :rank] * sizes[:rank] @ right[:rank])
