"""The vectorised elementary functions and the eliminations side by side, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy.special import expit

from frim_bridge.kernels.jit import inlined, row_likelihood
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.model.families import Family, get_family


@pytest.mark.parametrize("family", [get_family("poisson"), get_family("binomial").given(np.arange(1.0, 6))])
def test_the_quick_averages_are_the_general_ones(family):
    eta, variance = np.linspace(-30, 12, 20).reshape(4, 5), np.linspace(0, 3, 20).reshape(4, 5)
    expected = Family.average_moments(family, eta, variance)
    np.testing.assert_allclose(family.average_moments(eta, variance), expected, rtol=1e-9)


def test_one_log_serves_a_long_binary_curve_far_from_its_reference():
    rng, family = np.random.default_rng(0), get_family("binomial")
    y, eta, change = 1.0 * (rng.random((1, 1440)) < 0.5), rng.normal(0, 6, (1, 1440)), rng.normal(0, 15, 1440)
    points, work = family.points(y, eta), change.astype(np.float32)
    value = _visit(type(points)(*(own.astype(np.float32) for own in points)), work)
    assert value == pytest.approx(np.sum(family.log_density(y, eta + change) - family.log_density(y, eta)), rel=1e-5)
    np.testing.assert_allclose(work, (y - expit(eta + change))[0], atol=1e-5)


@inlined
def _visit(points, work):
    return row_likelihood(points, 0, work)


@pytest.mark.parametrize("components", [(1, 1), (2, 3), (3, 14)])
def test_a_pattern_for_each_visit_gives_the_dense_posterior(components):
    rng, layout, size = np.random.default_rng(0), Layout(np.array([0, 4, 5, 19]), components), sum(components)
    roots, linear, log_sd = rng.normal(size=(19, size, size - 1)), rng.normal(size=(19, size)), rng.normal(size=size)
    normal = Normal(Quadratic(layout, roots @ roots.mT, np.arange(19), linear, np.ones(3)), log_sd)
    precision = np.diag(np.exp(-2 * log_sd[layout.component]))
    for index, root in zip(layout.index, roots, strict=True):
        precision[np.ix_(index, index)] += root @ root.T
    np.testing.assert_allclose(normal.scores(), np.linalg.solve(precision, layout.collect(linear)), atol=1e-9)
    assert normal.log_volume == pytest.approx(-np.linalg.slogdet(precision)[1] / 2 - layout.units @ log_sd)
