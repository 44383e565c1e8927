"""The native sampler for outcomes that are not Gaussian. It is exact: the approximation only guides its moves.

Each iteration updates the scores by Hamiltonian Monte Carlo, and then the SDs twice. Given the scores, they
mix well where the data are strong. Given the standardised scores, they mix well where the data are weak.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri

from frim_bridge.arrays import DrawArray, FloatArray
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.model.population import Model
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.scores.approximation import approximate, quadratic_at
from frim_bridge.stages.scores.cubic import Cubic, fit_cubic, is_worthwhile
from frim_bridge.stages.scores.linear_transport import LinearTransport
from frim_bridge.stages.scores.moves import WINDOW, ScoreMoves, State, Target
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem
from frim_bridge.stages.scores.variances import Prior, Proposal, Transport, acceptance_probability
from frim_bridge.system.parallel import checkpoint, parallel_map

WARMUP = 100
OVERRELAXATION = 0.7
MOST_TRANSPORTS = 4
#: The data are strong if no log SD's posterior SD exceeds the first figure, or the second times what it would be
#: with the scores known. One approximation then serves all iterations, and every `STRONG_INTERVAL`-th transports.
STRONG_SD, STRONG_RATIO, STRONG_INTERVAL = 0.1, 2.0, 5
#: They are very strong if no log SD's posterior SD exceeds this. The approximation then hardly depends on the SDs, so
#: that one cubic can guide the scores' updates, and straight lines can carry the scores.
VERY_STRONG_SD = 0.05
#: If the ratio is also under this, the scores are as good as known, and transports come more rarely still.
PINNED_RATIO, PINNED_INTERVAL = 1.2, 25


class FixedApproximation(NamedTuple):
    """For strong data: the one approximation, and a cubic for what it leaves.

    Every `interval`-th iteration transports, by the `linear` if there is one.
    """

    normal: Normal
    cubic: Cubic | None
    interval: int
    linear: LinearTransport | None


def _fixed_approximation(model: Model, target: Target, transport: Transport) -> FixedApproximation | None:
    """None unless the data are strong."""
    uncertainty = np.linalg.norm(transport.axes, axis=0)
    ratio = np.max(uncertainty * np.sqrt(2 * target.quadratic.layout.units))
    if not (uncertainty.max() < STRONG_SD and ratio < STRONG_RATIO):
        return None
    normal = Normal(target.quadratic, transport.mode)
    if uncertainty.max() >= VERY_STRONG_SD:
        return FixedApproximation(normal, None, STRONG_INTERVAL, None)
    cubic = fit_cubic(model, normal) if is_worthwhile(model) else None
    return FixedApproximation(
        normal, cubic, PINNED_INTERVAL if ratio < PINNED_RATIO else STRONG_INTERVAL, LinearTransport.of(normal)
    )


def sample(problem: ScoreProblem, n_jobs: int) -> Posterior:
    """Draw the scores and the log SDs."""
    marginal, start = approximate(problem)
    transport, sampling = Transport(marginal, start), problem.sampling
    target = Target.of(problem.model, marginal.quadratic, transport.mode)
    fixed = _fixed_approximation(problem.model, target, transport)
    run = partial(_chain, target, marginal.prior, transport, fixed, sampling.warmup_or(WARMUP), sampling.per_chain)
    chains = parallel_map(run, [problem.generator(chain) for chain in range(sampling.chains)], n_jobs, "Sampling")
    notes = [
        f"In chain {number}, the scores of subject {problem.model.curves.subject_labels[int(rates.argmin())]} and "
        f"{np.sum(rates < 0.1) - 1} others hardly moved. Raise the warm-up, or use fewer components."
        for number, (_, _, rates) in enumerate(chains, 1)
        if rates.min() < 0.1
    ]
    log_sd = np.array([chain[0] for chain in chains])
    scores = np.empty((sampling.chains, *chains[0][1].shape), dtype=np.float32)
    while chains:
        # One chain at a time, so that the draws are never held twice.
        last = len(chains) - 1
        scores[last] = chains.pop()[1]
    return Posterior(LogScales(log_sd), scores.reshape(-1, scores.shape[-1]), tuple(notes))


def _start(target: Target, log_sd: FloatArray, rng: np.random.Generator) -> State:
    # The approximation's tails can reach where a Poisson likelihood is far too steep to leave.
    return State(target, log_sd, 0.5 * rng.standard_normal(target.quadratic.layout.size))


def _chain(
    target: Target,
    prior: Prior,
    transport: Transport,
    fixed: FixedApproximation | None,
    warmup: int,
    draws: int,
    rng: np.random.Generator,
) -> tuple[FloatArray, DrawArray, FloatArray]:
    size, layout = len(transport.mode), target.quadratic.layout
    state = _start(target, transport.forward(rng.standard_normal(size))[0], rng)
    moves, proposal = ScoreMoves(target, fixed.cubic if fixed else None), Proposal(size, target_acceptance=0.3)
    log_sd, scores = np.empty((draws, size)), np.empty((draws, layout.size), dtype=np.float32)
    rates, visited, repeats = np.zeros(len(moves.steps)), [], 1
    for iteration in range(-warmup, draws):
        checkpoint()
        state.use(fixed.normal if fixed else state.normal)
        rate = moves.update(state, rng, tune=iteration < 0)
        if iteration < WINDOW - warmup and iteration < 0:
            continue
        state.log_sd = _given_scores(state, prior, rng)
        if iteration == 0:
            repeats = proposal.repeats(proposal.target_acceptance, 0.85, MOST_TRANSPORTS)
        if fixed is None or iteration % fixed.interval == 0:
            for _ in range(1 if fixed else repeats):
                linear = fixed.linear if fixed else None
                state, acceptance = _given_standardized(state, prior, transport, proposal, linear, rng)
            if iteration < 0:
                proposal.adapt(acceptance)
        if iteration < 0:
            # The approximate marginal is a little off centre; the chain shows by how much.
            visited.append(transport.inverse(state.log_sd))
            proposal.center = np.sum(visited, axis=0) / (len(visited) + 10)
        else:
            log_sd[iteration], scores[iteration] = state.log_sd, state.scores
            rates += rate / draws
    return log_sd, scores, rates


def _given_scores(state: State, prior: Prior, rng: np.random.Generator) -> FloatArray:
    """Overrelax each precision within its gamma likelihood, and accept by the prior."""
    old, shape, rate = state.log_sd, state.layout.units / 2, state.squares() / 2
    quantile = np.clip(ndtri(gammainc(shape, rate * np.exp(-2 * old))), -7, 7)
    quantile = np.sqrt(1 - OVERRELAXATION**2) * rng.standard_normal(len(old)) - OVERRELAXATION * quantile
    new = -np.log(gammaincinv(shape, ndtr(np.clip(quantile, -7, 7))) / rate) / 2
    return np.where(np.log(rng.random(len(old))) < prior.log_density(new) - prior.log_density(old), new, old)


def _given_standardized(
    state: State,
    prior: Prior,
    transport: Transport,
    proposal: Proposal,
    linear: LinearTransport | None,
    rng: np.random.Generator,
) -> tuple[State, float]:
    """Propose all the SDs, and carry the scores along with them."""
    position = transport.inverse(state.log_sd)
    trial, hastings = proposal.propose(position, rng)
    log_sd, log_jacobian = transport.forward(trial)
    if linear is None:
        if not np.array_equal(state.normal.log_sd, state.log_sd):
            state.use(Normal(state.target.quadratic, state.log_sd))
        new = State(state.target, log_sd, state.z)
        gain = new.log_density(prior) - state.log_density(prior)
    else:
        scores, log_stretch = linear.move(state.scores, state.log_sd, log_sd)
        new = state.moved(log_sd, scores)
        gain = new.log_joint(prior) - state.log_joint(prior) + log_stretch
    acceptance = acceptance_probability(gain + log_jacobian - transport.forward(position)[1] + hastings)
    return (new if rng.random() < acceptance else state), acceptance


def sample_given(model: Model, scales: LogScales, rng: np.random.Generator) -> DrawArray:
    """A draw of the scores for each draw of `scales`, which these data do not update."""
    log_sd, typical = scales.components, scales.mean().components
    target = Target.of(model, quadratic_at(model, typical), typical)
    state = _start(target, typical, rng)
    moves, scores = ScoreMoves(target), np.empty((len(log_sd), len(state.z)), dtype=np.float32)
    for _ in range(WARMUP):
        moves.update(state, rng, tune=True)
    for draw, sds in enumerate(log_sd):
        checkpoint()
        # The law of z hardly depends on the SDs, and two updates forget what is left.
        state = State(target, sds, state.z)
        moves.update(state, rng, tune=False)
        moves.update(state, rng, tune=False)
        scores[draw] = state.scores
    return scores
