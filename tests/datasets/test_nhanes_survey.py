import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from tests.datasets import nhanes_files


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Persons 1 to 4 wore the monitor, two in each cycle. Persons 5 and 6 did not."""
    folder = tmp_path_factory.mktemp("cdc")
    nhanes_files.write_cdc(folder, nhanes_files.minutes())
    people = {"SEQN": range(1, 7), "RIAGENDR": 2, "RIDAGEYR": [70, 30, 80, 60, 65, 3], "RIDRETH3": [3, 3, 4, 6, 1, 1]}
    design = {"SDDSRVYR": [7, 7, 8, 8, 7, 8], "SDMVSTRA": [90, 90, 104, 104, 90, 104], "SDMVPSU": [1, 2, 1, 2, 2, 2]}
    nhanes_files.write_xpt(folder / "DEMO_G.xpt", pd.DataFrame(people | design | {"WTMEC2YR": [10, 20, 30, 40, 50, 0]}))
    nhanes_files.write_xpt(folder / "BMX_G.xpt", pd.DataFrame({"SEQN": [4, 1], "BMXBMI": [31.5, 22.0]}))
    return folder


def test_two_cycles_halve_the_weights_of_everyone_sampled(folder):
    cohort = fb.nhanes.load(folder, columns=["BMXBMI"])
    assert repr(cohort.survey) == "Survey(6 sampled, 4 sampling units in 2 strata)"
    np.testing.assert_allclose(cohort.survey.weights, [5, 10, 15, 20, 25, 0])
    assert cohort.people.query("wore")["id"].tolist() == [1, 2, 4]
    assert cohort.survey.adjusted("wore", "cycle").weights.sum() == pytest.approx(75)
    assert cohort.data[["race", "BMXBMI"]].drop_duplicates().to_numpy().tolist() == [["White", 22], ["Asian", 31.5]]


def test_what_the_files_lack(folder, tmp_path):
    with pytest.raises(fb.DataError, match=r"No table .* has a column 'LBXGH'"):
        fb.nhanes.load(folder, columns=["LBXGH"])
    nhanes_files.write_cdc(tmp_path, nhanes_files.minutes())
    with pytest.raises(fb.DataError, match="lack the survey's design"):
        _ = fb.nhanes.load(tmp_path).survey


@pytest.mark.filterwarnings("ignore::frim_bridge.FrimWarning")
def test_the_real_design_stands_for_the_united_states(shared_data):
    """The civilian population outside institutions was about 309 million."""
    survey = fb.nhanes.load(shared_data, measure="AC").survey
    assert repr(survey) == "Survey(19,931 sampled, 61 sampling units in 29 strata)"
    assert survey.weights.sum() == pytest.approx(309e6, rel=0.01)
