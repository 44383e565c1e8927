"""Run the factor model's chain: on from where it is, or as several independent ones."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from frim_bridge.arrays import FloatArray
from frim_bridge.linalg.evidence import DenseEvidence, Evidence
from frim_bridge.model.population import PopulationDraws
from frim_bridge.stages.calibrate.confounding import Confounding
from frim_bridge.stages.calibrate.factor_chain import sweep
from frim_bridge.stages.calibrate.factor_model import FactorModel, FactorState
from frim_bridge.stages.calibrate.few_groups import exact_covariates, terms_with_few_groups
from frim_bridge.system.parallel import checkpoint, parallel_map, unless_small

#: The chains share their warm-up. Each then takes this many iterations to get away from the others.
PARTING = 8


class Run(NamedTuple):
    """Draws in the chain's own units. scores: (draws, groups, components) for each of `terms_with_few_groups`."""

    population: PopulationDraws
    scores: list[FloatArray]


def run_chain(
    model: FactorModel, evidence: Evidence, state: FactorState, skip: int, draws: int, rng: np.random.Generator
) -> Run:
    """Advance `state` by `skip` iterations, and then by `draws` that are kept."""
    kept, confounding, few = [], Confounding.of(model), terms_with_few_groups(model)
    explained = [np.linalg.qr(exact_covariates(shift))[0] for shift in confounding.shifts]
    for iteration in range(-skip, draws):
        checkpoint()
        sweep(model, confounding, evidence, state, rng)
        if iteration < 0:
            continue
        scores = [model.own_scores(state.scores, term) for term in model.terms]
        scatter = block_diag(*map(_scatter, scores, explained))
        kept.append((state.coefficients, state.loadings, state.noise_sd, scatter, *scores[: len(few)]))
    coefficients, loadings, noise_sd, scatter, *scores = map(np.array, zip(*kept, strict=True))
    return Run(PopulationDraws(coefficients, loadings, noise_sd, scatter=scatter), scores)


def _scatter(scores: FloatArray, explained: FloatArray) -> FloatArray:
    """Their covariance beyond the orthonormal columns `explained`. If those leave nothing, that of the prior."""
    degrees, residuals = len(scores) - explained.shape[1], scores - explained @ (explained.T @ scores)
    return residuals.T @ residuals / degrees if degrees > 0 else np.eye(scores.shape[1])


def run_chains(
    model: FactorModel,
    evidence: Evidence,
    state: FactorState,
    draws: int,
    generators: list[np.random.Generator],
    n_jobs: int,
) -> Run:
    """A chain of `draws` from a copy of `state` for each of the `generators`."""
    if isinstance(evidence, DenseEvidence):
        evidence.modes  # noqa: B018  Computed once here, and not by each chain.
    n_jobs = unless_small(n_jobs, max(state.scores.size, evidence.gram.size / 20))
    runs = parallel_map(partial(_branch, model, evidence, state, draws), generators, n_jobs, "Calibrating")
    parts = [(own.coefficients, own.loadings, own.noise_sd, own.scatter, *scores) for own, scores in runs]
    coefficients, loadings, noise_sd, scatter, *scores = map(np.concatenate, zip(*parts, strict=True))
    return Run(PopulationDraws(coefficients, loadings, noise_sd, len(runs), scatter=scatter), scores)


def _branch(model: FactorModel, evidence: Evidence, state: FactorState, draws: int, rng: np.random.Generator) -> Run:
    return run_chain(model, evidence, replace(state), PARTING, draws, rng)
