"""The state of a chain for outcomes that are not Gaussian, and the choice of each subject's update of its scores."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray, IntArray
from frim_bridge.kernels.jit import kernel
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.population import Model
from frim_bridge.stages.scores import cubic, hamiltonian, likelihood
from frim_bridge.stages.scores.variances import Prior

#: During warm-up, a subject whose acceptance over a window falls outside this range gets more or fewer steps.
ACCEPTANCE_RANGE, WINDOW = (0.8, 0.97), 10
#: A single step can stick for hundreds of iterations in a tail that is heavier than the normal one.
FEWEST_STEPS, MOST_STEPS = 2, 128
#: The cubic is tried in these updates of the warm-up. A subject keeps it if its acceptance is at least this.
TRIAL, CUBIC_ACCEPTANCE = range(10, 40), 0.8
#: The cubic is least like the posterior in the tails. So one in this many updates has the exact gradient for all.
EXACT_INTERVAL = 20


@dataclass(frozen=True, eq=False)
class Target:
    """The exact likelihood, and its quadratic approximation."""

    data: likelihood.Likelihood
    quadratic: Quadratic

    @classmethod
    def of(cls, model: Model, quadratic: Quadratic, log_sd: FloatArray) -> "Target":
        return cls(likelihood.prepare(model, quadratic.layout, Normal(quadratic, log_sd).scores()), quadratic)


class State:
    """The SDs and the scores, with each subject's log-likelihood there. `z` is the scores' position in `normal`.

    The likelihood's `gradient` is computed when it is needed, and `has_gradient` says for which subjects it stands.
    """

    def __init__(self, target: Target, log_sd: FloatArray, z: FloatArray) -> None:
        self.target, self.layout, self.log_sd, self.z = target, target.quadratic.layout, log_sd, z
        self.normal = Normal(target.quadratic, log_sd)
        self._place(self.normal.scores(z))

    def _place(self, scores: FloatArray) -> None:
        self.scores = scores
        self.values = likelihood.evaluate_all(self.target.data, self.layout.offsets, scores, with_gradient=False)[0]
        self.gradient, self.has_gradient = np.empty(len(scores)), np.zeros(len(self.values), dtype=bool)

    def moved(self, log_sd: FloatArray, scores: FloatArray) -> "State":
        """Another state, which measures its position in the same `normal`."""
        other = copy(self)
        other.log_sd, other.z = log_sd, self.normal.standardize(scores)
        other._place(scores)
        return other

    def squares(self) -> FloatArray:
        """The sum of each component's squared scores."""
        return _sum_squares(self.scores, self.layout.component, len(self.log_sd))

    def log_joint(self, prior: Prior) -> float:
        """The posterior density of the log SDs and the scores."""
        of_scores = self.squares() @ np.exp(-2 * self.log_sd) / 2 + self.layout.units @ self.log_sd
        return float(self.values.sum() - of_scores + prior.log_density(self.log_sd).sum())

    def log_density(self, prior: Prior) -> float:
        """The posterior density of (log SDs, z), when `normal` is the approximation at the state's own SDs."""
        of_scores = self.values.sum() - self.squares() @ self.normal.prior / 2 + self.normal.log_volume
        return float(of_scores + prior.log_density(self.log_sd).sum())

    def use(self, normal: Normal) -> None:
        """Keep the scores, and measure their position in `normal`."""
        if normal is not self.normal:
            self.normal, self.z = normal, normal.standardize(self.scores)


@kernel
def _sum_squares(scores: FloatArray, component: IntArray, components: int) -> FloatArray:
    out = np.zeros(components)
    for k in range(len(scores)):
        out[np.uint64(component[k])] += scores[k] * scores[k]
    return out


class ScoreMoves:
    """Hamiltonian updates, with the exact gradient or with that of a cubic, the `guide`.

    The warm-up settles which subjects are `guided`, and each subject's number of `steps` with the exact gradient.
    """

    def __init__(self, target: Target, guide: cubic.Cubic | None = None) -> None:
        subjects, self.guide, self._room = len(target.data.starts) - 1, guide, likelihood.Room.of(target.data)
        self.steps, self.guided = np.full(subjects, FEWEST_STEPS), np.zeros(subjects, dtype=bool)
        self._rates: list[FloatArray] = []
        self._updates, self._trial_rates = 0, np.zeros(subjects)

    def update(self, state: State, rng: np.random.Generator, tune: bool) -> FloatArray:
        """Update all the scores, and return each subject's acceptance rate. A `guide` must be of `state.normal`."""
        on_trial = tune and self.guide is not None and self._updates in TRIAL
        guided: BoolArray = on_trial | (self.guided & (self._updates % EXACT_INTERVAL > 0))
        prior, rates = np.exp(-2 * state.log_sd).take(state.layout.component), np.empty(len(guided))
        position, gradient = (state.z, state.scores, state.values), (state.gradient, state.has_gradient)
        given = state.target.data, state.normal.factor, state.normal.center, prior, state.layout.offsets, position
        if self.guide is not None and guided.any():
            cubic.sweep(
                *given,
                self.guide,
                rng.standard_normal(len(prior), np.float32),
                np.flatnonzero(guided),
                rates,
                self._room,
                rng,
            )
        hamiltonian.sweep(*given, gradient, np.flatnonzero(~guided), self.steps, rates, self._room, rng)
        state.has_gradient = ~guided
        if on_trial:
            self._trial_rates += rates / len(TRIAL)
            if self._updates == TRIAL[-1]:
                self.guided = self._trial_rates >= CUBIC_ACCEPTANCE
        if tune:
            self._tune_steps(np.where(guided, np.nan, rates))
        self._updates += 1
        return rates

    def _tune_steps(self, rates: FloatArray) -> None:
        """A subject that was guided within the window has NaN among its `rates`, and keeps its steps."""
        self._rates.append(rates)
        if len(self._rates) == WINDOW:
            rate, self._rates = np.mean(self._rates, axis=0), []
            factor = np.select([rate < 0.3, rate < ACCEPTANCE_RANGE[0], rate > ACCEPTANCE_RANGE[1]], [3, 1.4, 0.5], 1)
            self.steps = np.clip(np.ceil(self.steps * factor), FEWEST_STEPS, MOST_STEPS).astype(np.intp)
