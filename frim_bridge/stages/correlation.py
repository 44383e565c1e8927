"""Estimate how the scores of a hurdle model's two parts go together, at each level.

The correlation matrix of a level is rho A, where A has the inner products of the two parts' eigenfunctions. That makes
the curves go together at the same location, by one number that few groups can estimate. Other canonical correlations
are added as far as they stand out from chance. An estimate that followed chance would narrow the bands.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, polar

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.linalg.coupling import Pair
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.model.population import Model
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.scores.approximation import quadratic_at
from frim_bridge.system.parallel import checkpoint

#: The estimate uses a sample of subjects with about this many visits.
SAMPLED_VISITS = 6000
EM_STEPS, SETTLED = 60, 1e-3
#: Of an m x n matrix of standard normal noise, the largest singular value seldom passes sqrt(m) + sqrt(n) by this much.
NOISE_MARGIN = 0.6
#: The prior is worth so many groups with no correlation, and no canonical correlation is taken to pass the limit.
PRIOR_GROUPS, LARGEST = 2, 0.95


@dataclass(frozen=True, eq=False)
class _Level:
    """spans: each part's components. firsts: each group's first visit. overlap: A."""

    spans: tuple[slice, slice]
    firsts: IntArray
    overlap: FloatArray

    def first_look(self, means: list[FloatArray]) -> tuple[FloatArray, int]:
        """A step of Fisher scoring for rho A from 0, and how many further correlations pass their score test."""
        first, second = (mean[self.firsts, span] for mean, span in zip(means, self.spans, strict=True))
        score, information = first.T @ second, np.maximum((first**2).T @ second**2, 1e-300)
        rho = np.sum(score * self.overlap) / (np.sum(information * self.overlap**2) + PRIOR_GROUPS)
        z = (score - rho * information * self.overlap) / np.sqrt(information)
        rank = np.sum(np.linalg.svd(z, compute_uv=False) > np.sqrt(z.shape).sum() + NOISE_MARGIN)
        return np.clip(rho, -LARGEST, LARGEST) * self.overlap, int(rank)

    def maximize(self, products: FloatArray, columns: list[IntArray], rank: int) -> FloatArray:
        """The M step, from the sum over the groups of the expected `products` of both parts' scores."""
        first, second = (own[span] for own, span in zip(columns, self.spans, strict=True))
        found = _whitener(products, first) @ products[np.ix_(first, second)] @ _whitener(products, second)
        alike = np.sum(found * self.overlap) / max(np.sum(self.overlap**2), 1e-12) * self.overlap
        left, sizes, right = np.linalg.svd(found - alike, full_matrices=False)
        left, sizes, right = np.linalg.svd(alike + left[:, :rank] * sizes[:rank] @ right[:rank], full_matrices=False)
        shrinkage = len(self.firsts) / (len(self.firsts) + PRIOR_GROUPS)
        return np.asarray(left * np.minimum(shrinkage * sizes, LARGEST) @ right)


def estimate_correlation(models: list[Model], scales: list[LogScales]) -> FloatArray:
    """(first part's components, second's), by the EM algorithm at each part's typical `scales`."""
    curves = models[0].curves
    count = min(max(curves.n_subjects * SAMPLED_VISITS // curves.n_visits, 2), curves.n_subjects)
    rows = np.isin(curves.subject, np.linspace(0, curves.n_subjects - 1, count).round().astype(int))
    first, second = (
        Normal(quadratic_at(model.take(rows), own.components), own.components, own.noise)
        for model, own in zip(models, scales, strict=True)
    )
    pair, overlap = Pair((first, second)), _overlap(*models)
    spans = zip(*(model.population.random_terms.levels.values() for model in models), strict=True)
    levels = [
        _Level((a, b), np.unique(groups, return_index=True)[1], overlap[a, b])
        for (a, b), groups in zip(spans, pair.layout.groups.T, strict=True)
    ]
    means: list[FloatArray] = [normal.mean() / np.exp(normal.log_sd) for normal in (first, second)]
    starts, ranks = zip(*(level.first_look(means) for level in levels), strict=True)
    correlation = block_diag(*starts)
    for _ in range(EM_STEPS):
        checkpoint()
        normal, root = pair.given(correlation)
        mean, before = normal.mean(), correlation.copy()
        moments = normal.covariance(mean[:, :, None] * mean[:, None])
        for level, rank in zip(levels, ranks, strict=True):
            products = root @ moments[level.firsts].sum(axis=0) @ root.T
            correlation[level.spans] = level.maximize(products, pair.columns, rank)
        if np.abs(correlation - before).max() < SETTLED:
            break
    return np.asarray(correlation)


def _overlap(*models: Model) -> FloatArray:
    """The inner products of the two parts' eigenfunctions within each random term, with its effects end to end."""
    frames = []
    for model in models:
        values, terms = model.population.at(model.curves.grid), model.population.random_terms
        frames.append([polar(np.vstack(np.hsplit(values[:, term.columns], len(term.effects))))[0] for term in terms])
    return np.asarray(block_diag(*(first.T @ second for first, second in zip(*frames, strict=True))))


def _whitener(products: FloatArray, columns: IntArray) -> FloatArray:
    sizes, vectors = np.linalg.eigh(products[np.ix_(columns, columns)])
    return np.asarray(vectors / np.sqrt(sizes) @ vectors.T)
