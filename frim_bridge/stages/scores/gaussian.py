"""The native sampler where the scores are normal: Metropolis-Hastings on the SDs, with the scores integrated out."""

from functools import partial

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.scores.approximation import approximate
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem
from frim_bridge.stages.scores.variances import Proposal, SdPosterior, Transport, acceptance_probability
from frim_bridge.system.parallel import checkpoint, parallel_map, unless_small

WARMUP = 100
#: Each draw takes enough steps to bring its autocorrelation down to this, up to `MOST_REPEATS`.
AUTOCORRELATION, MOST_REPEATS = 0.15, 40


def sample(problem: ScoreProblem, n_jobs: int) -> Posterior:
    """Draw the log SDs from their exact marginal posterior."""
    marginal, start = approximate(problem)
    sampling = problem.sampling
    run = partial(_chain, marginal, Transport(marginal, start), sampling.warmup_or(WARMUP), sampling.per_chain)
    generators = [problem.generator(chain) for chain in range(sampling.chains)]
    n_jobs = unless_small(n_jobs, marginal.quadratic.gram.size)
    chains = np.array(parallel_map(run, generators, n_jobs, "Sampling"))
    return Posterior(LogScales.from_flat(chains, problem.model.family.parameters))


def _chain(
    marginal: SdPosterior, transport: Transport, warmup: int, draws: int, rng: np.random.Generator
) -> FloatArray:
    def state_at(z: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        log_sd, log_jacobian = transport.forward(z)
        return z, log_sd, marginal(log_sd) + log_jacobian

    proposal = Proposal(len(transport.mode), target_acceptance=0.4)
    z, log_sd, density = state_at(rng.standard_normal(len(transport.mode)))
    kept, rates, repeats = np.empty((draws, len(z))), [0.5], 1
    for iteration in range(-warmup, draws):
        checkpoint()
        if iteration == 0:
            repeats = proposal.repeats(float(np.mean(rates[len(rates) // 2 :])), AUTOCORRELATION, MOST_REPEATS)
        for _ in range(repeats):
            trial, hastings = proposal.propose(z, rng)
            new = state_at(trial)
            acceptance = acceptance_probability(new[2] - density + hastings)
            if rng.random() < acceptance:
                z, log_sd, density = new
        if iteration < 0:
            proposal.adapt(acceptance)
            rates.append(acceptance)
        else:
            kept[iteration] = log_sd
    return kept
