"""Visits of several columns, and covariates that vary along the curve, from every kind of input."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from benchmarks.mixed_curves import Design, simulate
from frim_bridge.engines.r import find_rscript
from tests.support import assert_sound, mixed_example, mixed_fit

LONG = simulate(Design("varying", 4, trials=4, points=10), 1).data.assign(time=lambda t: (1 + 9 * t["time"]).round())
KEYS = ["id", "session", "trial"]
OPTIONS = {"subject": "id", "visit": ["session", "trial"], "covariates": ["x", "w"]}
EXPECTED = fb.Curves.from_long(LONG, "y", domain="time", **OPTIONS)


def wide_table():
    table = LONG.pivot(index=[*KEYS, "x"], columns="time", values=["y", "w"])
    return table.set_axis([f"{name}_{place:.0f}" for name, place in table.columns], axis=1).reset_index()


def assert_expected(curves):
    pd.testing.assert_frame_equal(curves.to_frame()[list(EXPECTED.to_frame())], EXPECTED.to_frame(), check_dtype=False)


def test_a_long_table_comes_back_as_it_went_in():
    pd.testing.assert_frame_equal(EXPECTED.to_frame(), LONG[[*KEYS, "time", "y", "x", "w"]])
    assert_expected(fb.Curves.from_long(LONG.sample(frac=1, random_state=0), "y", domain="time", **OPTIONS))
    assert EXPECTED.visit_labels[0] == (1, 1)


@pytest.mark.parametrize("layout", ["long", "wide", "wide, backwards"])
@pytest.mark.parametrize("options", [OPTIONS, {"visit": "session,trial"}], ids=["named", "all"])
def test_files(layout, options, tmp_path):
    table = LONG if layout == "long" else wide_table()
    if layout.endswith("backwards"):
        table = table[[*table.columns[:14], *table.columns[:13:-1]]]
    table.to_csv(tmp_path / "data.csv", index=False)
    assert_expected(fb.read_curves(tmp_path / "data.csv", "y", **options))


@pytest.mark.needs("lme4")
def test_r_matrix_columns(tmp_path):
    wide_table().to_csv(tmp_path / "wide.csv", index=False)
    script = """t <- read.csv("wide.csv"); d <- t[1:4]
        d$y <- unname(as.matrix(t[5:14])); d$w <- unname(as.matrix(t[15:24])); saveRDS(d, "data.rds")"""
    subprocess.run([find_rscript(), "-e", script], cwd=tmp_path, check=True)
    assert_expected(fb.read_curves(tmp_path / "data.rds", "y", **OPTIONS))


def test_matrices():
    table = wide_table()[::-1]
    covariates = {"x": table["x"], "w": table.filter(like="w_").to_numpy()}
    curves = fb.Curves.from_matrix(table.filter(like="y_"), table["id"], table[KEYS[1:]], range(1, 11), covariates)
    np.testing.assert_array_equal(curves.courses["w"].values, EXPECTED.courses["w"].values)
    assert curves.visit_labels.equals(EXPECTED.visit_labels)
    with pytest.raises(fb.DataError, match="Give it that of Y"):
        fb.Curves.from_matrix(np.ones((3, 4)), [1, 1, 2], covariates={"w": np.ones((3, 5))})


def test_a_wide_covariate_on_other_locations_is_refused(tmp_path):
    wide_table().drop(columns="w_3").to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(fb.DataError, match="the same locations"):
        fb.read_curves(tmp_path / "data.csv", "y", **OPTIONS)


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_duplicates_point_to_the_column_that_tells_them_apart(layout, tmp_path):
    (LONG if layout == "long" else wide_table()).to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(fb.DataError, match=r"give visit=\['session', 'trial'\]"):
        fb.read_curves(tmp_path / "data.csv", "y", visit="trial")


def test_a_covariate_must_be_known_beside_each_observation():
    with pytest.raises(fb.DataError, match="'w' is missing at observed points of 1 visits"):
        mixed_fit("y ~ w", LONG.assign(w=LONG["w"].mask(LONG.index == LONG["y"].first_valid_index())))


def test_in_a_gap_it_is_interpolated_and_the_fit_says_so():
    simulated, whole = mixed_example("varying")
    fit = mixed_fit("y ~ x + w + (w | id)", simulated.data.dropna())
    assert any("straight line" in note for note in fit.notes)
    assert not any("straight line" in note for note in whole.notes)
    assert_sound(fit.predict())
    seen = simulated.data["y"].notna().to_numpy()
    np.testing.assert_allclose(fit.predict()["mean"][seen], whole.predict()["mean"][seen], atol=0.02)


def test_a_factor_and_a_scaled_covariate_in_new_visits(tmp_path):
    data = mixed_example("varying")[0].data.assign(state=lambda t: np.where(t["w"] > 2.3, "run", "rest"))
    data["y"] += data["state"] == "run"
    new = data.query("id == 12 and session == 3")
    fit = mixed_fit("y ~ state + scale(w)", data.drop(new.index), components=(2, 2))
    assert fit.fixed_effects().query("term == 'state[T.run]'")["mean"].mean() == pytest.approx(1, abs=0.2)
    fit, resting = fb.load(fit.save(tmp_path / "fit.nc")), new.assign(state="rest", w=2.0)
    updated = fit.update(resting)
    np.testing.assert_allclose(
        updated._record.model.design.courses[-1, :, 1],
        (2 - data.drop(new.index)["w"].mean()) / data.drop(new.index)["w"].std(),
    )
    assert set(updated.curves.to_frame().tail(len(new))["state"]) == {"rest"}
    with pytest.raises(fb.DataError, match="has the level 'fly'"):
        fit.update(new.assign(state=new["state"].replace("run", "fly")))


def test_a_covariate_that_was_constant_may_not_begin_to_vary():
    simulated, fit = mixed_example("varying")
    with pytest.raises(fb.DataError, match="'x' varies within a new visit"):
        fit.update(simulated.data.query("id == 1").assign(id=99, x=lambda t: t["w"]))


def test_a_covariate_that_changes_only_in_the_last_piece_of_rows_is_found(monkeypatch):
    monkeypatch.setattr("frim_bridge.data.covariate_columns.ROWS_PER_PIECE", 7)
    table = LONG.assign(late=LONG.index == LONG.index[-1], unknown=np.nan)
    curves = fb.Curves.from_long(table, "y", subject="id", visit=["session", "trial"], domain="time")
    assert "unknown" in curves.covariates and "late" not in curves.covariates
    assert curves.varying["late"].startswith(f"subject {LONG['id'].iloc[-1]},")
    np.testing.assert_array_equal(curves.to_frame()["late"], table["late"])
