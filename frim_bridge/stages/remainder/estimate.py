"""One round of estimating the residual process given the population: an iteration of the EM algorithm."""

from dataclasses import dataclass, replace

import numpy as np

from frim_bridge.arrays import FloatArray, IntArray, evenly_spaced
from frim_bridge.data.curves import Curves
from frim_bridge.linalg.correlated import Series
from frim_bridge.model.families import NOISE_SD, ShapedFamily
from frim_bridge.model.families.sensor import Sensor
from frim_bridge.model.population import Model
from frim_bridge.model.residuals import NOISE, SOURCES, ResidualProcess, Volatility
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.family_shape import improve_shape, sampled_visits
from frim_bridge.stages.remainder.process_fit import PROFILE_EFFECTS, USUAL_RANGES, Improved, ProcessFit
from frim_bridge.stages.remainder.scale_distribution import PRIOR_COVARIANCE, fit_scale_distribution, fit_volatility
from frim_bridge.stages.remainder.stand_ins import improve_tails
from frim_bridge.stages.remainder.visits import (
    Leftovers,
    for_variances,
    propagate,
    unexamined,
    weigh_scales,
    with_working,
)

#: What all visits share is estimated from a sample of them with this many points, but of at least so many visits.
SAMPLED_POINTS, SAMPLED_VISITS = 60_000, 200
FIRST_STEPS, LATER_STEPS = 12, 6
FIRST_STRENGTHS = np.full(len(PROFILE_EFFECTS), 0.3)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A `model` with a remainder, the `noise_sd` to which that is relative, and the profiles' penalty `strengths`."""

    model: Model
    noise_sd: float
    strengths: FloatArray

    @property
    def scales(self) -> LogScales:
        noise = {NOISE_SD: np.log(np.asarray(self.noise_sd))} if self.model.family.has_noise else {}
        return LogScales(np.log(self.model.population.variances) / 2, noise)


def usual_step(curves: Curves) -> float:
    """The median distance between neighbouring points."""
    return float(np.nanmedian(np.diff(curves.locations)))


def first_estimate(model: Model, noise_sd: float, variance: float, unit: float, rng: np.random.Generator) -> Estimate:
    """From a start at which the remainder has this `variance`."""
    population, sources, variance = model.population, len(SOURCES), variance / noise_sd**2
    process = ResidualProcess(
        population.basis,
        usual_step(model.curves),
        ranges=np.ptp(model.curves.span) * USUAL_RANGES,
        variances=np.array([variance / 2 + 0.02, variance / 2 + 0.02, 1]),
        profiles=np.zeros((population.basis.size, sources)),
        subject_covariance=PRIOR_COVARIANCE,
        visit_covariance=PRIOR_COVARIANCE,
        volatility=Volatility(),
    )
    start = Estimate(unexamined(model, process, noise_sd), noise_sd, FIRST_STRENGTHS)
    return improve(start, unit, rng, first=True)


def improve(estimate: Estimate, unit: float, rng: np.random.Generator, first: bool = False) -> Estimate:
    """Update what the visits share, then each one's scales, then their distribution. `unit` is the outcome's SD."""
    model = propagate(estimate.model, estimate.scales, 4 if first else 2)
    leftovers = Leftovers.of(model, estimate.scales)
    leftovers = for_variances(replace(leftovers, model=with_better_shape(leftovers)), estimate.scales, rng)
    model, working = leftovers.model, model.residuals.working
    process, of_components, strengths, _ = _improve_process(estimate, leftovers, unit, rng, first)
    population = model.population
    all_variances = np.r_[population.variances[: -len(of_components)], estimate.noise_sd**2 * of_components]
    model = replace(_with_process(model, process), population=replace(population, variances=all_variances))
    model = weigh_scales(
        Leftovers.of(model, replace(estimate, model=model).scales) if first else replace(leftovers, model=model)
    )
    model, center = fit_scale_distribution(model)
    variances = process.variances * np.exp(center)
    noise_variance = variances[NOISE] if model.family.has_noise else 1.0
    variances = np.append(variances[:NOISE] / noise_variance, 1)
    model = with_working(_with_process(model, replace(model.process, variances=variances)), working)
    return with_noise_sd(
        Estimate(model, estimate.noise_sd, strengths), estimate.noise_sd * float(np.sqrt(noise_variance))
    )


def with_noise_sd(estimate: Estimate, noise_sd: float) -> Estimate:
    """A sensor's stand-ins depend on the noise, so they take two sweeps to follow it."""
    model, working = estimate.model, estimate.model.residuals.working
    if working is None or working.extra is None:
        return replace(estimate, noise_sd=noise_sd)
    working = replace(working, extra=working.extra * (estimate.noise_sd / noise_sd) ** 2)
    moved = Estimate(with_working(model, working), noise_sd, estimate.strengths)
    return replace(moved, model=propagate(moved.model, moved.scales, 2))


def with_better_shape(leftovers: Leftovers) -> Model:
    """Their model, after a step for its family's shape if it has one."""
    model, family, rows = leftovers.model, leftovers.model.family, sampled_visits(leftovers.model.curves)
    if isinstance(family, ShapedFamily):
        return replace(model, family=improve_shape(family, model.curves.values[rows], *leftovers.predictor(rows)))
    if isinstance(family, Sensor) and family.shape is not None:
        return replace(model, family=improve_tails(family, model.curves.values[rows], leftovers.fitted(rows)))
    return model


def improve_stand_ins(estimate: Estimate) -> Model:
    """A round for a sensor whose noise is independent."""
    model = with_better_shape(Leftovers.of(propagate(estimate.model, estimate.scales, 2), estimate.scales))
    return propagate(model, estimate.scales, 1)


def _with_process(model: Model, process: ResidualProcess) -> Model:
    return replace(model, remainder=replace(model.residuals, process=process))


def sampled_rows(curves: Curves) -> IntArray:
    return evenly_spaced(curves.n_visits, max(SAMPLED_POINTS // curves.values.shape[1], SAMPLED_VISITS))


def _improve_process(
    estimate: Estimate, leftovers: Leftovers, unit: float, rng: np.random.Generator, first: bool
) -> Improved:
    model, rows = leftovers.model, sampled_rows(leftovers.model.curves)
    series, term = Series.of(model, rows), model.population.random_terms.visit
    sketch = leftovers.sketched(rng.choice([-1.0, 1.0], leftovers.mean.shape))
    outer = np.arange(sketch.mean.shape[1]) < term.components.start
    data = replace(sketch, mean=sketch.mean * outer, root=sketch.root * outer[:, None]).columns(rows, series).formed()
    weights = model.column_weights(rows)[:, term.columns, term.components]
    functions = model.column_values(rows)[..., term.columns] @ (
        weights[:1] if (weights == weights[0]).all() else weights
    )
    fit = ProcessFit(model, rows, series, functions, data, (unit / estimate.noise_sd) ** 2)
    variances = model.population.variances[term.components] / estimate.noise_sd**2
    # Either source may be the one that reaches far, and a search does not cross from one arrangement to the other.
    starts = [model.process.ranges, model.process.ranges[::-1]][: 1 + first]
    each = (
        fit.improve(ranges, variances, estimate.strengths, FIRST_STEPS if first else LATER_STEPS) for ranges in starts
    )
    found = max(each, key=lambda own: own.log_density)
    if first or not model.family.has_noise or model.family.is_on_log_scale or model.family.shape:
        return found
    innovations = fit.filter(found.process).whiten(sketch.columns(rows, series).formed()[:, :, :1])[:, :, 0]
    volatility = fit_volatility(
        np.where((series.weights > 0) & (series.extra == 0), innovations, np.nan), found.process.step
    )
    return found._replace(process=replace(found.process, volatility=volatility))
