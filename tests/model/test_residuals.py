from dataclasses import replace

import numpy as np
import pytest

from frim_bridge.model.residuals import ResidualProcess
from frim_bridge.smoothing.splines import Basis

WHITE = ResidualProcess.white(Basis(np.array([0.0, 1.0])))


def factors(doubt):
    return replace(WHITE, doubt=np.array(doubt)).draw_factors(20_000, np.random.default_rng(0))


def test_well_determined_variances_have_the_doubt_as_their_covariance():
    doubt = 1e-3 * np.array([[2, -1, -1], [-1, 3, 0.5], [-1, 0.5, 1]])
    np.testing.assert_allclose(np.cov(factors(doubt).T), doubt, atol=1e-4)
    np.testing.assert_allclose(factors(doubt).mean(axis=0), 1, atol=0.005)


def test_sources_that_stand_in_for_each_other_keep_their_sum():
    """Each one's prior alone would draw it towards 0."""
    drawn = factors([[0.5, -0.495, 0], [-0.495, 0.5, 0], [0, 0, 0]])
    assert drawn[:, 0].std() > 0.5
    assert drawn[:, :2].sum(axis=1).mean() == pytest.approx(2, abs=0.05)
    assert drawn[:, :2].sum(axis=1).std() == pytest.approx(0.1, rel=0.2)
