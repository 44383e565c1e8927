import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb

PEOPLE = pd.DataFrame(
    {
        "id": list("abcdefgh"),
        "weight": [1.0, 2, 3, 4, 5, 6, 7, 8],
        "stratum": [1, 1, 1, 1, 2, 2, 2, 2],
        "psu": [1, 1, 2, 2, 1, 1, 2, 2],
        "sex": list("FMFMFMFM"),
        "wore": [True, True, False, True, True, False, True, True],
    }
)
DESIGN = {"stratum": "stratum", "psu": "psu"}
HALVES = {"r1": 2 * PEOPLE["weight"] * (PEOPLE["psu"] == 1), "r2": 2 * PEOPLE["weight"] * (PEOPLE["psu"] == 2)}


def with_value(column, value):
    return PEOPLE.assign(**{column: PEOPLE[column].where(PEOPLE["id"] != "c", value)})


@pytest.mark.parametrize(
    ("people", "options", "message"),
    [
        (with_value("weight", np.nan), DESIGN, r"1 missing weights \(first: subject c\)"),
        (with_value("weight", -1), DESIGN, r"1 negative weights \(first: subject c\)"),
        (with_value("weight", np.inf), DESIGN, "1 infinite weights"),
        (pd.concat([PEOPLE, with_value("weight", 9)]), DESIGN, "'weight' varies within 1 subjects .*c, 3.0 and 9.0"),
        (PEOPLE.assign(weight=0), DESIGN, "Every weight"),
        (with_value("stratum", np.nan), DESIGN, "Everyone sampled needs a stratum"),
        (with_value("stratum", 7), DESIGN, 'Stratum 7 has only one sampling unit.*lonely="adjust"'),
        (PEOPLE, {"stratum": "psu", "psu": "psu", "lonely": "adjust"}, "No stratum has two"),
        (PEOPLE, {"weight": "wieght"}, "wieght"),
        (PEOPLE, {"lonely": "merge"}, "lonely"),
        (PEOPLE[:1], {}, "a row for everyone sampled"),
        (PEOPLE, {"replication": "brr"}, "Name their columns"),
        (PEOPLE, {"replicates": "r"}, "names 0 columns"),
        (PEOPLE.assign(**HALVES), {"replicates": "r"}, "Say how the replicate weights were made"),
        (PEOPLE.assign(**HALVES), {"replicates": "r", "replication": "fay"}, "rho="),
        (PEOPLE.assign(**HALVES), {"replicates": "r", "scale": [1, 2, 3]}, "one for each of the 2"),
        (PEOPLE.assign(**HALVES), {"replicates": "r", "replication": "brr"} | DESIGN, "one or the other"),
        (PEOPLE.assign(r1=1.5, r2=0.5), {"replicates": "r", "replication": "brr"}, "multiply them by the weight"),
    ],
)
def test_faults_of_a_design(people, options, message):
    with pytest.raises(fb.DataError, match=message):
        fb.Survey(people, **options)


@pytest.mark.parametrize("remedy", ["adjust", "average", "certainty", "remove"])
def test_each_remedy_for_a_lonely_unit_is_taken(remedy):
    assert "5 sampling units in 3 strata" in repr(fb.Survey(with_value("stratum", 7), **DESIGN, lonely=remedy))


def test_a_long_table_gives_one_row_for_each_person():
    survey = fb.Survey(PEOPLE.merge(pd.DataFrame({"day": [1, 2]}), how="cross"), **DESIGN)
    pd.testing.assert_frame_equal(survey.people, PEOPLE)


@pytest.mark.parametrize("responded", ["wore", list("abdegh")])
def test_those_who_responded_take_over_their_cells_weight(responded):
    survey = fb.Survey(PEOPLE, **DESIGN)
    weights = survey.adjusted(responded, within="sex").weights
    np.testing.assert_allclose(weights, PEOPLE["weight"] * PEOPLE["wore"] * np.tile([16 / 13, 20 / 14], 4))
    np.testing.assert_array_equal(survey.weights, PEOPLE["weight"])


@pytest.mark.parametrize(
    ("responded", "within", "message"),
    [
        ("wore", "id", "Nobody in the cell .*'c'"),
        ("psu", (), "true or false"),
        (["a", "z"], (), "not in the survey's design"),
        (PEOPLE["wore"], (), "Add these marks as a column"),
    ],
)
def test_faults_of_an_adjustment(responded, within, message):
    with pytest.raises(fb.DataError, match=message):
        fb.Survey(PEOPLE, **DESIGN).adjusted(responded, within)
