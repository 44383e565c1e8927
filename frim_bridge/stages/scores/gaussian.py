"""The native sampler where the scores are normal: Metropolis-Hastings on the SDs, with the scores integrated out."""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.scores.approximation import approximate
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem
from frim_bridge.stages.scores.variances import Proposal, Transport, Walk, acceptance_probability
from frim_bridge.system.parallel import one_blas_thread, unless_small, with_threads
from frim_bridge.system.progress import report_progress

WARMUP = 100
#: Each draw takes enough steps to bring its autocorrelation down to this, up to `MOST_REPEATS`.
AUTOCORRELATION, MOST_REPEATS = 0.15, 40
#: Proposals that do not depend on where the chain is are made so many ahead, to be judged together.
AHEAD = 50


def sample(problem: ScoreProblem, n_jobs: int) -> Posterior:
    """Draw the log SDs from their exact marginal posterior."""
    sampling, scores = problem.sampling, problem.model.curves.n_visits * len(problem.model.population.variances)
    with one_blas_thread(), with_threads(unless_small(n_jobs, scores)):
        marginal, start = approximate(problem)
        given = Transport(marginal, start), sampling.warmup_or(WARMUP), sampling.per_chain
        # The chains go nearly in step, so the first tells the progress of all.
        walks = [
            _chain(*given, problem.generator(chain), "" if chain else "Sampling") for chain in range(sampling.chains)
        ]
        chains = marginal.walk(walks)
    return Posterior(LogScales.from_flat(chains, problem.model.family.parameters))


def _chain(transport: Transport, warmup: int, draws: int, rng: np.random.Generator, label: str) -> Walk:
    proposal = Proposal(len(transport.mode), target_acceptance=0.4)

    def weighed(z: FloatArray) -> Walk:
        """For each row, the log of the posterior density over the standard normal one, which the proposals keep."""
        log_sd, log_jacobian = transport.forward(z)
        return np.asarray((yield log_sd) + log_jacobian + np.sum(z**2, axis=1) / 2)

    path, rates, repeats = [rng.standard_normal(len(transport.mode))], [0.5], 1
    (weight,) = yield from weighed(path[0][None])
    while (done := len(path) - 1 - warmup) < draws * repeats:
        report_progress(label, warmup + done // repeats, warmup + draws)
        if done == 0:
            repeats = proposal.repeats(float(np.mean(rates[len(rates) // 2 :])), AUTOCORRELATION, MOST_REPEATS)
        count = min(AHEAD, draws * repeats - done) if done >= 0 and proposal.step == 1 else 1
        trials, chances = zip(*((proposal.propose(path[-1], rng)[0], rng.random()) for _ in range(count)), strict=True)
        for trial, chance, new in zip(trials, chances, (yield from weighed(np.array(trials))), strict=True):
            acceptance = acceptance_probability(new - weight)
            z, weight = (trial, new) if chance < acceptance else (path[-1], weight)
            path.append(z)
        if done < 0:
            proposal.adapt(acceptance)
            rates.append(acceptance)
    report_progress(label, warmup + draws, warmup + draws)
    return transport.forward(np.array(path[warmup + repeats :: repeats]))[0]
