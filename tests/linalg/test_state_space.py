"""The Kalman recursions, against the dense covariance of the kernels."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from frim_bridge.linalg.state_space import DEGREES, LEFTOVER, SQUARES, VARIANCE, Columns, Filter, Steps

RNG = np.random.default_rng(0)
POINTS = np.sort(RNG.random(30))
RANGES, SCALES = np.array([0.3, 0.1]), np.array([0.7, 2.0])
WEIGHT = RNG.uniform(1, 30, 30) * (RNG.random(30) < 0.7)
SEEN, Y = WEIGHT > 0, RNG.standard_normal((30, 2))
DISTANCE = np.abs(POINTS[:, None] - POINTS)
SCALED = np.sqrt(3) * DISTANCE / RANGES[1]
KERNEL = SCALES[0] * np.exp(-DISTANCE / RANGES[0]) + SCALES[1] * (1 + SCALED) * np.exp(-SCALED)
COVARIANCE = KERNEL[np.ix_(SEEN, SEEN)] + np.diag(1 / WEIGHT[SEEN])


def make_filter(log_factors=0.0):
    factors = np.exp(np.broadcast_to(log_factors, (30, 3)))
    steps = Steps.over(np.diff(POINTS, prepend=-np.inf)[None], RANGES, factors[None, :, :2])
    return Filter(steps, SCALES[None], (WEIGHT / factors[:, 2])[None])


def log_likelihood(kalman, columns):
    products, determinant = kalman.products(columns[:, :, :0], columns)
    return (determinant[0] - np.trace(products[:, :, 0])) / 2


def test_the_likelihood_and_the_conditional_moments():
    kalman, gains = make_filter(), np.linalg.solve(COVARIANCE, KERNEL[SEEN]).T
    expected = multivariate_normal(cov=COVARIANCE).logpdf(Y[SEEN, 0]) + SEEN.sum() * np.log(2 * np.pi) / 2
    assert log_likelihood(kalman, Y[None, :, :1]) == pytest.approx(expected)
    np.testing.assert_allclose(kalman.leftover(Y[None])[0], Y - gains @ Y[SEEN], atol=1e-10)
    np.testing.assert_allclose(kalman.leftover_of(Y.T[:1])[0], (Y - gains @ Y[SEEN])[:, 0], atol=1e-10)
    variance = kalman.smoothed().at_points(VARIANCE)[0]
    np.testing.assert_allclose(variance, np.diag(KERNEL - gains @ KERNEL[SEEN]), atol=1e-10)


@pytest.mark.parametrize("visits", [1, 7, 8, 19])
@pytest.mark.parametrize("shared", [True, False])
def test_visits_side_by_side_get_what_each_gets_alone(visits, shared):
    rng, rows = np.random.default_rng(visits), 1 if shared else visits
    distances = np.diff(np.sort(rng.random((rows, 30))), prepend=-np.inf)
    steps = Steps.over(distances, RANGES, rng.uniform(0.5, 2, (rows, 30, 2)))
    weight = rng.uniform(1, 30, (visits, 30)) * (rng.random((visits, 30)) < 0.7)
    kalman = Filter(steps, rng.uniform(0.5, 2, (visits, 2)), weight)
    columns = Columns(*map(rng.standard_normal, [(rows, 30, 4), (visits, 4, 3), (visits, 30, 2)]))
    found, left = kalman.smoothed(columns), kalman.leftover(columns.formed())
    each = np.vstack(
        [kalman.take([v]).smoothed(Columns.of(columns.formed()[[v]])).at_points(slice(None)) for v in range(visits)]
    )
    np.testing.assert_allclose(found.at_points(slice(None)), each, atol=1e-9)
    np.testing.assert_allclose(found.by_visit(), each.sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(found.by_point(), each.sum(axis=0), atol=1e-9)
    np.testing.assert_allclose(found.at_points(LEFTOVER), left[:, :, 0], atol=1e-9)
    np.testing.assert_allclose(kalman.of_one(visits - 1).leftover(columns.formed()[-1:]), left[-1:], atol=1e-9)
    others = found.at_points(VARIANCE) - kalman.smoothed().at_points(VARIANCE)
    np.testing.assert_allclose(others, np.sum(left[:, :, 1:] ** 2, axis=2), atol=1e-9)
    whitened = np.dstack([kalman.whiten(columns.functions), kalman.whiten(columns.data)])
    np.testing.assert_allclose(kalman.products(columns.functions, columns.data)[0].T, whitened.mT @ whitened, atol=1e-9)
    found.weigh([2], weight)
    np.testing.assert_allclose(found.at_points(2), each[:, :, 2] * weight, atol=1e-9)


def test_the_sources_give_the_gradient_in_every_variance():
    found = make_filter().smoothed(Columns.of(Y[None]))
    squares, degrees = found.at_points(SQUARES), found.at_points(DEGREES)
    changes = [
        log_likelihood(make_filter(step), Y[None]) - log_likelihood(make_filter(-step), Y[None])
        for step in 1e-5 * np.eye(90).reshape(90, 30, 3)
    ]
    np.testing.assert_allclose((squares - degrees).ravel() / 2, np.array(changes) / 2e-5, atol=1e-6)
    assert degrees.sum() == pytest.approx(SEEN.sum())


def test_simulated_paths_have_the_kernels_covariance():
    root = make_filter().simulate(np.eye(90, dtype=np.float32).reshape(30, 3, 90))
    np.testing.assert_allclose(root @ root.T, KERNEL, atol=1e-5)


def test_a_weighted_sum_has_the_kernels_covariances():
    covariances, shares = make_filter().covariances_with(Y.T[:1])
    np.testing.assert_allclose(covariances[0], KERNEL @ Y[:, 0], atol=1e-10)
    rough = SCALES[0] * Y[:, 0] @ np.exp(-DISTANCE / RANGES[0]) @ Y[:, 0]
    np.testing.assert_allclose(shares[0].sum(axis=0), [rough, Y[:, 0] @ KERNEL @ Y[:, 0] - rough])


def test_draws_are_smoothed_in_single_precision():
    single = make_filter().leftover(Y[None].astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, make_filter().leftover(Y[None]), atol=1e-5)
