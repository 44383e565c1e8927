import numpy as np
import pytest

import frim_bridge as fb
from tests.support import quick


@pytest.mark.study
def test_calibrated_bands_hold_their_level_where_the_papers_do_not():
    """docs/coverage.md has the full study."""
    table = fb.coverage_study(
        [{"case": 2, "subjects": 50, "visits": 5, "points": 60}],
        25,
        fits=["paper", "calibrated"],
        scored=20,
        n_jobs=1,
    )
    table = table[table["band"] == "pointwise"].set_index(["method", "interval"])
    ours, paper = table.loc["calibrated"], table.loc["paper"]
    assert ((ours["coverage"] - 0.95).abs() < 0.01 + 3 * ours["mc_error"]).all(), ours
    assert paper.loc["subject", "coverage"] < 0.8 < 0.9 < ours.loc["subject", "coverage"]
    levels = ["total", "subject", "visit"]
    assert (ours.loc[levels, "interval_score"] < paper.loc[levels, "interval_score"]).all()


def test_the_refit_finds_the_components_that_wide_bins_blur():
    simulation = fb.simulate(80, 4, 100, case=1, seed=2)
    fit = quick(simulation.curves, bins=fb.Bins(0.2), components=0.99, method="calibrated")
    assert min(fit.components) >= 4
    errors = fit.random_effects()["mean"] - simulation.effects().ravel()
    assert np.sqrt(np.mean(errors**2)) < 0.4


def test_the_seed_does_not_change_the_model():
    simulation = fb.simulate(40, 5, 60, covariates=True, missing=0.2, seed=1)
    fits = [
        quick(simulation.curves, simulation.formula, method="calibrated", components=0.99, seed=k) for k in range(4)
    ]
    assert len({fit._record.model.process.ranges.tobytes() for fit in fits}) == 1
    # Any components beyond the true ones are shrunk to a small share of the variance.
    assert all(fit.components[1] == 4 and fit._record.model.population.variances[4:-4].sum() < 0.1 for fit in fits)
    widths = [fit.random_effects("subject")["sd"].mean() for fit in fits]
    assert 1 < max(widths) / min(widths) < 1.08


@pytest.mark.study
def test_draws_set_the_precision_of_the_coefficients_limits():
    curves, errors = fb.simulate(30, 3, 20, case=2, seed=1).curves, []
    for draws in (500, 8000):
        options = {"method": "calibrated", "residuals": "independent", "sampling": fb.Sampling(draws, 5, 2)}
        limits = [quick(curves, seed=seed, **options).fixed_effects()["upper"] for seed in range(4)]
        errors.append(np.sqrt(np.var(limits, axis=0).mean()))
    assert errors[1] < 0.6 * errors[0]
