"""One round of estimating the residual process given the population: an iteration of the EM algorithm."""

from dataclasses import dataclass, replace

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.data.curves import Curves
from frim_bridge.linalg.correlated import Series
from frim_bridge.model.families import NOISE_SD, ShapedFamily
from frim_bridge.model.population import Model
from frim_bridge.model.residuals import NOISE, SOURCES, ResidualProcess, Volatility
from frim_bridge.model.scales import LogScales
from frim_bridge.stages.family_shape import improve_shape, sampled_visits
from frim_bridge.stages.remainder.process_fit import PROFILE_EFFECTS, Limits, ProcessFit
from frim_bridge.stages.remainder.scale_distribution import PRIOR_COVARIANCE, fit_scale_distribution, fit_volatility
from frim_bridge.stages.remainder.visits import Leftovers, propagate, unexamined, weigh_scales

#: What all visits share is estimated from a sample of them with this many points, but of at least so many visits.
SAMPLED_POINTS, SAMPLED_VISITS = 60_000, 200
#: The two starts' ranges, as shares of the domain: either part may be the one that reaches far.
FIRST_RANGES = ((0.3, 0.04), (0.03, 0.2))
FIRST_STEPS, LATER_STEPS = 12, 6
FIRST_STRENGTHS = np.full(len(PROFILE_EFFECTS), 0.3)
#: In units of the outcome's variance or of the link: the least for the noise and for a part, and the most for a part.
LEAST_NOISE, LEAST_VARIANCE, MOST_VARIANCE = 1e-7, 1e-9, 50.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A `model` with a remainder, the `noise_sd` to which that is relative, and the profiles' penalty `strengths`."""

    model: Model
    noise_sd: float
    strengths: FloatArray

    @property
    def process(self) -> ResidualProcess:
        assert self.model.remainder is not None
        return self.model.remainder.process

    @property
    def scales(self) -> LogScales:
        noise = {NOISE_SD: np.log(np.asarray(self.noise_sd))} if self.model.family.has_noise else {}
        return LogScales(np.log(self.model.population.variances) / 2, noise)


def usual_step(curves: Curves) -> float:
    """The median distance between neighbouring points."""
    return float(np.nanmedian(np.diff(curves.locations)))


def first_estimate(model: Model, noise_sd: float, leading: int, unit: float, rng: np.random.Generator) -> Estimate:
    """The process as if there were only the `leading` visit components. Others would keep what they took from it."""
    population, sources = model.population, len(SOURCES)
    others, visit = population.variances.copy(), population.random_terms.visit.components
    visit = slice(visit.start + leading, visit.stop)
    variance, others[visit] = population.variances[visit].sum() / noise_sd**2, 1e-8 * unit**2
    process = ResidualProcess(
        population.basis,
        usual_step(model.curves),
        ranges=np.ptp(model.curves.span) * np.array([0.1, 0.1]),
        variances=np.array([variance / 2 + 0.1, variance / 2 + 0.1, 1]),
        profiles=np.zeros((population.basis.size, sources)),
        subject_covariance=PRIOR_COVARIANCE,
        visit_covariance=PRIOR_COVARIANCE,
        volatility=Volatility(),
    )
    alone = unexamined(replace(model, population=replace(population, variances=others)), process)
    estimate = improve(improve(Estimate(alone, noise_sd, FIRST_STRENGTHS), unit, rng, first=True), unit, rng)
    return replace(estimate, model=replace(estimate.model, population=population))


def improve(estimate: Estimate, unit: float, rng: np.random.Generator, first: bool = False) -> Estimate:
    """Update what the visits share, then each one's scales, then their distribution. `unit` is the outcome's SD."""
    model = propagate(estimate.model, estimate.scales, 4 if first else 2)
    leftovers = Leftovers.of(model, estimate.scales)
    if isinstance(model.family, ShapedFamily):
        rows = sampled_visits(model.curves)
        model = replace(
            model, family=improve_shape(model.family, model.curves.values[rows], *leftovers.predictor(rows))
        )
    process, strengths = _improve_process(estimate, leftovers, unit, rng, first)
    model = weigh_scales(replace(leftovers, model=_with_process(model, process)))
    model, center = fit_scale_distribution(model)
    assert model.remainder is not None
    variances = process.variances * np.exp(center)
    noise_variance = variances[NOISE] if model.family.has_noise else 1.0
    variances = np.append(variances[:NOISE] / noise_variance, 1)
    model = _with_process(model, replace(model.remainder.process, variances=variances))
    return Estimate(model, estimate.noise_sd * float(np.sqrt(noise_variance)), strengths)


def _with_process(model: Model, process: ResidualProcess) -> Model:
    assert model.remainder is not None
    return replace(model, remainder=replace(model.remainder, process=process))


def _improve_process(
    estimate: Estimate, leftovers: Leftovers, unit: float, rng: np.random.Generator, first: bool
) -> tuple[ResidualProcess, FloatArray]:
    model, (visits, width) = leftovers.model, leftovers.model.curves.values.shape
    rows = np.unique(np.linspace(0, visits - 1, max(SAMPLED_POINTS // width, SAMPLED_VISITS)).astype(int))
    series, limits, starts = Series.of(model, rows), _limits(estimate, unit), [estimate.process]
    columns = leftovers.sketched(rng.choice([-1.0, 1.0], leftovers.mean.shape)).columns(rows, series)
    if first:
        ranges = np.clip(np.ptp(model.curves.span) * np.array(FIRST_RANGES), *limits.ranges)
        starts = [replace(estimate.process, ranges=pair) for pair in ranges]
    fits = [ProcessFit(start, series, columns, model.log_scales[rows], model.family.has_noise) for start in starts]
    found = [fit.improve(estimate.strengths, limits, FIRST_STEPS if first else LATER_STEPS) for fit in fits]
    process, strengths, _ = max(found, key=lambda result: result[2])
    if model.family.has_noise and not model.family.is_on_log_scale and not first:
        innovations = fits[0].filter(process).whiten(columns[:, :, :1])[:, :, 0]
        volatility = fit_volatility(np.where(series.weights > 0, innovations, np.nan), process.step)
        process = replace(process, volatility=volatility)
    return process, strengths


def _limits(estimate: Estimate, unit: float) -> Limits:
    """A nearly white rough part could not be told from the noise, from the shape, or from a binary link's scale.

    Poisson and binomial counts have neither, so there it may be as rough as the overdispersion needs.
    """
    step, span = estimate.process.step, np.ptp(estimate.model.curves.span)
    roughest = 0.7 if estimate.model.family.has_noise else 0.2 if estimate.model.can_be_overdispersed else 2.0
    ranges = np.array([[roughest * step, 1.5 * step], [10 * span, 2 * span]])
    variances = np.array([[LEAST_VARIANCE, LEAST_VARIANCE, LEAST_NOISE], [MOST_VARIANCE] * len(SOURCES)])
    return Limits(ranges, variances * (unit / estimate.noise_sd) ** 2)
