"""How the curves' variance divides between the levels. The subject's share is the functional intraclass correlation.

Variances are on the link scale. A slope's is averaged over the data's values of its covariate (Johnson 2014), and the
visit's includes the remainder.

The loadings' own posterior overstates a variance by about the number of components over that of the groups. So each
draw takes the variance that the groups' drawn curves have, and divides it by the error of a sample of so many groups.
A survey has weighted variances instead, whose errors follow its design.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from frim_bridge.arrays import FloatArray
from frim_bridge.errors import DataError, require_probability, warn
from frim_bridge.model.population import Model, symmetric_root
from frim_bridge.model.residuals import NOISE, PROCESSES
from frim_bridge.model.terms import RandomTerm, lies_within
from frim_bridge.population.variance_components import VarianceComponents, variance_components, with_relative_error
from frim_bridge.questions.window import Window
from frim_bridge.record import Record
from frim_bridge.smoothing.splines import BANDS
from frim_bridge.system.memory import require_memory

DRAWS = 1000
NOISE_LEVEL = "noise"
#: With so many subjects the loadings overstate little.
MANY_SUBJECTS = 300
_of_surveys: WeakKeyDictionary[Record, VarianceComponents] = WeakKeyDictionary()


def variance_shares(
    record: Record, prob: float, at: tuple[FloatArray, FloatArray] | None, with_noise: bool
) -> pd.DataFrame:
    """At the points `at`; or with None, those of the variances' integrals over the domain."""
    require_probability("prob", prob)
    if with_noise and not record.model.family.has_noise:
        raise DataError(f"The {record.family_label} has no noise on the link scale. Leave out noise=True.")
    if record.population_draws and record.population_draws.scatter is None and record.trained_subjects < MANY_SUBJECTS:
        message = (
            "This fit was stored by an earlier release, so the subject's share may be a little high. Fit it again."
        )
        warn(message)
    variances = level_variances(record, None if at is None else at[1])
    return _shares(variances if with_noise else _of_curves(variances), prob, None if at is None else at[0])


def level_sizes(record: Record) -> pd.DataFrame:
    """The overall shares, beside the root of each level's variance as `sd`."""
    variances = _of_curves(level_variances(record, None))
    return _shares(variances, 0.95, None).assign(sd=[np.sqrt(np.median(own)) for own in variances.values()])


def _of_curves(variances: dict[str, FloatArray]) -> dict[str, FloatArray]:
    return {level: own for level, own in variances.items() if level != NOISE_LEVEL}


def _shares(variances: dict[str, FloatArray], prob: float, s: FloatArray | None) -> pd.DataFrame:
    shares = np.array(list(variances.values()))
    shares /= np.maximum(shares.sum(axis=0), 1e-300)
    lower, upper = np.quantile(shares, [(1 - prob) / 2, (1 + prob) / 2], axis=1, method="weibull")
    keys = pd.DataFrame({"level": list(variances)})
    keys = keys if s is None else keys.merge(pd.DataFrame({"s": s}), how="cross")
    return keys.assign(mean=shares.mean(axis=1).ravel(), lower=lower.ravel(), upper=upper.ravel())


def level_variances(record: Record, points: FloatArray | None) -> dict[str, FloatArray]:
    """(draws, points) for each level, and for any noise. Without `points`, one column has the mean over the domain."""
    weights = Window.of(record, None).weights(record.grid) if points is None else None
    points, rng = record.grid if points is None else points, np.random.default_rng(record.seed)

    def pooled(values: FloatArray) -> FloatArray:
        return values if weights is None else values @ weights[:, None] / weights.sum()

    model, (loadings, scatter, borrowed, dispersion) = record.trained_model, _draws(record)
    model = replace(model, population=model.population.whole)
    size = 8.0 * len(loadings) * len(points) * (8 + 4 * len(model.population.random_terms))
    require_memory(size, f"Drawing the variances at {len(points):,} points", "Choose fewer points `at`.")
    splines, moments = model.population.basis.rows(points), _multiplier_moments(model, points, record.visit_weights)
    weighted, of_terms = _weighted(record), []
    for number, term in enumerate(model.population.random_terms):
        products = splines, moments[:, term.multipliers, term.multipliers]
        own = loadings[:, :, term.columns].reshape(*loadings.shape[:2], -1, term.size)
        if weighted is not None:
            variance, errors = (pooled(part) for part in _in_population(model, number, weighted, *products))
            variance = variance * with_relative_error(errors / np.maximum(variance, 1e-300))
        elif scatter is None:
            variance = pooled(_variance(own, *products))
        else:
            own = own @ symmetric_root(scatter[:, None, term.components, term.components])
            sample = own @ _sample_roots(term.size, _degrees(model, term), len(own), rng)[:, None]
            variance = pooled(_variance(own, *products)) ** 2 / np.maximum(pooled(_variance(sample, *products)), 1e-300)
        of_terms.append(variance)
    variances = np.maximum(of_terms - np.einsum("doi,ids->ods", borrowed, of_terms), 0)
    found: dict[str, FloatArray] = {}
    for term, variance in zip(model.population.random_terms, variances, strict=True):
        found[term.level.name] = found.get(term.level.name, 0) + variance
    scales = _mean_scales(model, len(loadings), rng) if weighted is None else weighted.scales
    factors = scales * model.process.draw_factors(len(loadings), rng)
    sources = (dispersion[:, None] * factors)[:, None] * model.process.variances_at(points)
    found[model.population.random_terms.visit.level.name] += pooled(sources[:, :, PROCESSES].sum(axis=2))
    return found | (
        {NOISE_LEVEL: pooled(sources[:, :, NOISE]) * model.family.noise_variance} if model.family.has_noise else {}
    )


def _weighted(record: Record) -> VarianceComponents | None:
    """None without a survey."""
    if record.sample is not None and record not in _of_surveys:
        noise_sd, rng = float(np.exp(record.scales.noise).mean()), np.random.default_rng([record.seed, 1])
        found = variance_components(record.trained_model, record.coefficients, noise_sd, record.sample, DRAWS, rng)
        _of_surveys[record] = found
    return _of_surveys.get(record)


def _in_population(
    model: Model, number: int, weighted: VarianceComponents, splines: csr_array, moments: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The (1, points) variance of one random term in a survey's population, and (draws, points) of its error."""
    population, term = model.population, model.population.random_terms.terms[number]
    functions = (splines @ population.functions[:, term.columns]).reshape(splines.shape[0], -1, term.size)
    loadings = functions * np.sqrt(population.variances[term.components])
    # As in REML, for what the subjects' own covariates take up.
    products = loadings.mT @ moments @ loadings * (model.curves.n_subjects / _degrees(model, term)) ** (number == 0)
    both = np.tensordot(np.r_[weighted.covariances[number][None], weighted.errors[number]], products, ((1, 2), (1, 2)))
    return both[:1], both[1:]


def _variance(loadings: FloatArray, splines: csr_array, moments: FloatArray) -> FloatArray:
    """(draws, points), from (draws, splines, effects, components) `loadings`. Only splines that overlap count."""
    rows, found = splines.toarray(), np.zeros((len(loadings), splines.shape[0]))
    for band in range(BANDS):
        first, second = slice(rows.shape[1] - band), slice(band, None)
        products = np.einsum("dayk,dazk->dayz", loadings[:, first], loadings[:, second])
        weights = (2 if band else 1) * (rows[:, first] * rows[:, second])[:, :, None, None] * moments[:, None]
        found += products.reshape(len(loadings), -1) @ weights.reshape(len(rows), -1).T
    return np.maximum(found, 0)


def _sample_roots(size: int, degrees: int, count: int, rng: np.random.Generator) -> FloatArray:
    """Roots of `count` covariances, each from `degrees` standard normal vectors of this `size` (Bartlett)."""
    rank = np.arange(min(size, degrees))
    roots = np.tril(rng.standard_normal((count, size, len(rank))))
    roots[:, rank, rank] = np.sqrt(rng.chisquare(degrees - rank, (count, len(rank))))
    return np.asarray(roots / np.sqrt(degrees))


def _degrees(model: Model, term: RandomTerm) -> int:
    """The term's groups, less those of the nearest level around it, or less the covariates that are their own."""
    curves, groups = model.curves, term.level.groups(model.curves)
    others = [level.groups(curves) for level in model.population.random_terms.levels if level != term.level]
    design = model.design.matrix[:, model.design.term_channel == 0]
    around = [own.max() + 1 for own in others if lies_within(groups, own)]
    taken = max(around) if around else np.all(design == design[term.level.rows(curves)[groups]], axis=0).sum()
    return max(int(groups.max() + 1 - taken), 1)


def _draws(record: Record) -> tuple[FloatArray, FloatArray | None, FloatArray, FloatArray]:
    """The loadings, scatter and borrowed of `PopulationDraws`, and the dispersion. The paper's functions are fixed."""
    if (draws := record.population_draws) is not None:
        # Each comes round several times, with other errors of sampling.
        draws = draws.take(np.resize(np.arange(len(draws.noise_sd)), DRAWS))
        return draws.loadings, draws.scatter, draws.borrowed, draws.noise_sd**2
    population, scales = record.model.population, record.scales[:: -(-len(record.scales) // DRAWS)]
    sds = np.exp(scales.components)[:, None, population.random_terms.component]
    borrowed = np.zeros((len(sds), *2 * [len(population.random_terms)]))
    return population.functions * sds, None, borrowed, np.exp(2 * scales.noise)


def _multiplier_moments(model: Model, points: FloatArray, weights: FloatArray) -> FloatArray:
    """(points, effects, effects): the weighted mean products of the visits' multipliers."""
    design = model.design
    if not design.effect_channel.any():
        return np.asarray(design.multipliers.T * weights @ design.multipliers / weights.sum())[None]
    total = np.zeros((len(points), *2 * design.effect_channel.shape))
    for start in range(0, model.curves.n_visits, 1000):
        rows = slice(start, start + 1000)
        values = design.multipliers[rows, None] * model.channels(rows, points)[:, :, design.effect_channel]
        total += np.einsum("v,vsy,vsz->syz", weights[rows], values, values)
    return np.asarray(total / weights.sum())


def _mean_scales(model: Model, count: int, rng: np.random.Generator) -> FloatArray:
    """(count, sources): the mean of the visits' scales, in a Bayesian bootstrap of the subjects, or of a series."""
    scales = np.exp(model.mean_log_scales)
    of_subjects = np.add.reduceat(scales, model.curves.starts[:-1]) / np.diff(model.curves.starts)[:, None]
    of_subjects = of_subjects if len(of_subjects) > 1 else scales
    return np.asarray(rng.dirichlet(np.ones(len(of_subjects)), count) @ of_subjects)
