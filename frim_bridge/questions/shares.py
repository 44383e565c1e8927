"""How the curves' variance divides between the levels. The subject's share is the functional intraclass correlation.

Variances are on the link scale. A slope's is averaged over the data's values of its covariate (Johnson 2014), and the
visit's includes the remainder.
"""

import numpy as np
import pandas as pd

from frim_bridge.arrays import FloatArray
from frim_bridge.errors import DataError, require_probability
from frim_bridge.model.population import Model
from frim_bridge.model.residuals import NOISE, PARTS
from frim_bridge.model.terms import VISIT
from frim_bridge.posterior.record import Record
from frim_bridge.questions.window import Window

#: The paper's method has a draw of the variances for each of the scores'. So many of them are used.
MOST_DRAWS = 1000
NOISE_LEVEL = "noise"


def variance_shares(
    record: Record, prob: float, at: tuple[FloatArray, FloatArray] | None, with_noise: bool
) -> pd.DataFrame:
    """At the points `at`; or with None, those of the variances' integrals over the domain."""
    require_probability("prob", prob)
    if with_noise and not record.model.family.has_noise:
        raise DataError(f"The {record.family_label} has no noise on the link scale. Leave out noise=True.")
    variances = level_variances(record, None if at is None else at[1])
    return _shares(variances if with_noise else _of_curves(variances), prob, None if at is None else at[0])


def level_sizes(record: Record) -> pd.DataFrame:
    """The overall shares, beside the root of each level's mean variance as `sd`."""
    variances = _of_curves(level_variances(record, None))
    return _shares(variances, 0.95, None).assign(sd=[np.sqrt(own.mean()) for own in variances.values()])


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
    if points is None:
        weights = Window.of(record, None).weights(record.grid)
        return {
            name: own @ weights[:, None] / weights.sum() for name, own in level_variances(record, record.grid).items()
        }
    model = record.model if record.trained.all() else record.model.take(record.trained)
    splines, (loadings, dispersion) = model.population.basis.rows(points), _draws(record)
    found = {level.name: np.zeros((len(loadings), len(points))) for level in model.population.random_terms.levels}
    moments = _multiplier_moments(model, points)
    for term in model.population.random_terms:
        for draw, own in enumerate(loadings):
            functions = (splines @ own[:, term.columns]).reshape(len(points), -1, term.size)
            found[term.level.name][draw] += np.sum(
                functions @ functions.mT * moments[:, term.multipliers, term.multipliers], axis=(1, 2)
            )
    noise = np.ones(len(points))
    if model.remainder is not None:
        sources = _mean_scales(model, len(loadings), record.seed)[:, None] * model.remainder.process.variances_at(
            points
        )
        found[VISIT.name] += dispersion[:, None] * sources[:, :, PARTS].sum(axis=2)
        noise = sources[:, :, NOISE]
    return found | ({NOISE_LEVEL: dispersion[:, None] * noise} if model.family.has_noise else {})


def _draws(record: Record) -> tuple[FloatArray, FloatArray]:
    """The (draws, splines, columns) loadings, and the (draws,) dispersion. The paper's eigenfunctions are fixed."""
    if (draws := record.population_draws) is not None:
        return draws.loadings, draws.noise_sd**2
    population, scales = record.model.population, record.scales[:: -(-len(record.scales) // MOST_DRAWS)]
    sds = np.exp(scales.components)[:, None, population.random_terms.component]
    return population.functions * sds, np.exp(2 * scales.noise)


def _multiplier_moments(model: Model, points: FloatArray) -> FloatArray:
    """(points, effects, effects): the mean products of the visits' multipliers."""
    design = model.design
    if not design.effect_channel.any():
        return (design.multipliers.T @ design.multipliers / len(design.multipliers))[None]
    total = np.zeros((len(points), *2 * design.effect_channel.shape))
    for start in range(0, model.curves.n_visits, 1000):
        rows = slice(start, start + 1000)
        values = design.multipliers[rows, None] * model.channels(rows, points)[:, :, design.effect_channel]
        total += np.einsum("vsy,vsz->syz", values, values)
    return total / model.curves.n_visits


def _mean_scales(model: Model, count: int, seed: int) -> FloatArray:
    """(count, sources): the mean of the visits' scales, in a Bayesian bootstrap of the subjects."""
    scales = np.exp(model.unrounded_log_scales + np.einsum("vjj->vj", model.scale_posterior.covariance) / 2)
    of_subjects = np.add.reduceat(scales, model.curves.starts[:-1]) / np.diff(model.curves.starts)[:, None]
    return np.asarray(np.random.default_rng(seed).dirichlet(np.ones(len(of_subjects)), count) @ of_subjects)
