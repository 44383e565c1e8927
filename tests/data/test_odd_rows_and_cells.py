"""Total rows, text among a covariate's numbers, and labels, in files and in data frames."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from frim_bridge.data.numbering import numbered_after
from frim_bridge.data.oddities import oddities
from frim_bridge.model.families import get_family
from frim_bridge.model.prepare import prepare
from tests.data.files import read, read_quietly

LONG = fb.simulate(12, 2, 6, mean_shift=10, seed=1).data.assign(age=lambda t: 60 + t["id"]).round(3)
WIDE = LONG.pivot(index=["id", "visit"], columns="time", values="y").add_prefix("y_").reset_index()
EXPECTED = fb.Curves.from_long(LONG, "y", subject="id", visit="visit", domain="time")


def prepared(formula, data):
    """The curves and the design that `fb.frim` would fit."""
    return prepare(formula, data, None, None, None, get_family("gaussian"))[1:3]


def added(table, *rows):
    return pd.concat([table.astype({"id": object, "visit": object}), *rows], ignore_index=True)


SUMMARIES = {
    "total": added(WIDE, WIDE.sum().to_frame().T.assign(id="Total")),
    "no visit": added(WIDE, WIDE.sum().to_frame().T.assign(id="Grand total", visit=None)),
    "rounded statistics": added(WIDE, WIDE.agg(["mean", "std", "max"]).round(1).assign(id=["Mean", "SD", "Max"])),
    "subtotals": added(WIDE, WIDE.groupby("id").sum().reset_index().assign(visit="total")),
    "long": added(LONG, LONG.groupby("time").mean().reset_index().assign(id="Average", visit=1)),
    "long, one row": added(LONG, pd.DataFrame({"id": ["Total"], "y": LONG["y"].sum()})),
}


@pytest.mark.parametrize("case", SUMMARIES)
def test_summary_rows_are_left_out(tmp_path, case):
    with pytest.warns(fb.FrimWarning, match=r"summaries.*left out.*data row (25|145)"):
        curves = read(tmp_path, SUMMARIES[case])
    np.testing.assert_array_equal(curves.values, EXPECTED.values)
    pd.testing.assert_frame_equal(curves.keys(), EXPECTED.keys())


def test_a_data_frame_loses_its_summary_rows_too():
    with pytest.warns(fb.FrimWarning, match="'Average'"):
        np.testing.assert_array_equal(prepared("y ~ age", SUMMARIES["long"])[0].values, EXPECTED.values)


@pytest.mark.parametrize(("name", "noted"), [("Max", False), ("Total", True)])
def test_a_subject_that_is_no_summary_is_kept(tmp_path, name, noted):
    curves = read_quietly(tmp_path, WIDE.assign(id=WIDE["id"].astype(str).replace("3", name)))
    assert curves.n_subjects == 12 and bool(oddities(curves)) == noted


def test_a_total_under_another_name_is_noted(tmp_path):
    curves = read(tmp_path, added(WIDE, WIDE.sum().to_frame().T.assign(id="Razem")))
    assert "subject Razem" in oddities(curves)[0]


TOP_CODED = LONG.assign(age=LONG["age"].astype(object).replace(62, "90+"))


def test_text_among_a_covariates_numbers(tmp_path):
    for data in (TOP_CODED, read_quietly(tmp_path, TOP_CODED)):
        with pytest.raises(fb.DataError, match=r"'age' holds numbers, but data row 13 has '90\+'.*C\(age\)"):
            prepared("y ~ age", data)
        assert prepared("y ~ 1", data)[0].n_subjects == 12


def test_a_factor_of_numbers_and_text_can_be_meant():
    few = LONG.assign(children=(LONG["id"] % 4).map({0: "0", 1: "1", 2: "2", 3: "3+"}))
    with pytest.warns(fb.FrimWarning, match=r"'3\+', so it is a factor"):
        assert prepared("y ~ children", few)[1].matrix.shape[1] == 4
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert prepared("y ~ C(children)", few)[1].matrix.shape[1] == 4


def test_decimals_are_numbers():
    assert prepared("y ~ age", LONG.assign(age=LONG["age"].map(Decimal)))[1].matrix.shape[1] == 2


def test_whole_labels_that_went_through_floating_point(tmp_path):
    keys = read(tmp_path, LONG.astype({"id": float, "visit": float})).keys()
    pd.testing.assert_frame_equal(keys, EXPECTED.keys())
    assert list(read(tmp_path, "id,visit,time,y\n1.1,1,1,1\n1.10,1,1,2\n").subject_labels) == ["1.1", "1.10"]


def test_unlabelled_visits_are_numbered_on():
    values = np.arange(20.0).reshape(5, 4)
    known = fb.Curves.from_matrix(values[:3], ["a", "a", "b"])
    new = numbered_after(fb.Curves.from_matrix(values[1:] + 0.5, ["a", "b", "b", "c"]), known)
    assert list(new.visit_labels) == list(new.covariates["visit"]) == [3, 2, 3, 1]
    assert list(numbered_after(known, known).visit_labels) == [1, 2, 1]
    assert list(numbered_after(fb.Curves.from_matrix(values[4:], ["a"], [1]), known).visit_labels) == [1]
