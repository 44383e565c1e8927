"""The covariances of the random terms in a survey's population.

The mixed model describes the sample, which is right for the curves of the people in it. Here each subject's likelihood
counts by its weight (pseudo-likelihood), about the weighted coefficients and within the model's eigenfunctions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from frim_bridge.arrays import FloatArray
from frim_bridge.data.survey_design import design_effect
from frim_bridge.linalg.correlated import evidence_of
from frim_bridge.linalg.evidence import score_layout
from frim_bridge.linalg.independent import refine
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.model.population import Model, symmetric_root
from frim_bridge.model.terms import RandomTerm
from frim_bridge.population.equations import Functions
from frim_bridge.population.variance.sample import Sample
from frim_bridge.population.variance.taylor import totals

#: Fisher scoring takes so many steps, none of which changes a variance by more than this factor.
STEPS, LONGEST_STEP = 5, 4.0
#: Where the data hardly show a component, a step is damped as by a prior with this SD on its relative change.
DAMPING_SD = 0.5


@dataclass(frozen=True, eq=False)
class VarianceComponents:
    """covariances: for each random term, that of its scores, in units of the model's SDs.

    errors: for each, (draws, components, components) joint draws of that estimate's error, by the design.
    scales: (draws, sources), the population's mean of the visits' scales of the remainder and the noise.
    """

    covariances: list[FloatArray]
    errors: list[FloatArray]
    scales: FloatArray


def variance_components(
    model: Model, coefficients: Functions, noise_sd: float, sample: Sample, draws: int, rng: np.random.Generator
) -> VarianceComponents:
    population, grid = model.population, model.curves.grid
    terms, sds, splines = population.random_terms, np.sqrt(population.variances), population.basis.rows(grid).toarray()
    sites = None if model.has_normal_scores else refine(model, np.log(sds), None, 4)[0]
    change = np.linalg.lstsq(splines, coefficients.at(grid) - splines @ population.coefficients, 1e-3)[0]
    loadings = population.functions * sds[terms.component]
    quadratic = evidence_of(model, sites).quadratic(score_layout(model), terms, loadings, change)
    roots: list[FloatArray] = [np.eye(term.size) for term in terms]
    for _ in range(STEPS):
        root = block_diag(*roots)
        scaled = replace(quadratic, gram=root @ quadratic.gram @ root, linear=quadratic.linear @ root)
        normal = Normal(scaled, np.zeros(len(sds)), np.log(noise_sd))
        moments = normal.mean(), normal.covariance()
        steps = [_Step(model, term, *moments, sample) for term in terms]
        roots = [symmetric_root(own @ step.change @ own) for own, step in zip(roots, steps, strict=True)]
    student = np.sqrt(sample.degrees / chdtri(sample.degrees, (rng.permutation(draws) + 0.5) / draws))
    multipliers = (sample.multipliers(draws, rng) * student).T
    errors: list[FloatArray] = [
        own @ np.tensordot(multipliers, step.influences, 1) @ own for own, step in zip(roots, steps, strict=True)
    ]
    visits, scales = np.diff(model.curves.starts), totals(model.curves.subject) @ np.exp(model.mean_log_scales)
    mean = sample.weights @ scales / (sample.weights @ visits)
    relative = multipliers @ (scales / mean - visits[:, None]) / (sample.weights @ visits)
    return VarianceComponents([own @ own for own in roots], errors, mean * with_relative_error(relative))


def with_relative_error(error: FloatArray) -> FloatArray:
    """About 1 + error, but skewed as a variance is: its cube root is nearly normal (Wilson and Hilferty 1931)."""
    return np.asarray(np.maximum(1 + error / 3, 0) ** 3)


class _Step:
    """One term's step from scores of covariance I, given their (visits, ...) posterior `mean` and `covariance`.

    change: the new covariance. influences: (subjects, components, components), on that, not yet weighted.
    """

    def __init__(
        self, model: Model, term: RandomTerm, mean: FloatArray, covariance: FloatArray, sample: Sample
    ) -> None:
        rows, own, identity = term.level.rows(model.curves), term.components, np.eye(term.size)
        by_subject, unknown = totals(model.curves.subject[rows]), covariance[rows, own, own]
        squares = mean[rows, own, None] * mean[rows, None, own] + unknown - identity
        scores, groups = by_subject @ squares.reshape(len(rows), -1), by_subject.sum(axis=1)
        total = sample.weights @ groups
        # The expected information is that of scores which are seen with these reliabilities, along these axes.
        weights = sample.weights[model.curves.subject[rows]] / total
        reliabilities, axes = np.linalg.eigh(identity - np.tensordot(weights, unknown, 1))
        damping = design_effect(sample.weights) / (total * DAMPING_SD**2)
        information = np.outer(reliabilities, reliabilities) + damping
        steps = axes @ (axes.T @ scores.reshape(-1, *identity.shape) @ axes / information) @ axes.T / total
        step = np.tensordot(sample.weights, steps, 1)
        sizes, vectors = np.linalg.eigh(identity + step)
        self.change: FloatArray = vectors * np.clip(sizes, 1 / LONGEST_STEP, LONGEST_STEP) @ vectors.T
        self.influences: FloatArray = steps - (groups / total)[:, None, None] * step
