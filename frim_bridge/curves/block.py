"""The posterior of a few subjects. Working block by block, nothing holds draws x visits x points at once."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from frim_bridge.arrays import DrawArray, FloatArray, IntArray
from frim_bridge.linalg.correlated import evidence_of
from frim_bridge.linalg.evidence import Evidence, on_own_scores, score_layout
from frim_bridge.linalg.independent import sites_at
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.population import Model, PopulationDraws
from frim_bridge.model.scales import LogScales
from frim_bridge.model.terms import RandomCurve
from frim_bridge.system.parallel import checkpoint

#: Gaussian scores' moments average their exact conditional moments over this many of the SDs' draws.
MIXED_DRAWS = 64


@dataclass(frozen=True, eq=False)
class Block:
    """model: the block's visits alone. scales: (draws,). stored: (draws, scores), unless they are normal.

    picked: which of the fit's draws `draws` has; by default all. The moments always come from all.
    """

    model: Model
    scales: LogScales
    stored: DrawArray | None
    streams: IntArray
    population_draws: PopulationDraws | None
    picked: IntArray | None = None
    mixed_draws: int = MIXED_DRAWS

    def fresh(self) -> "Block":
        """The same, with nothing cached."""
        return replace(self)

    def redrawn(self, picked: IntArray, salt: int, order: FloatArray) -> "Block":
        """With these draws of the fit, other random streams, and the population's draws ranked by `order`."""
        draws = self.population_draws
        shuffled = draws and draws.take(order[: len(draws.noise_sd)].argsort())
        return replace(self, picked=picked, streams=self.streams ^ salt, population_draws=shuffled)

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

    @cached_property
    def drawn_scales(self) -> LogScales:
        """The SDs that go with `draws`."""
        return self.scales if self.picked is None else self.scales[self.picked]

    def _standard_normal(self, draws: int, salt: int = 0) -> DrawArray:
        """(draws, scores), from each subject's own stream."""
        pairs = zip(map(np.random.default_rng, self.streams ^ salt), np.diff(self.layout.offsets), strict=True)
        return np.hstack([rng.standard_normal((draws, size), np.float32) for rng, size in pairs])

    @cached_property
    def draws(self) -> DrawArray:
        """(scores, draws), given the population."""
        if self.stored is not None:
            return _transposed(self.stored if self.picked is None else self.stored[self.picked])
        noise = self._standard_normal(len(self.drawn_scales))
        for draw, scales in enumerate(self.drawn_scales):
            checkpoint()
            noise[draw] = self.normal(scales).scores(noise[draw])
        return np.ascontiguousarray(noise.T)

    @cached_property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the covariance of the scores in each visit's curve, given the population."""
        index = self.layout.index
        covariance = np.zeros((*index.shape, index.shape[1]))
        if self.stored is not None:
            draws = self.draws if self.picked is None else _transposed(self.stored)
            mean = draws.mean(axis=1, dtype=float)
            for start in range(0, len(index), 16):
                rows = index[start : start + 16]
                centred = draws[rows] - mean[rows, None].astype(np.float32)
                covariance[start : start + 16] = centred @ centred.transpose(0, 2, 1)
            return mean[index], covariance / (len(self.scales) - 1)
        chosen = self.scales[np.unique(np.linspace(0, len(self.scales) - 1, self.mixed_draws).astype(int))]
        means = np.empty((len(chosen), self.layout.size))
        for draw, scales in enumerate(chosen):
            normal = self.normal(scales)
            normal.covariance(covariance)
            means[draw] = normal.scores()
        mean = means.mean(axis=0)
        deviations = np.ascontiguousarray((means - mean).T)[index]
        return mean[index], (covariance + deviations @ deviations.transpose(0, 2, 1)) / len(chosen)

    @cached_property
    def _given_population(self) -> DrawArray:
        """(1 or 2, population draws, scores): the scores' mean given each; and a draw less that mean."""
        draws, population = self.population_draws, self.model.population
        assert draws is not None
        out = np.empty((1 if draws.unresolved is None else 2, len(draws.loadings), self.layout.size), dtype=np.float32)
        if draws.unresolved is not None:
            out[1] = self._standard_normal(len(draws.loadings), salt=1)
        for draw, loadings in enumerate(draws.loadings):
            checkpoint()
            quadratic = self._evidence.quadratic(
                self.layout, population.random_terms, loadings, draws.coefficients[draw] - population.coefficients
            )
            normal = Normal(quadratic, np.zeros(len(population.variances)), np.log(draws.noise_sd[draw]))
            out[0, draw] = normal.scores()
            if draws.unresolved is not None:
                out[1, draw] = normal.scores(out[1, draw]) - out[0, draw]
        return out

    def shifts(self, part: RandomCurve, rows: IntArray, with_fixed: bool) -> DrawArray | None:
        """(population draws, rows, splines): how far each draw of the population moves the curves' means.

        The curves are those of `part` at the visits `rows`, and `with_fixed` adds the fixed part to them. The total
        has the splines of all channels.
        By the law of total variance these add to the uncertainty given the population (Kass and Steffey 1989).
        That knows only the estimated eigenfunctions, so a draw of what lies outside them is added here too.
        """
        draws, population = self.population_draws, self.model.population
        if draws is None:
            return None
        design, terms = self.model.design, population.random_terms
        loadings = [own[:, :, part.columns] for own in (draws.loadings, draws.unresolved) if own is not None]
        scores = self._given_population.take(self.layout.index[rows][:, terms.component[part.columns]], axis=2)
        if part.is_total and terms.has_slopes:
            scores *= design.multipliers[rows][:, terms.effect].astype(np.float32)
        if part.is_total:
            loadings = [design.stack_random(own, terms) for own in loadings]
        weights, functions = np.concatenate(scores, axis=2), np.concatenate(loadings, axis=2)
        if with_fixed:
            matrix = np.broadcast_to(design.matrix[rows], (len(weights), len(rows), len(design.terms)))
            weights = np.concatenate([weights, matrix], axis=2, dtype=np.float32)
            functions = np.dstack([functions, design.stack_fixed(draws.coefficients - population.coefficients)])
        curves: DrawArray = weights @ np.ascontiguousarray(functions.transpose(0, 2, 1), dtype=np.float32)
        curves -= curves.mean(axis=0)
        return curves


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
