import numpy as np

from frim_bridge.model.families.gaussian import Gaussian
from frim_bridge.stages.local.native import _Reml
from frim_bridge.stages.local.result import BinProblem


def uneven_bin(rng):
    subject = np.repeat(np.arange(10), rng.integers(1, 30, 10))
    count, (between, within) = rng.integers(1, 60, len(subject)).astype(float), 10 ** rng.uniform([-2, 0], 2)
    means = between * rng.standard_t(3, 10)[subject] + within * rng.standard_t(3, len(subject))
    means += rng.standard_normal(len(subject)) / np.sqrt(count)
    matrix, squares = np.ones((len(subject), 1)), rng.chisquare(count.sum() - len(subject))
    return BinProblem("bin", Gaussian(), matrix, subject, count, (means - means.mean()) * count, squares, None, 0.0)


def test_a_variance_of_zero_does_not_trap_the_search(monkeypatch):
    rng = np.random.default_rng(0)
    each = [_Reml(uneven_bin(rng)) for _ in range(400)]

    def deviances():
        fits = [(own, own.fit()) for own in each]
        return np.array([own.deviance(None, np.diag(fit.covariance) / fit.noise_sd**2)[0] for own, fit in fits])

    found = deviances()
    monkeypatch.setattr(_Reml, "_by_anova", lambda _: np.ones(2))
    # A few bins in 10,000 have two minima inside, so either start may find the lower.
    assert np.count_nonzero(found > deviances() + 1e-4) <= 1
