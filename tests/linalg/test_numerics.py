"""The structured linear algebra and the kernels, against dense NumPy."""

import numpy as np
import pytest
from scipy.stats import halfcauchy, halfnorm, multivariate_normal

from frim_bridge.curves.block import take_subjects
from frim_bridge.linalg.evidence import score_layout
from frim_bridge.linalg.quadratic import Normal, compress
from frim_bridge.model.families import get_family
from frim_bridge.stages.scores import likelihood
from frim_bridge.stages.scores.approximation import quadratic_at
from frim_bridge.stages.scores.variances import Prior
from tests.support import example


def dense(model):
    """The matrix from the flat scores to the observations, with their fixed part and their values."""
    curves, layout = model.curves, score_layout(model)
    functions = np.broadcast_to(model.functions(), (*curves.values.shape, layout.index.shape[1]))
    matrix = np.zeros((*curves.values.shape, layout.size))
    for row, index in enumerate(layout.index):
        matrix[row][:, index] = functions[row]
    seen = ~np.isnan(curves.values)
    return (
        matrix[seen],
        model.fixed_part()[seen],
        curves.values[seen],
    )


@pytest.mark.parametrize("irregular", [False, True])
def test_gaussian_scores_have_the_dense_posterior(irregular):
    model = example("gaussian", "paper", irregular)[1]._record.model
    log_sd, log_noise_sd, layout = np.linspace(-1, 0.1, 8), 0.3, score_layout(model)
    matrix, fixed, y = dense(model)
    precision = matrix.T @ matrix / np.exp(2 * log_noise_sd) + np.diag(np.exp(-2 * log_sd[layout.component]))
    covariance = np.linalg.inv(precision)
    normal = Normal(quadratic_at(model, log_sd), log_sd, log_noise_sd)
    np.testing.assert_allclose(
        normal.scores(), covariance @ matrix.T @ (y - fixed) / np.exp(2 * log_noise_sd), atol=1e-9
    )
    np.testing.assert_allclose(
        normal.covariance(), covariance[layout.index[:, :, None], layout.index[:, None]], atol=1e-9
    )
    z = np.random.default_rng(0).standard_normal(layout.size)
    deviation = normal.scores(z) - normal.scores()
    assert deviation @ precision @ deviation == pytest.approx(z @ z)
    np.testing.assert_allclose(normal.standardize(normal.scores(z)), z, atol=1e-9)


def test_the_marginal_likelihood_survives_compression_and_has_its_gradient():
    model = take_subjects(example("gaussian", "paper")[1]._record.model, np.arange(8))
    matrix, fixed, y = dense(model)
    log_sd, log_noise_sd, component = np.linspace(-1, 0.1, 8), 0.3, score_layout(model).component
    covariance = matrix * np.exp(2 * log_sd[component]) @ matrix.T + np.exp(2 * log_noise_sd) * np.eye(len(y))
    expected = multivariate_normal(fixed, covariance).logpdf(y) + len(y) * np.log(2 * np.pi) / 2
    full = quadratic_at(model, log_sd)
    assert len(compress(full).pattern) != len(full.pattern)
    for quadratic in (full, compress(full)):
        normal = Normal(quadratic, log_sd, log_noise_sd)
        assert normal.log_marginal() == pytest.approx(expected, abs=1e-5)
        moved = [Normal(quadratic, log_sd + step, log_noise_sd).log_marginal() for step in 1e-7 * np.eye(8)]
        noisier = Normal(quadratic, log_sd, log_noise_sd + 1e-7).log_marginal()
        gradient = normal.marginal_gradient()
        np.testing.assert_allclose(gradient.components, (np.array(moved) - normal.log_marginal()) / 1e-7, atol=1e-4)
        assert gradient.noise == pytest.approx((noisier - normal.log_marginal()) / 1e-7, abs=1e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("irregular", [False, True])
def test_the_single_precision_likelihood(family, irregular):
    model = example(family, "paper", irregular)[1]._record.model
    layout, distribution = score_layout(model), get_family(family)
    reference, scores = 0.3 * np.random.default_rng(1).standard_normal((2, layout.size))
    values, gradient = likelihood.evaluate_all(likelihood.prepare(model, layout, reference), layout.offsets, scores)
    matrix, fixed, y = dense(model)
    exact = [
        y @ eta - distribution.cumulant(eta).sum() for eta in (fixed + matrix @ scores, fixed + matrix @ reference)
    ]
    assert values.sum() == pytest.approx(exact[0] - exact[1], rel=1e-5, abs=1e-2)
    np.testing.assert_allclose(
        gradient, matrix.T @ (y - distribution.mean(fixed + matrix @ scores)), rtol=1e-4, atol=1e-3
    )


def test_the_priors_are_the_papers_and_the_packages():
    x = np.linspace(-3, 2, 11)
    assert np.ptp(Prior("half-cauchy", 1).log_density(x) - halfcauchy.logpdf(np.exp(-2 * x)) + 2 * x) < 1e-12
    assert np.ptp(Prior("half-normal", 1).log_density(x) - halfnorm.logpdf(np.exp(x)) - x) < 1e-12
