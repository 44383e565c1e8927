import pandas as pd
import pytest

import frim_bridge as fb
from benchmarks.survey_samples import Design, draw, half_samples
from tests.cli.test_cli import frim

MODEL = ["--formula", "y ~ age", "--engine", "native", "--draws", 200, "--seed", 1]
DESIGN = {"weight": "wt", "stratum": "stratum", "psu": "psu"}


@pytest.fixture(scope="module")
def tables():
    curves, survey, _ = draw(Design(4, people=6, visits=2), 1)
    people = survey.people.join(half_samples(survey.people, 0.5)).rename(columns={"weight": "wt"})
    return curves.to_frame().set_axis(["id", "visit", "time", "y"], axis=1), people


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--survey", "people.csv", "--stratum", "stratum", "--psu", "psu", "--adjust-within", "sex"], DESIGN),
        (
            ["--survey", "people.csv", "--replicates", "half", "--replication", "fay", "--rho", 0.5],
            {"weight": "wt", "replicates": "half", "replication": "fay", "rho": 0.5},
        ),
        ([], {"weight": "wt"}),
    ],
)
def test_the_flags_give_the_fit_of_the_same_survey(tables, tmp_path, monkeypatch, flags, options):
    monkeypatch.chdir(tmp_path)
    data, people = tables
    if not flags:
        data = people = data.merge(people[["id", "age", "wt"]])
    data.to_csv("data.csv", index=False)
    people.to_csv("people.csv", index=False)
    result = frim("fit", "data.csv", *MODEL, "--weight", "wt", *flags)
    survey = fb.Survey(people, **options)
    survey = survey.adjusted(data["id"], "sex") if "--adjust-within" in flags else survey
    assert result.exit_code == 0 and repr(survey)[7:-1] in " ".join(result.stdout.split())
    expected = fb.frim("y ~ age", data, survey=survey, engine="native", sampling=fb.Sampling(200), seed=1)
    pd.testing.assert_frame_equal(*(fit.fixed_effects(smoothed=False) for fit in (fb.load("out/fit.nc"), expected)))


def test_a_weight_that_varies_within_a_visit(tables, tmp_path):
    tables[0].eval("wt = 1 + time").assign(age=lambda own: own["id"] % 7).to_csv(tmp_path / "data.csv", index=False)
    result = frim("fit", tmp_path / "data.csv", *MODEL, "--weight", "wt", "--out", tmp_path / "out")
    assert result.exit_code == 1 and "one value for each subject" in " ".join(result.stderr.split())


@pytest.mark.parametrize("file", ["people.csv", "data.csv"])
def test_stray_text_does_not_turn_a_number_into_a_factor(tables, tmp_path, monkeypatch, file):
    monkeypatch.chdir(tmp_path)
    data, people = tables
    people = people.assign(age=people["age"].astype(str).where(people["id"] != data["id"][0], "(0.5)"))
    (data.merge(people[["id", "age"]]) if file == "data.csv" else data).to_csv("data.csv", index=False)
    (tables[1] if file == "data.csv" else people).to_csv("people.csv", index=False)
    result = frim("fit", "data.csv", *MODEL, "--survey", "people.csv", "--weight", "wt")
    assert result.exit_code == 1 and "'age' holds numbers" in " ".join(result.stderr.split())
