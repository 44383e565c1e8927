"""Run the factor model's chain: on from where it is, or as several that go on until they agree."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray
from frim_bridge.linalg.evidence import DenseEvidence, Evidence
from frim_bridge.stages.calibrate.confounding import Confounding
from frim_bridge.stages.calibrate.factor_chain import sweep
from frim_bridge.stages.calibrate.factor_model import FactorModel, FactorState
from frim_bridge.system.parallel import checkpoint, parallel_map, unless_small

#: The chains share their warm-up. Each then takes this many iterations to get away from the others.
PARTING = 8
#: While the chains disagree they are made twice as long, at most so many times.
MOST_DOUBLINGS = 3


class FactorDraws(NamedTuple):
    """Draws along the first axis, in the chain's own units.

    scatter: (draws, components, components), the covariance of each term's scores beyond what the mean can take up.
    scores: (draws, scores), those of each term but the visit's in turn, by group.
    """

    coefficients: FloatArray
    loadings: FloatArray
    noise_sd: FloatArray
    scatter: FloatArray
    scores: DrawArray

    @classmethod
    def joined(cls, runs: Sequence["FactorDraws"], every: int = 1) -> "FactorDraws":
        return cls(*(np.concatenate(own)[every - 1 :: every] for own in zip(*runs, strict=True)))

    def outer_scores(self, model: FactorModel) -> list[FloatArray]:
        """(draws, groups, components) for each term but the visit's."""
        shapes = [(len(model.first_visits[term]), term.size) for term in list(model.terms)[:-1]]
        each = np.hsplit(self.scores, np.cumsum([groups * size for groups, size in shapes], dtype=int))
        return [own.reshape(-1, *shape).astype(float) for own, shape in zip(each, shapes, strict=False)]


def run_chain(
    model: FactorModel,
    evidence: Evidence,
    state: FactorState,
    rng: np.random.Generator,
    iterations: range,
) -> FactorDraws:
    """Advance `state` to the end of `iterations`, which count from 0, and keep a draw at each of them."""
    kept, confounding = [], Confounding.of(model)
    explained = [np.linalg.qr(alias.exact_covariates)[0] for alias in confounding.with_mean]
    for iteration in range(iterations[-1] + 1):
        checkpoint()
        sweep(model, confounding, evidence, state, rng)
        if iteration not in iterations:
            continue
        scores = [model.own_scores(state.scores, term) for term in model.terms]
        scatter = np.zeros(2 * state.scores.shape[1:])
        for term, own, columns in zip(model.terms, scores, explained, strict=True):
            scatter[term.components, term.components] = _scatter(own, columns)
        outer = np.concatenate([[], *(own.ravel() for own in scores[:-1])], dtype=np.float32)
        kept.append((state.coefficients, state.loadings, state.noise_sd, scatter, outer))
    return FactorDraws(*map(np.array, zip(*kept, strict=True)))


def _scatter(scores: FloatArray, explained: FloatArray) -> FloatArray:
    """Their covariance beyond the orthonormal columns `explained`. If those leave nothing, that of the prior."""
    degrees, residuals = len(scores) - explained.shape[1], scores - explained @ (explained.T @ scores)
    return residuals.T @ residuals / degrees if degrees > 0 else np.eye(scores.shape[1])


Chain = tuple[FactorState, np.random.Generator]


def longer_and_longer(
    model: FactorModel, evidence: Evidence, chains: list[Chain], draws: int, n_jobs: int
) -> Iterator[FactorDraws]:
    """So many `draws` of each chain, end to end; and then as many, from chains twice as long as the time before."""
    if isinstance(evidence, DenseEvidence):
        evidence.modes  # noqa: B018  Computed once here, and not by each chain.
    n_jobs = unless_small(n_jobs, max(2 * chains[0][0].scores.size, evidence.gram.size / 20))

    def go_on(iterations: range) -> list[FactorDraws]:
        found = parallel_map(partial(_go_on, model, evidence, iterations), chains, n_jobs, "Calibrating")
        chains[:] = [chain for chain, _ in found]
        return [run for _, run in found]

    runs = go_on(range(PARTING, PARTING + draws))
    yield FactorDraws.joined(runs)
    for step in 2 ** np.arange(MOST_DOUBLINGS):
        later = go_on(range(step - 1, step * draws, step))
        runs = [FactorDraws.joined(pair, every=2) for pair in zip(runs, later, strict=True)]
        yield FactorDraws.joined(runs)


def _go_on(model: FactorModel, evidence: Evidence, iterations: range, chain: Chain) -> tuple[Chain, FactorDraws]:
    """A worker may have a copy of the chain, so it is handed back."""
    state, rng = replace(chain[0]), chain[1]
    return (state, rng), run_chain(model, evidence, state, rng, iterations)
