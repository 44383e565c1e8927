"""The native sampler where the scores are normal: Metropolis-Hastings on the SDs, with the scores integrated out."""

import numpy as np

from frim_bridge.model.scales import LogScales
from frim_bridge.stages.scores.approximation import approximate
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem
from frim_bridge.stages.scores.variances import Proposal, Transport, Walk, acceptance_probability
from frim_bridge.system.parallel import one_blas_thread, with_threads
from frim_bridge.system.progress import report_progress

WARMUP = 100
#: Each draw takes enough steps to bring its autocorrelation down to this, up to `MOST_REPEATS`.
AUTOCORRELATION, MOST_REPEATS = 0.15, 40


def sample(problem: ScoreProblem, n_jobs: int) -> Posterior:
    """Draw the log SDs from their exact marginal posterior."""
    sampling = problem.sampling
    with one_blas_thread(), with_threads(n_jobs):
        marginal, start = approximate(problem)
        given = Transport(marginal, start), sampling.warmup_or(WARMUP), sampling.per_chain
        chains = marginal.walk([_chain(*given, problem.generator(chain)) for chain in range(sampling.chains)])
    return Posterior(LogScales.from_flat(chains, problem.model.family.parameters))


def _chain(transport: Transport, warmup: int, draws: int, rng: np.random.Generator) -> Walk:
    proposal, z = Proposal(len(transport.mode), target_acceptance=0.4), rng.standard_normal(len(transport.mode))
    log_sd, log_jacobian = transport.forward(z)
    density = (yield log_sd) + log_jacobian
    kept, rates, repeats = np.empty((draws, len(z))), [0.5], 1
    for iteration in range(-warmup, draws):
        report_progress("Sampling", warmup + iteration + 1, warmup + draws)
        if iteration == 0:
            repeats = proposal.repeats(float(np.mean(rates[len(rates) // 2 :])), AUTOCORRELATION, MOST_REPEATS)
        for _ in range(repeats):
            trial, hastings = proposal.propose(z, rng)
            moved, log_jacobian = transport.forward(trial)
            new = trial, moved, (yield moved) + log_jacobian
            acceptance = acceptance_probability(new[2] - density + hastings)
            if rng.random() < acceptance:
                z, log_sd, density = new
        if iteration < 0:
            proposal.adapt(acceptance)
            rates.append(acceptance)
        else:
            kept[iteration] = log_sd
    return kept
