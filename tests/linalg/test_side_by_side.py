"""Kernels that take several cases at once, against the plain computation of each."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from frim_bridge.linalg import marginal
from frim_bridge.linalg.evidence import DenseEvidence
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.quadratic import Normal, Quadratic, compress
from frim_bridge.smoothing.banded import BandedSplines
from frim_bridge.smoothing.splines import Basis
from frim_bridge.system.parallel import one_blas_thread


def quadratic_with(components, rng):
    starts = np.cumsum([0, *rng.integers(1, 9, 60)])
    visits, size = starts[-1], sum(components)
    sessions = np.unique(2 * np.repeat(np.arange(60), np.diff(starts)) + rng.integers(2, size=visits), False, True)[1]
    layout, roots = Layout(starts, components, (sessions,) * (len(components) > 2)), rng.standard_normal((3, size, 20))
    data = roots @ roots.mT, rng.choice(3, visits, p=[0.9, 0.05, 0.05]), rng.standard_normal((visits, size))
    return Quadratic(layout, *data, np.ones(60), 1e3, 500)


@pytest.mark.parametrize("components", [(3,), (9, 2), (2, 11), (3, 2, 4)])
@pytest.mark.parametrize("count", [1, 8, 11])
def test_marginal_likelihoods_at_once_are_those_of_each(components, count, monkeypatch):
    monkeypatch.setattr(marginal, "SCORES_PER_PIECE", 300)
    rng = np.random.default_rng(count)
    quadratic, logs = quadratic_with(components, rng), 3 * rng.standard_normal((count, sum(components) + 1))
    expected = [Normal(quadratic, own[:-1], own[-1]).log_marginal() for own in logs]
    for own in quadratic, compress(quadratic):
        np.testing.assert_allclose(marginal.log_marginals(own, logs[:, :-1], logs[:, -1]), expected, rtol=1e-8)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-10), (np.float32, 1e-2)])
@pytest.mark.parametrize(("splines", "size", "others"), [(43, 17, 3), (5, 1, 0), (16, 16, 1), (7, 33, 2)])
def test_products_with_dense_evidence(dtype, error, splines, size, others):
    rng = np.random.default_rng(0)
    roots, columns = rng.standard_normal((5, splines, splines)), rng.standard_normal((splines, size + others))
    gram = (roots @ roots.mT).astype(dtype)
    found = DenseEvidence(None, gram, np.arange(5), None, 0, 0, None).products(columns, size)
    np.testing.assert_allclose(np.dstack(found), columns[:, :size].T @ gram @ columns, atol=error)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("channels", [1, 2])
def test_banded_splines_give_the_functions(rows, channels):
    rng, basis = np.random.default_rng(0), Basis(np.linspace(0, 1, 9))
    points, courses = rng.uniform(-0.1, 1.1, (rows, 20)), rng.standard_normal((3, 20, channels))
    points[-1, -2:] = np.nan
    coefficients = rng.standard_normal((3, channels, basis.size, 5)).astype(np.float32)
    splines = np.broadcast_to(basis.evaluate(np.eye(basis.size), points), (3, 20, basis.size))
    expected = np.einsum("vts,vtc,vcsn->cvtn", splines, courses if channels > 1 else courses**0, coefficients)
    banded, flat = BandedSplines.of(basis, points, courses if channels > 1 else None), coefficients.reshape(3, -1, 5)
    np.testing.assert_allclose(banded.times(flat), expected.sum(axis=0), atol=1e-4)
    np.testing.assert_allclose(banded.times(coefficients[:, 0], np.ones((3, 20, 5), "f")), expected[0] + 1, atol=1e-4)
    np.testing.assert_allclose(banded.take(2).times(flat[2:])[0], expected.sum(axis=0)[2], atol=1e-4)
    np.testing.assert_allclose(banded.at(np.array([[4, 1]])).times(flat), expected.sum(axis=0)[:, [4, 1]], atol=1e-4)


def test_blas_is_held_to_one_thread_from_any_thread_and_then_let_go():
    def counts():
        return {own["num_threads"] for own in threadpool_info() if own.get("threading_layer") == "pthreads"}

    def held():
        with one_blas_thread():
            return counts()

    held()
    before = threadpool_limits(2, "blas")
    with threadpool_limits(None):
        pass
    try:
        with ThreadPoolExecutor(1) as pool:
            assert held() == pool.submit(held).result() == {1}
        assert counts() == {2}
    finally:
        with before:
            pass
