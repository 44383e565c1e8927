"""The posterior of a few subjects. Working block by block, nothing holds draws x visits x points at once."""

from dataclasses import dataclass, replace

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray, IntArray, evenly_spaced
from frim_bridge.curves.reported import Reported
from frim_bridge.linalg.correlated import evidence_of
from frim_bridge.linalg.evidence import Evidence, multiply, on_own_scores, score_layout
from frim_bridge.linalg.independent import sites_at
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.design import Design
from frim_bridge.model.population import Model, PopulationDraws
from frim_bridge.model.scales import LogScales
from frim_bridge.model.terms import RandomCurve
from frim_bridge.system.caching import cached_property
from frim_bridge.system.parallel import checkpoint

#: Normal scores' moments average their exact conditional moments over at most this many of the SDs' draws.
MIXED_DRAWS = 64


@dataclass(frozen=True, eq=False)
class Block:
    """model: the block's visits alone. scales: (draws,). stored: (draws, scores), unless they are normal.

    seed: of what all subjects' draws share. reported: the fit's coefficients, if they are not the model's.
    usual: the design of the subjects' usual visits, if those are asked for.
    picked: which of the fit's draws `draws` has; by default all. The moments always come from all.
    """

    model: Model
    scales: LogScales
    stored: DrawArray | None
    streams: IntArray
    population_draws: PopulationDraws | None
    seed: int = 0
    reported: Reported | None = None
    picked: IntArray | None = None
    usual: Design | None = None

    @property
    def sides(self) -> list["Block"]:
        """A block for each linear predictor of the outcome."""
        return [self]

    def fresh(self) -> "Block":
        """The same, with nothing cached."""
        return replace(self)

    def redrawn(self, picked: IntArray, salt: int, order: FloatArray) -> "Block":
        """With these draws of the fit, other random streams, and the population's draws ranked by `order`."""
        draws = self.population_draws
        shuffled = draws and draws.ranked(order)
        return replace(
            self, picked=picked, streams=self.streams ^ salt, seed=self.seed ^ salt, population_draws=shuffled
        )

    @cached_property
    def layout(self) -> Layout:
        return score_layout(self.model)

    @cached_property
    def _evidence(self) -> Evidence:
        return evidence_of(self.model, None if self.model.has_normal_scores else sites_at(self.model, *self.moments))

    @cached_property
    def _quadratic(self) -> Quadratic:
        return on_own_scores(self._evidence, self.model, self.layout)

    def normal(self, scales: LogScales) -> Normal:
        """The scores' posterior at these SDs, or its normal approximation."""
        return Normal(self._quadratic, scales.components, scales.noise)

    def influences(self, components: slice) -> FloatArray:
        """(visits, components): how far each visit's residuals move these scores of its subject."""
        normal, quadratic = self.normal(self.scales.mean()), self._quadratic
        pulls = quadratic.linear - multiply(quadratic.gram, quadratic.pattern, normal.mean())
        return np.asarray(np.einsum("vkl,vl->vk", normal.covariance()[:, components, components], pulls[:, components]))

    @cached_property
    def drawn_scales(self) -> LogScales:
        """The SDs that go with `draws`."""
        return self.scales if self.picked is None else self.scales[self.picked]

    def _standard_normal(self, draws: int, salt: int = 0) -> DrawArray:
        """(draws, scores), from each subject's own stream."""
        pairs = zip(map(np.random.default_rng, self.streams ^ salt), np.diff(self.layout.offsets), strict=True)
        return np.hstack([rng.standard_normal((draws, size), np.float32) for rng, size in pairs])

    @property
    def draws(self) -> DrawArray:
        """(scores, draws), given the population."""
        return self._own_draws

    @cached_property
    def _own_draws(self) -> DrawArray:
        if self.stored is not None:
            return _transposed(self.stored if self.picked is None else self.stored[self.picked])
        noise = self._standard_normal(len(self.drawn_scales))
        for draw, scales in enumerate(self.drawn_scales):
            checkpoint()
            noise[draw] = self.normal(scales).scores(noise[draw])
        return np.ascontiguousarray(noise.T)

    @property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the covariance of the scores in each visit's curve, given the population."""
        return self._mixture[:2]

    def variation(self, rows: IntArray, components: slice) -> FloatArray:
        """(rows,): the squared coefficient of variation of these scores' summed variance, over the SDs' draws."""
        variances = self._mixture[2][:, rows, components].sum(axis=2)
        return np.asarray(variances.var(axis=0) / np.maximum(variances.mean(axis=0), 1e-150) ** 2)

    @cached_property
    def _mixture(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The `moments`, and the (draws, visits, components) variances given each draw of the SDs."""
        index = self.layout.index
        covariance = np.zeros((*index.shape, index.shape[1]))
        diagonals = np.einsum("vkk->vk", covariance)
        if self.stored is not None:
            draws = _transposed(self.stored) if self.picked is not None else self._own_draws
            mean = draws.mean(axis=1, dtype=float)
            for start in range(0, len(index), 16):
                rows = index[start : start + 16]
                centred = draws[rows] - mean[rows, None].astype(np.float32)
                covariance[start : start + 16] = centred @ centred.transpose(0, 2, 1)
            return mean[index], covariance / (len(self.scales) - 1), diagonals[None]
        most = min(MIXED_DRAWS, len(self.population_draws.noise_sd) if self.population_draws else MIXED_DRAWS)
        chosen = self.scales[evenly_spaced(len(self.scales), most)]
        means, sums = np.empty((len(chosen), self.layout.size)), np.zeros((len(chosen) + 1, *index.shape))
        for draw, scales in enumerate(chosen):
            normal = self.normal(scales)
            normal.covariance(covariance)
            means[draw], sums[draw + 1] = normal.scores(), diagonals
        mean = means.mean(axis=0)
        deviations = np.ascontiguousarray((means - mean).T)[index]
        return mean[index], (covariance + deviations @ deviations.mT) / len(chosen), np.diff(sums, axis=0)

    @cached_property
    def _responses(self) -> tuple[DrawArray, FloatArray, FloatArray]:
        """How the scores answer each draw of the population, and then each direction of its chance means.

        That is the (n, 3, scores) mean given it, a draw less that mean, and the answer to its shared curves; the
        (n, 3, splines, columns) functions that those are scores of; and the (n, splines, terms) change in the
        coefficients. Without shared levels there are 2.
        """
        draws, population = self.population_draws, self.model.population
        assert draws is not None
        terms, directions = population.random_terms, np.moveaxis(draws.chance_means.directions, 2, 0)
        changes, count = np.vstack([draws.coefficients - population.coefficients, directions]), len(draws.loadings)
        parts = 2 + (self._shared_changes is not None)
        scores = np.zeros((len(changes), parts, self.layout.size), dtype=np.float32)
        functions = np.zeros((len(changes), parts, *population.functions.shape))
        functions[:count, 0], functions[:count, 1] = draws.loadings, draws.unresolved
        functions[count:, 0], functions[:, 2:] = population.functions, population.functions
        for draw, noise in enumerate(self._standard_normal(count, salt=1)):
            checkpoint()
            quadratic = self._evidence.quadratic(self.layout, terms, draws.loadings[draw], changes[draw])
            normal = Normal(quadratic, np.zeros(len(population.variances)), np.log(draws.noise_sd[draw]))
            scores[draw, :2] = normal.scores(), normal.color(noise.astype(float))
        typical = self.normal(self.scales.mean())

        def answer(curves: FloatArray) -> FloatArray:
            pulled = self.layout.collect(self._evidence.pulls(terms, population.functions, curves))
            return -typical.color(typical.whiten(typical.precision * pulled))

        for number, direction in enumerate(directions, count):
            scores[number, 0] = answer(self.model.design.matrix @ self.model.design.stack_fixed(direction).T)
        for number, curves in enumerate(() if self._shared_changes is None else self._shared_changes):
            scores[number, 2] = answer(self._own_design.stack_shared(curves.astype(float)))
        return scores, functions, changes

    @cached_property
    def _shared_changes(self) -> FloatArray | None:
        """(n, curves, splines): those of the block's shared curves that go with `_responses`."""
        draws = self.population_draws
        if draws is None or draws.shared is None or draws.chance_means.shared is None:
            return None
        return np.vstack([draws.shared, draws.chance_means.shared])

    @cached_property
    def _own_design(self) -> Design:
        """The design, with its shared curves numbered as in `_shared_changes`."""
        design = self.model.design
        return replace(design, shared=np.unique(design.shared, return_inverse=True)[1].reshape(design.shared.shape))

    @cached_property
    def shown(self) -> Model:
        """The model at whose covariates the curves are given."""
        return self.model if self.usual is None else replace(self.model, design=self.usual)

    def population_errors(self, curve: RandomCurve, rows: IntArray, with_fixed: bool) -> DrawArray:
        """(rows, splines, n): how far each draw of the population moves the curves, and then each chance mean.

        The curves are `curve` at the visits `rows`, and `with_fixed` adds the fixed part to them. The total has the
        splines of all channels.
        By the law of total variance these add to the uncertainty given the population (Kass and Steffey 1989).
        That knows only the estimated eigenfunctions, so a draw of what lies outside them is added here too.
        """
        design, terms, draws = self.shown.design, self.model.population.random_terms, self.population_draws
        if draws is None:
            return np.zeros(
                (len(rows), self.model.population.basis.size * (design.channels if curve.is_total else 1), 0),
                np.float32,
            )
        scores, functions, changes = self._responses
        scores = scores.take(self.layout.index[rows][:, terms.component[curve.columns]], axis=2)
        functions = functions[..., curve.columns]
        if curve.is_total:
            scores *= design.multipliers[rows][:, terms.effect].astype(np.float32)
            functions = design.stack_random(functions, terms)
        weights, functions = list(scores.swapaxes(0, 1)), np.dstack(list(functions.swapaxes(0, 1)))
        if with_fixed:
            weights.append(np.broadcast_to(design.matrix[rows], (len(scores), len(rows), len(design.terms))))
            functions = np.dstack([functions, design.stack_fixed(changes)])
        errors = np.concatenate(weights, axis=2, dtype=np.float32) @ np.ascontiguousarray(functions.mT, np.float32)
        if curve.is_total and self._shared_changes is not None:
            errors += replace(design, shared=self._own_design.shared).take(rows).stack_shared(self._shared_changes)
        errors[: len(draws.loadings)] -= errors[: len(draws.loadings)].mean(axis=0)
        return np.ascontiguousarray(errors.transpose(1, 2, 0))


def _transposed(draws: DrawArray) -> DrawArray:
    """A contiguous `draws.T`, copied in strips that stay in the processor's cache."""
    out = np.empty(draws.shape[::-1], draws.dtype)
    for start in range(0, len(draws), 64):
        out[:, start : start + 64] = draws[start : start + 64].T
    return out


def take_subjects(model: Model, subjects: IntArray) -> Model:
    """The model of the ascending `subjects` alone."""
    return model.take(spans(model.curves.starts, subjects))


def spans(starts: IntArray, subjects: IntArray) -> IntArray | slice:
    """The positions from `starts[i]` to `starts[i + 1]`, for each of the ascending `subjects`."""
    if subjects[-1] - subjects[0] == len(subjects) - 1:
        return slice(starts[subjects[0]], starts[subjects[-1] + 1])
    return np.concatenate([np.arange(starts[i], starts[i + 1]) for i in subjects])
