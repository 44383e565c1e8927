"""The native sampler for outcomes that are not Gaussian. It is exact: the approximation only guides its moves.

Each iteration updates the scores by Hamiltonian Monte Carlo, and then the SDs twice. Given the scores, they
mix well where the data are strong. Given the standardised scores, they mix well where the data are weak.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri

from frim_bridge.arrays import DrawArray, FloatArray
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.population import Model
from frim_bridge.model.scales import LogScales
from frim_bridge.runtimes.parallel import checkpoint, parallel_map
from frim_bridge.stages.scores import hamiltonian, likelihood
from frim_bridge.stages.scores.approximation import approximate, quadratic_at
from frim_bridge.stages.scores.problem import Posterior, ScoreProblem
from frim_bridge.stages.scores.variances import Prior, Proposal, Transport, acceptance_probability

WARMUP = 100
#: During warm-up, a subject whose acceptance over a window falls outside this range gets more or fewer steps.
ACCEPTANCE_RANGE, WINDOW = (0.8, 0.97), 10
#: A single step can stick for hundreds of iterations in a tail that is heavier than the normal one.
FEWEST_STEPS, MOST_STEPS = 2, 128
OVERRELAXATION = 0.7
MOST_TRANSPORTS = 4
#: The data are strong if no log SD's posterior SD exceeds the first figure, or the second times what it would be
#: with the scores known. One approximation then serves all iterations, and every `STRONG_INTERVAL`-th transports.
STRONG_SD, STRONG_RATIO, STRONG_INTERVAL = 0.1, 2.0, 5


@dataclass(frozen=True, eq=False)
class Target:
    """The exact likelihood, and its quadratic approximation."""

    data: likelihood.Likelihood
    quadratic: Quadratic

    @classmethod
    def of(cls, model: Model, quadratic: Quadratic, log_sd: FloatArray) -> "Target":
        return cls(likelihood.prepare(model, quadratic.layout, Normal(quadratic, log_sd).scores()), quadratic)


class State:
    """The SDs and the scores, with the likelihood there. `z` is the scores' position in `normal`."""

    def __init__(self, target: Target, log_sd: FloatArray, z: FloatArray) -> None:
        self.target, self.layout, self.log_sd, self.z = target, target.quadratic.layout, log_sd, z
        self.normal = Normal(target.quadratic, log_sd)
        self.scores = self.normal.scores(z)
        self.values, self.gradient = likelihood.evaluate_all(target.data, self.layout.offsets, self.scores)

    def squares(self) -> FloatArray:
        """The sum of each component's squared scores."""
        return np.asarray(np.bincount(self.layout.component, self.scores**2), dtype=float)

    def log_density(self, prior: Prior) -> float:
        """The posterior density of (log SDs, z), when `normal` is the approximation at the state's own SDs."""
        of_scores = self.values.sum() - self.squares() @ self.normal.prior / 2 + self.normal.log_volume
        return float(of_scores + prior.log_density(self.log_sd).sum())

    def use(self, normal: Normal) -> None:
        """Keep the scores, and measure their position in `normal`."""
        if normal is not self.normal:
            self.normal, self.z = normal, normal.standardize(self.scores)


class ScoreMoves:
    """Hamiltonian updates, with a number of steps that is tuned for each subject."""

    def __init__(self, subjects: int) -> None:
        self.steps = np.full(subjects, FEWEST_STEPS)
        self._rates: list[FloatArray] = []

    def update(self, state: State, rng: np.random.Generator, tune: bool) -> FloatArray:
        normal, layout = state.normal, state.layout
        rates = hamiltonian.sweep(
            state.target.data,
            normal.factor,
            normal.center,
            np.exp(-2 * state.log_sd).take(layout.component),
            layout.offsets,
            (state.z, state.scores, state.gradient, state.values),
            self.steps,
            rng,
        )
        if tune:
            self._rates.append(rates)
        if len(self._rates) == WINDOW:
            rate, self._rates = np.mean(self._rates, axis=0), []
            factor = np.select([rate < 0.3, rate < ACCEPTANCE_RANGE[0], rate > ACCEPTANCE_RANGE[1]], [3, 1.4, 0.5], 1)
            self.steps = np.clip(np.ceil(self.steps * factor), FEWEST_STEPS, MOST_STEPS).astype(np.intp)
        return rates


def sample(problem: ScoreProblem, n_jobs: int) -> Posterior:
    """Draw the scores and the log SDs."""
    marginal, start = approximate(problem)
    transport, sampling = Transport(marginal, start), problem.sampling
    target = Target.of(problem.model, marginal.quadratic, transport.mode)
    run = partial(_chain, target, marginal.prior, transport, sampling.warmup_or(WARMUP), sampling.per_chain)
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
    target: Target, prior: Prior, transport: Transport, warmup: int, draws: int, rng: np.random.Generator
) -> tuple[FloatArray, DrawArray, FloatArray]:
    size, layout = len(transport.mode), target.quadratic.layout
    state = _start(target, transport.forward(rng.standard_normal(size))[0], rng)
    moves, proposal = ScoreMoves(len(state.values)), Proposal(size, target_acceptance=0.3)
    log_sd, scores = np.empty((draws, size)), np.empty((draws, layout.size), dtype=np.float32)
    rates, visited, repeats = np.zeros(len(state.values)), [], 1
    uncertainty = np.linalg.norm(transport.axes, axis=0)
    strong = (uncertainty < np.minimum(STRONG_SD, STRONG_RATIO / np.sqrt(2 * layout.units))).all()
    steady = Normal(target.quadratic, transport.mode) if strong else None
    for iteration in range(-warmup, draws):
        checkpoint()
        state.use(steady or state.normal)
        rate = moves.update(state, rng, tune=iteration < 0)
        if iteration < WINDOW - warmup and iteration < 0:
            continue
        state.log_sd = _given_scores(state, prior, rng)
        if iteration == 0:
            repeats = proposal.repeats(proposal.target_acceptance, 0.85, MOST_TRANSPORTS)
        if steady is None or iteration % STRONG_INTERVAL == 0:
            state.use(Normal(target.quadratic, state.log_sd))
            for _ in range(1 if steady else repeats):
                state, acceptance = _given_standardized(state, prior, transport, proposal, rng)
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
    state: State, prior: Prior, transport: Transport, proposal: Proposal, rng: np.random.Generator
) -> tuple[State, float]:
    """Propose all the SDs, and carry the scores along with them."""
    position = transport.inverse(state.log_sd)
    trial, hastings = proposal.propose(position, rng)
    log_sd, log_jacobian = transport.forward(trial)
    new = State(state.target, log_sd, state.z)
    gain = new.log_density(prior) - state.log_density(prior) + log_jacobian - transport.forward(position)[1]
    acceptance = acceptance_probability(gain + hastings)
    return (new if rng.random() < acceptance else state), acceptance


def sample_given(model: Model, scales: LogScales, rng: np.random.Generator) -> DrawArray:
    """A draw of the scores for each draw of `scales`, which these data do not update."""
    log_sd, typical = scales.components, scales.mean().components
    target = Target.of(model, quadratic_at(model, typical), typical)
    state = _start(target, typical, rng)
    moves, scores = ScoreMoves(len(state.values)), np.empty((len(log_sd), len(state.z)), dtype=np.float32)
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
