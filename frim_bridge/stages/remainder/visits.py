"""Each visit's scales and working observations, given the population and the process."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from frim_bridge.arrays import BoolArray, FloatArray, IntArray, Rows
from frim_bridge.linalg.correlated import Series, pieces, quadratic_of
from frim_bridge.linalg.evidence import first_of_each, visit_patterns
from frim_bridge.linalg.quadratic import Normal
from frim_bridge.linalg.state_space import DEGREES, LEFTOVER, SQUARES, VARIANCE, Columns, Filter
from frim_bridge.model.families.sensor import Sensor
from frim_bridge.model.population import Model
from frim_bridge.model.residuals import NOISE, SOURCES, Remainder, ResidualProcess, Working
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.remainder.propagation import first_working, match_moments
from frim_bridge.stages.remainder.stand_ins import Fitted, exact, first_stand_ins, match_stand_ins, with_drawn_variances
from frim_bridge.system.parallel import in_threads, parallel_map

#: From a cold start: the rounds in all, and the sweeps of expectation propagation in each.
ROUNDS, SWEEPS = 3, 3
#: In a visit with this many points for each component, the scores' error is a small part of the squares. One
#: direction of it then stands for all, and the scores are not found again as the scales change.
LONG_VISIT = 30
POINTS_PER_TASK = 500_000
#: One step moves a subject's log scales by at most this much in any direction.
LONGEST_STEP = 1.5


@dataclass(frozen=True, eq=False)
class Leftovers:
    """What the fixed part and the components leave of `model`'s data, in units of the noise's SD.

    mean, root: (visits, components) and (visits, components, k), the scores' posterior mean and a root of their
    covariance. Summing squares over `columns` gives their posterior expectation, as the EM algorithm needs.
    """

    model: Model
    mean: FloatArray
    root: FloatArray
    noise_sd: float

    @classmethod
    def of(cls, model: Model, scales: LogScales) -> "Leftovers":
        normal = Normal(quadratic_of(model), scales.components, scales.noise)
        covariance = normal.covariance()
        covariance *= 1 + 1e-9 * np.eye(covariance.shape[1])
        return cls(model, normal.mean(), np.linalg.cholesky(covariance), float(np.exp(scales.noise)))

    def sketched(self, signs: FloatArray) -> "Leftovers":
        """With one column for the scores' error in place of k. For random `signs`, squares keep their expectation."""
        return replace(self, root=self.root @ signs[..., None])

    def columns(self, rows: Rows, series: Series) -> Columns:
        """The residuals at the scores' mean, then the directions of the scores' error."""
        model, weights = self.model, np.dstack([-self.mean[rows], self.root[rows]]) / self.noise_sd
        if model.population.random_terms.has_slopes:
            weights = model.column_weights(rows) @ weights
        data = (series.values - model.fixed_part(rows)) / self.noise_sd
        return Columns(np.array(model.column_values(rows), ndmin=3), weights, data[:, :, None])

    def fitted(self, rows: Rows) -> Fitted:
        """The observations or their stand-ins, and what they give the linear predictor."""
        model, series, dispersion = self.model, Series.of(self.model, rows), self.noise_sd**2
        kalman = series.filter(model.process, model.log_scales[rows])
        smoothed = kalman.smoothed(self.columns(rows, series))
        noise = model.process.variances_at(series.anchors)[..., NOISE] * np.exp(model.log_scales[rows, NOISE, None])
        mean, variance = series.values - self.noise_sd * smoothed.at_points(LEFTOVER), smoothed.at_points(VARIANCE)
        return Fitted(series.values, kalman.weight / dispersion, dispersion * noise, mean, dispersion * variance)

    def predictor(self, rows: Rows) -> tuple[Working, FloatArray, FloatArray]:
        """The same for a family without noise: the working observations, the mean and the variance."""
        found = self.fitted(rows)
        return Working(found.values, Series.of(self.model, rows).weights), found.mean, found.variance


def unexamined(model: Model, process: ResidualProcess, noise_sd: float) -> Model:
    """`model` with a remainder about whose scales its visits have said nothing yet."""
    family, y, working = model.family_at(), model.curves.values, None
    if family.stood_in(y).any() or not family.is_quadratic:
        working = first_stand_ins(family, y, noise_sd) if isinstance(family, Sensor) else first_working(family, y)
    return replace(model, remainder=Remainder.unexamined(process, model.curves.n_visits, working))


def examine_all(model: Model, process: ResidualProcess, scales: LogScales, n_jobs: int) -> Model:
    """`examine`, a few subjects at a time."""
    curves = model.curves
    tasks = (curves.starts[:-1] * curves.values.shape[1] // POINTS_PER_TASK)[curves.subject]
    edges = np.flatnonzero(np.diff(tasks, prepend=-1, append=-1))
    bare = replace(model, remainder=None)
    work = partial(_remainder_of, process, scales)
    parts = [bare.take(slice(*pair)) for pair in pairwise(edges)]
    each = parallel_map(work, parts, n_jobs, "Each visit's scales")
    if any(piece.working for piece in each):
        each = [
            replace(piece, working=piece.working or exact(task.curves.values))
            for piece, task in zip(each, parts, strict=True)
        ]
    return replace(model, remainder=Remainder.concatenate(each))


def _remainder_of(process: ResidualProcess, scales: LogScales, model: Model) -> Remainder:
    return examine(model, process, scales).residuals


def examine(model: Model, process: ResidualProcess, scales: LogScales) -> Model:
    """`model` with the remainder that its data give, at these SDs. No subject's part depends on another's data."""
    model, leftovers = unexamined(model, process, float(np.exp(scales.noise))), None
    for _ in range(ROUNDS):
        model = propagate(model, scales, SWEEPS)
        if process.is_white:
            continue
        if leftovers is None or model.residuals.working is not None or not _has_long_visits(model):
            leftovers = Leftovers.of(model, scales)
        weighed = weigh_scales(for_variances(replace(leftovers, model=model), scales, np.random.default_rng(0)))
        model = with_working(weighed, model.residuals.working)
    return propagate(model, scales, SWEEPS)


def _has_long_visits(model: Model) -> bool:
    return bool(model.curves.values.shape[1] > LONG_VISIT * len(model.population.variances))


def propagate(model: Model, scales: LogScales, sweeps: int) -> Model:
    """Improve the working observations, if there are any, by sweeps of expectation propagation."""
    if model.residuals.working is None:
        return model
    for _ in range(sweeps):
        leftovers = Leftovers.of(model, scales)
        each = in_threads(partial(_matched, leftovers), pieces(*model.curves.values.shape))
        model = with_working(model, Working.concatenate(each))
    return model


def _matched(leftovers: Leftovers, rows: slice) -> Working:
    family, y = leftovers.model.family_at(rows), leftovers.model.curves.values[rows]
    if not isinstance(family, Sensor):
        return match_moments(family, y, *leftovers.predictor(rows))
    return (
        match_stand_ins(family, y, leftovers.fitted(rows), leftovers.noise_sd) if family.stood_in(y).any() else exact(y)
    )


def for_variances(leftovers: Leftovers, scales: LogScales, rng: np.random.Generator) -> Leftovers:
    """Those by which variances are estimated. Only Student's noise has others than its stand-ins leave."""
    model, family, working = leftovers.model, leftovers.model.family, leftovers.model.residuals.working
    if not isinstance(family, Sensor) or family.shape is None or working is None:
        return leftovers
    y = model.curves.values
    each = [
        with_drawn_variances(family, y[rows], working.take(rows), leftovers.fitted(rows), rng)
        for rows in pieces(*y.shape)
    ]
    return Leftovers.of(with_working(model, Working.concatenate(each)), scales)


def with_working(model: Model, working: Working | None) -> Model:
    return replace(model, remainder=replace(model.residuals, working=working))


def weigh_scales(leftovers: Leftovers) -> Model:
    """Expand each visit's log-likelihood of its log scales about their present estimate: a step of Fisher scoring."""
    model = leftovers.model
    remainder, (visits, width), components = model.residuals, model.curves.values.shape, leftovers.mean.shape[1]
    if _has_long_visits(model):
        leftovers = leftovers.sketched((-1.0) ** np.arange(components))
    pattern = visit_patterns(model)
    each = in_threads(partial(_of_scales, leftovers, first_of_each(pattern)), pieces(visits, width))
    squares, degrees, expected = map(np.concatenate, zip(*each, strict=True))
    # Where the squares are larger than expected so is the curvature, and the expected one would overshoot.
    excess = np.sqrt(np.maximum(squares / np.maximum(degrees, 1e-12), 1))
    information, slope = expected[pattern] * excess[:, :, None] * excess[:, None, :], (squares - degrees) / 2
    if not model.family.has_noise:
        information[:, NOISE] = information[:, :, NOISE] = slope[:, NOISE] = 0
    information += _damping(information, slope, model.curves.starts)[model.curves.subject]
    # Heavy tails make the squares vary more than the normal likelihood thinks, so it is tempered.
    effect = remainder.process.volatility.design_effect(remainder.process.step)
    pull = slope + np.einsum("vjk,vk->vj", information, model.log_scales)
    return replace(model, remainder=replace(remainder, information=information / effect, pull=pull / effect))


def _of_scales(leftovers: Leftovers, is_first: BoolArray, rows: slice) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each visit's squares and degrees, and the Fisher information of those that are the first of their pattern."""
    model, series, first = leftovers.model, Series.of(leftovers.model, rows), is_first[rows]
    kalman = series.filter(model.process, model.log_scales[rows])
    sums = series.sources(kalman, leftovers.columns(rows, series)).by_visit()
    known = None if np.ndim(series.extra) else sums[first, DEGREES]
    return sums[:, SQUARES], sums[:, DEGREES], fisher_information(kalman.take(first), known)


def _damping(information: FloatArray, slope: FloatArray, starts: IntArray) -> FloatArray:
    """(subjects, sources, sources): what each of a subject's visits needs more, to keep to the `LONGEST_STEP`.

    The likelihood is nearly linear in the variance of a source that is too small. Its expansion in the log then calls
    for the factor by which the variance should grow, not for its log. Near the optimum this adds next to nothing.
    """
    sizes, vectors = np.linalg.eigh(np.add.reduceat(information, starts[:-1]))
    needed = np.abs(np.einsum("ij,ijk->ik", np.add.reduceat(slope, starts[:-1]), vectors)) / LONGEST_STEP
    return np.asarray(vectors * (np.maximum(needed - sizes, 0) / np.diff(starts)[:, None])[:, None] @ vectors.mT)


def fisher_information(kalman: Filter, degrees: FloatArray | None = None) -> FloatArray:
    """(visits, sources, sources): about the log scales, from each source's `degrees` summed over a visit, if known.

    With V_j the covariance that source j adds to V, it is tr(V^-1 V_j V^-1 V_k) / 2. The degrees are tr(V^-1 V_j),
    so that is half of diag(degrees) less their derivatives. Scaling all three sources changes no degrees, which
    gives the derivatives in the noise from the other two.
    """

    def degrees_at(change: FloatArray | float) -> FloatArray:
        return Filter(kalman.steps, kalman.scales * change, kalman.weight).smoothed().by_visit()[:, DEGREES]

    step, degrees = 1e-4, degrees_at(1) if degrees is None else degrees
    slopes = [(degrees_at(change) - degrees) / step for change in np.exp(step * np.eye(2))]
    information = (degrees[:, :, None] * np.eye(len(SOURCES)) - np.dstack([*slopes, -slopes[0] - slopes[1]])) / 2
    sizes, vectors = np.linalg.eigh((information + information.mT) / 2)
    return np.asarray(vectors * np.maximum(sizes, 0)[:, None] @ vectors.mT)
