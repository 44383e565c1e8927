"""Slopes, sessions and covariates that vary along the curve, through everything that a fit offers."""

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from benchmarks.mixed_coverage import coverages, held
from benchmarks.mixed_curves import FORMULAS, Design, simulate
from tests.support import BAND_COLUMNS, assert_sound, mixed_example, mixed_fit, quick, studies

CASES = [
    ("session slopes", "gaussian", "auto"),
    ("varying", "gaussian", "auto"),
    ("independent slope", "gaussian", "independent"),
    ("varying", "binomial", "independent"),
    ("varying", "poisson", "auto"),
]
KEYS = ["subject", "visit", "session", "trial", "s"]


def wide(table, column="mean"):
    return table[column].to_numpy().reshape(-1, table["s"].nunique())


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_bands_of_every_term_cover(case):
    simulated, fit = mixed_example(*case)
    found = {name: value for name, value in coverages(fit, simulated).items() if name.endswith("pointwise")}
    assert len(found) == len(simulated.effects) + 1
    # One data set of 12 subjects. docs/coverage.md has the study.
    assert min(found.values()) > 0.75, found
    assert np.mean(list(found.values())) == pytest.approx(0.95, abs=0.05), found


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_terms_add_up_to_the_prediction(case):
    simulated, fit = mixed_example(*case)
    data, rows = simulated.data, {"subject": fit.curves.subject, "visit": np.arange(fit.curves.n_visits)}
    rows["session"] = data.groupby(["id", "session"]).ngroup().to_numpy()[:: len(fit.curves.grid)]
    values = data.assign(Intercept=1, **{"group:x": data["group"] * data["x"]}).assign(s=data["time"])
    total = sum(
        wide(values, term) * wide(fit.random_effects(level, term=term))[rows[level]]
        for level, term in simulated.effects
        if level != "total"
    )
    fixed = sum(wide(values, term) * wide(table) for term, table in fit.fixed_effects().groupby("term"))
    np.testing.assert_allclose(wide(fit.random_effects()), total, atol=1e-5)
    np.testing.assert_allclose(wide(fit.predict()), fixed + total, atol=1e-5)


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_draws_other_points_and_a_stored_copy_agree(case, tmp_path):
    _, fit = mixed_example(*case)
    table, grid = fit.predict(subjects=[2]), fit.curves.locations
    draws = fit.draws(400, "link", subjects=[2])
    assert np.abs((draws.mean("draw") - wide(table)) / wide(table, "sd")).max() < 0.35
    assert np.median(draws.std("draw") / wide(table, "sd")) == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(wide(fit.predict(subjects=[2], at=grid[3:9])), wide(table)[:, 3:9], atol=1e-5)
    assert_sound(fit.predict("observation", band="simultaneous", subjects=[1], at=[0.111, 0.5]))
    loaded = fb.load(fit.save(tmp_path / "fit.nc"))
    for ask in ("fixed_effects", "local_estimates", "eigenfunctions", "scores", "random_effects", "impute"):
        pd.testing.assert_frame_equal(getattr(loaded, ask)(), getattr(fit, ask)())


def test_the_tables_name_their_groups_and_terms():
    _, fit = mixed_example("session slopes")
    assert list(fit.random_effects("session", term="x")) == ["subject", "session", "s", *BAND_COLUMNS]
    assert list(fit.predict(subjects=1)) == [*KEYS, *BAND_COLUMNS]
    assert fit.predict(subjects=1)["visit"][0] == (1, 1)
    assert set(fit.draws(2, level="session", term="x").coords) == {"draw", "s", "subject", "session"}
    assert list(fit.scores(subjects=1))[:5] == ["level", "subject", "session", "visit", "component"]
    assert {"session_sd", "subject_sd[x]", "session_cor[Intercept, x]"} < set(fit.local_estimates())
    assert set(fit.eigenfunctions().query("level == 'session'")["term"]) == {"Intercept", "x"}
    assert fit.to_arviz().posterior["session_scores"].shape[2:] == (36, fit.components[1])
    assert {"session_sd[1]", "session_size[x]"} < set(fit.diagnostics(20)["parameter"])
    assert "(1 + x | session)" in fit.summary()
    for level, term, message in (
        ("visit", "x", "has no term 'x'"),
        ("total", "x", "name its level"),
        ("day", "x", "session"),
    ):
        with pytest.raises(fb.DataError, match=message):
            fit.random_effects(level, term=term)


def test_every_plot_and_the_report(tmp_path):
    simulated, fit = mixed_example("session slopes")
    plots = [
        fit.plot("random_effects", level="session", term="x"),
        fit.plot("predictions", subjects=1, visits=(2, 1)),
        fit.plot("predictions", visits=[(1, (2, 1)), (3, (1, 1))]),
        fit.plot("anomalies", new_data=simulated.data.query("id == 1 and session == 1 and trial == 1")),
    ]
    assert [plot.data["panel"].nunique() for plot in plots[:3]] == [9, 1, 2]
    for plot in plots:
        plot.save(tmp_path / "plot.png", dpi=20, verbose=False)
    assert "session" in fit.report(tmp_path / "report.html").read_text()


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_update_adds_trials_sessions_subjects_and_points(case):
    simulated, whole = mixed_example(*case)
    data = simulated.data
    later = data.eval("id == 12 or (id == 1 and session == 2) or (id == 2 and trial == 1) or (id == 3 and time > 0.7)")
    first = mixed_fit(FORMULAS[case[0]], data[~later], family=case[1], residuals=case[2])
    updated = first.update(data[later])
    pd.testing.assert_frame_equal(updated.curves.to_frame(), whole.curves.to_frame())
    pd.testing.assert_frame_equal(updated.predict(subjects=5), first.predict(subjects=5), atol=0.02)
    ours, theirs = updated.predict(subjects=[1, 2, 3, 12]), whole.predict(subjects=[1, 2, 3, 12])
    assert np.sqrt(np.mean(((ours["mean"] - theirs["mean"]) / theirs["sd"]) ** 2)) < 0.9
    with pytest.raises(fb.DataError, match="with other covariates"):
        first.update(data.query("id == 3 and time > 0.7").assign(x=lambda t: 1 - t["x"]))


@pytest.mark.parametrize(
    ("model", "family"), [("session slopes", "gaussian"), *studies(("varying", "gaussian"), ("slope", "poisson"))]
)
def test_anomalies_expect_what_the_slopes_and_the_session_predict(model, family):
    design = Design(model, 12, family, trials=8, points=40, size=0.5 if family == "poisson" else 1)
    data = simulate(design, 3).data
    fit, new = mixed_fit(design.formula, data.query("trial > 2"), family=family), data.query("trial <= 2")
    assert len(fit.anomalies(new)[["subject", "visit"]].drop_duplicates()) <= 9  # of 72
    raised = new.query("id <= 4").assign(y=lambda t: t["y"] + 8 * t["time"].between(0.6, 0.8))
    flags = fit.anomalies(raised).query("direction == 'high' and start < 0.8 and end > 0.6")
    assert len(flags[["subject", "visit"]].drop_duplicates()) >= 20  # of 24


def test_sessions_need_not_be_in_the_order_of_the_visits():
    simulated, fit = mixed_example("session slopes")
    other = mixed_fit(FORMULAS["session slopes"], simulated.data, visit=["trial", "session"])
    both = fit.random_effects("session").merge(other.random_effects("session"), on=["subject", "session", "s"])
    assert np.sqrt(np.mean(((both["mean_x"] - both["mean_y"]) / both["sd_x"]) ** 2)) < 0.5


def test_four_levels_on_irregular_locations():
    simulated = simulate(Design("varying", 8, trials=8, points=30), 1)
    rng, data = np.random.default_rng(0), simulated.data.assign(block=simulated.data["trial"] // 4)
    data["time"] += rng.uniform(-0.002, 0.002, len(data))
    fit = mixed_fit("y ~ x + w + (w | id) + (1 | id:session) + (1 | id:session:block)", data)
    assert not fit.curves.regular
    assert list(fit.random_effects("block"))[:4] == ["subject", "session", "block", "s"]
    assert held(fit.random_effects(), simulated.effects["total", "Intercept"], "pointwise").mean() > 0.9


def test_the_papers_method_takes_a_covariate_that_varies_along_the_curve():
    simulated = simulate(Design("intercepts", 30, trials=2, points=40), 1)
    data = simulated.data.assign(y=lambda t: t["y"] + np.cos(3 * t["time"]) * t["w"])
    table = quick(data, "y ~ x + w", visit=["session", "trial"]).fixed_effects().query("term == 'w'")
    assert np.abs(table["mean"] - np.cos(3 * table["s"])).max() < 0.15


def test_cross_validation_keeps_the_random_terms():
    data = simulate(Design("varying", 12, trials=4, points=16), 2).data.eval("y = y + (id % 2) * w")
    options = {"visit": ["session", "trial"], "engine": "native", "seed": 1, "hide": "visits", "draws": 100}
    options |= {"sampling": fb.Sampling(100, 20, 1)}
    plain, sloped = (fb.cross_validate(f"y ~ x + w{more}", data, **options) for more in ("", " + (w | id)"))
    assert sloped["rmse"][0] < 0.95 * plain["rmse"][0]
