"""Items, clinics, one curve each and one series: everything that a user asks of such a fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from benchmarks import levels
from benchmarks.level_designs import Design, simulate
from frim_bridge.plan import make_plan
from tests.support import BAND_COLUMNS, quick, studies

DESIGNS = {
    "items": Design("items", 10, 12, points=24),
    "slopes": Design("items", 8, 8, label="both", slopes=0.5, with_slopes=True, points=24),
    "clinics": Design("clinics", 40, 10, 2, points=24),
    "clinics of single curves": Design("clinics", 60, 12, points=24),
    "one each": Design("one each", 40, points=24),
    "series": Design("series", visits=50, days=0.5, block=5, points=24),
}


def fitted(data, formula, **options):
    defaults = {"method": "calibrated", "components": 0.99, "bins": fb.Bins(centers=10)}
    return quick(data, formula, **defaults | options)


@cache
def example(name, seed=1):
    simulated = simulate(DESIGNS[name], seed)
    return simulated, fitted(simulated.curves, DESIGNS[name].formula)


def held(table, truth):
    return np.mean((table["lower"] <= truth.ravel()) & (truth.ravel() <= table["upper"]))


@pytest.mark.parametrize("name", DESIGNS)
def test_the_levels_add_up_and_the_totals_are_covered(name):
    """All of a fit's totals share the error of the groups' chance mean, so one fit says little of their coverage."""
    simulated, fit = example(name)
    total, curves = fit.random_effects(), fit.curves
    each = [(simulated, fit), example(name, 2), example(name, 3)]
    assert np.mean([held(own.random_effects(), truth.effects["total", "Intercept"]) for truth, own in each]) > 0.88
    rows, x = (
        {"subject": curves.subject, "group": curves.covariates.get("group"), "visit": slice(None)},
        curves.covariates["x"],
    )
    parts = [
        fit.random_effects(level, term=term)["mean"].to_numpy().reshape(-1, 24)[rows[level]]
        * (x.to_numpy()[:, None] if term == "x" else 1)
        for level, term in simulated.effects
        if level != "total"
    ]
    np.testing.assert_allclose(np.sum(parts, axis=0).ravel(), total["mean"], atol=1e-6)
    beta = fit.fixed_effects()["mean"].to_numpy().reshape(2, 24)
    np.testing.assert_allclose(
        (beta[0] + np.outer(x, beta[1])).ravel() + total["mean"], fit.predict()["mean"], atol=1e-6
    )


@pytest.mark.study
@pytest.mark.parametrize(
    "name",
    [
        "12 x 16 items",
        "6 clinics of 10",
        "one curve each of 40",
        pytest.param("40 families of 2", marks=pytest.mark.xfail(reason="covers 0.90 to 0.92: see docs/coverage.md")),
    ],
)
def test_the_curves_of_every_level_are_covered(name):
    found = pd.DataFrame([levels.curves(name, number) for number in range(100, 106)])
    found = found.drop(columns="group, simultaneous", errors="ignore")
    assert ((found.mean() + 2 * found.sem() > 0.93) & (found.mean() - 2 * found.sem() < 0.98)).all(), found.mean()


@pytest.mark.parametrize("name", DESIGNS)
def test_every_table_and_the_report_know_the_levels_and_survive_storage(name, tmp_path):
    simulated, fit = example(name)
    names = {level for level, _ in simulated.effects} - {"total"}

    def tables(own):
        return [
            own.variance_shares(),
            own.eigenfunctions(),
            own.scores(),
            own.tests(),
            own.local_estimates(),
            own.predict(),
        ]

    for table in tables(fit)[:3]:
        assert set(table["level"]) == names
    assert {name.removesuffix("_sd") for name in fit.local_estimates() if name.endswith("_sd")} == names | {"noise"}
    loaded = fb.load(fit.save(tmp_path / "fit.nc"))
    for ours, theirs in zip(tables(fit), tables(loaded), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    assert loaded.summary() == fit.summary() and len(fit.to_arviz().posterior.data_vars)
    assert ("groups of group" in fit.report(tmp_path / "report.html").read_text()) == ("group" in names)


def test_the_draws_of_a_shared_level_have_its_bands_and_are_joint_with_the_others():
    fit = example("items")[1]
    table, items = fit.random_effects("group"), fit.draws(2000, level="group", seed=1)
    assert list(table.columns) == ["group", "s", *BAND_COLUMNS]
    np.testing.assert_allclose(items.std("draw").values.ravel(), table["sd"], rtol=0.15)
    np.testing.assert_allclose(items.mean("draw").values.ravel(), table["mean"], atol=0.05)
    subject, visit, total = (
        fit.draws(2000, level=own, subjects=0, seed=1).values for own in ("subject", "visit", "total")
    )
    own = fit.curves.covariates["group"][fit.curves.subject == 0].to_numpy()
    difference = items.values[:, own] + subject + visit - total
    assert difference.std() < 0.25 * items.std("draw").mean()
    assert fit.random_effects("group", subjects=0)["group"].unique().tolist() == sorted(own)


@pytest.mark.parametrize(("name", "family"), [("items", "gaussian"), ("clinics", "gaussian"), ("items", "poisson")])
def test_an_update_finds_new_groups_and_learns_about_known_ones(name, family, tmp_path):
    design = replace(DESIGNS[name], family=family, sd=0.9, groups=14, label="subjects")
    # The distance between two fits of one data set moves with the rounding, so it is averaged over three.
    assert np.mean([checked_update(design, seed, name == "clinics", tmp_path) for seed in (2, 3, 4)]) < 0.5


def checked_update(design, seed, are_apart, folder):
    """Give the squared distance of the updated curves from those of a fit of all the data, over their variance."""
    simulated = simulate(design, seed)
    data, truth = simulated.curves.to_frame(), simulated.effects["group", "Intercept"]
    later = data["group"].isin([1, 5]) | ((data["group"] == 8) & (data["id"] > data.query("group == 8")["id"].min()))
    options = {"family": design.family, "residuals": "auto" if design.family == "gaussian" else "independent"}
    fit = fitted(data[~later], design.formula, **options)
    updated = fb.load(fit.update(data[later]).save(folder / f"fit{seed}.nc"))
    before, after = (own.random_effects("group").set_index("group") for own in (fit, updated))
    whole = fitted(data, design.formula, **options).random_effects("group").set_index("group").loc[[1, 5, 8]]
    assert sorted(set(after.index)) == list(range(14)) and after.loc[8, "sd"].mean() < before.loc[8, "sd"].mean()
    # Three curves say little of coverage, so they are held to the fit of all the data, and all curves to the truth.
    assert held(after, truth[after.index.unique()]) > 0.75
    assert 0.8 < after.loc[[1, 5, 8], "sd"].mean() / whole["sd"].mean() < 1.3
    assert held(updated.random_effects(), simulated.effects["total", "Intercept"]) > 0.85
    if are_apart:
        pd.testing.assert_frame_equal(before.loc[[0]], after.loc[[0]], atol=1e-6)
    return np.mean((after.loc[[1, 5, 8], "mean"] - whole["mean"]) ** 2) / np.mean(whole["sd"] ** 2)


def test_an_empty_visit_is_forecast_from_a_known_item_and_more_widely_for_a_new_one():
    simulated, fit = example("items")
    day = simulated.curves.to_frame().query("id == 0 and visit == 1").assign(visit=99)
    known, new = (
        fit.update(own.assign(y=np.nan)).predict(subjects=0).query("visit == 99") for own in (day, day.assign(group=77))
    )
    assert new["sd"].mean() > 1.1 * known["sd"].mean()
    assert len(fit.anomalies(day.assign(y=day["y"] + 5))) and not len(fit.anomalies(day.assign(group=77), alpha=0.01))


def test_one_curve_each_needs_no_visit_and_one_series_no_subject():
    single = example("one each")[0].curves.to_frame().drop(columns=["visit", "group"])
    fit = fitted(single.query("id > 0"), "y ~ x + (1 | id)")
    assert list(fit.update(single.query("id == 0")).random_effects("subject").columns) == [
        "subject",
        "s",
        *BAND_COLUMNS,
    ]
    with pytest.raises(fb.DataError, match="one curve a subject"):
        fit.update(single.query("id == 1").assign(visit=2))
    series = example("series")[0].curves.to_frame().drop(columns=["id", "group"])
    fit = fitted(series.query("visit < 50"), "y ~ x")
    assert fit.update(series.query("visit == 50")).curves.n_visits == 50 and "Newey" in fit.summary()
    with pytest.raises(fb.DataError, match="the one subject"):
        fit.update(series.query("visit == 50").assign(id=2))


@pytest.mark.parametrize("name", ["items", "one each", "series"])
def test_hidden_blocks_are_covered(name):
    options = {"engine": "native", "bins": fb.Bins(centers=10), "sampling": fb.Sampling(200, 30, 2), "n_jobs": 1}
    found = fb.cross_validate(DESIGNS[name].formula, example(name)[0].curves, share=0.9, length=0.2, seed=1, **options)
    assert found["coverage"][0] > 0.88 and found["rmse"].idxmin() == 0


@pytest.mark.parametrize(
    ("name", "family", "residuals"),
    [
        ("series", "binomial", "independent"),
        *studies(("one each", "poisson", "independent"), ("items", "binomial", "auto")),
    ],
)
def test_other_families_are_covered(name, family, residuals):
    simulated = simulate(replace(DESIGNS[name], family=family), 3)
    fit = fitted(simulated.curves, DESIGNS[name].formula, family=family, residuals=residuals)
    assert held(fit.random_effects(), simulated.effects["total", "Intercept"]) > 0.82


def test_both_parts_of_a_hurdle_have_the_shared_level(tmp_path):
    data = simulate(replace(DESIGNS["items"], family="poisson"), 1).curves.to_frame()
    fit = fitted(data.query("group > 0"), "y ~ x + (1 | group)", family="hurdle_lognormal")
    fit = fb.load(fit.update(data.query("group == 0")).save(tmp_path / "fit.nc"))
    assert fit.random_effects("group").groupby("part")["group"].nunique().tolist() == [12, 12]
    assert np.corrcoef(fit.predict("response")["mean"][data["y"].notna()], data["y"].dropna())[0, 1] > 0.8
    assert fit.contrasts("x", scale="population")["sd"].gt(0).all() and "Group" in fit.summary()


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ C(group) + (1 | group)", {}, "a mean of its own"),
        ("y ~ x + (1 | one)", {"one": 1}, "only one group"),
        ("y ~ x + (1 | group) + (1 | same)", {"same": lambda t: t["group"] + 1}, "the same groups"),
        ("y ~ x + (1 | group/id)", {}, r"write \(1 \| group\) \+ \(1 \| id\)"),
        ("y ~ 1 + (x | group)", {}, "one value for each group"),
        ("y ~ x + (1 | group)", {"group": lambda t: t["group"].where(t["id"] > 0)}, "is missing in"),
    ],
)
def test_a_level_that_cannot_be_fitted_is_refused(formula, change, message):
    with pytest.raises(fb.DataError, match=message):
        fitted(example("items")[0].curves.to_frame().assign(**change), formula)


@pytest.mark.parametrize("name", ["items", "clinics"])
@pytest.mark.parametrize("as_frame", [True, False])
def test_a_column_that_carries_a_covariate_and_is_no_level_is_named(name, as_frame):
    curves = simulate(DESIGNS[name], 1).curves
    curves = replace(curves, covariates=curves.covariates.assign(arm=lambda t: t["x"].map({0: "a", 1: "b"})))
    without, given = (
        " ".join(make_plan(formula, curves.to_frame() if as_frame else curves, engine="native").notes)
        for formula in ("y ~ x", DESIGNS[name].formula)
    )
    assert "Add (1 | group)" in without and "'arm'" not in without and "Add (1" not in given
