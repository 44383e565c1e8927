"""The regression at each point and its errors are those of R's survey::svyglm, which is asked afresh in each run."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frim_bridge as fb
from benchmarks.rscript import ask_r
from benchmarks.survey_fits import whole_fit
from benchmarks.survey_samples import Design, draw, half_samples

pytestmark = pytest.mark.needs("survey")
FORMULA = "y ~ age * sex"
STRATIFIED = {"stratum": "stratum", "psu": "psu"}
R_STRATIFIED = "svydesign(~psu, strata = ~stratum, weights = ~weight, data = d)"
LONELY = {"stratum": "lone", "psu": "psu"}
R_LONELY = "{{options(survey.lonely.psu = '{}'); svydesign(~psu, strata = ~lone, weights = ~weight, data = d)}}"
R_REPLICATED = "svrepdesign(data = d, weights = ~weight, repweights = '^{}[0-9]', type = '{}', {})"
#: Our arguments, R's design, and the subgroup that is fitted.
CASES = {
    "strata and units": (STRATIFIED, R_STRATIFIED, "id >= 0"),
    "units alone": ({"psu": "psu"}, "svydesign(~psu, weights = ~weight, data = d)", "id >= 0"),
    "weights alone": ({}, "svydesign(~id, weights = ~weight, data = d)", "id >= 0"),
    "a domain that misses some units": (STRATIFIED, R_STRATIFIED, "age > -1 & psu != 3 & stratum != 4"),
    **{
        f"lonely: {remedy}": (LONELY | {"lonely": remedy}, R_LONELY.format(remedy), "id >= 0")
        for remedy in ("adjust", "average", "certainty", "remove")
    },
    "BRR": ({"replicates": "half", "replication": "brr"}, R_REPLICATED.format("half", "BRR", ""), "id >= 0"),
    "Fay": (
        {"replicates": "fay", "replication": "fay", "rho": 0.3, "mse": True},
        R_REPLICATED.format("fay", "Fay", "rho = 0.3, mse = TRUE"),
        "age > -1",
    ),
    "jackknife": (
        {"replicates": "jack", "replication": "jk1"},
        R_REPLICATED.format("jack", "JK1", "scale = 13 / 14"),
        "id >= 0",
    ),
    "stratified jackknife": (
        {"replicates": "pair", "scale": 0.5},
        R_REPLICATED.format("pair", "JKn", "scale = 1, rscales = rep(0.5, 14)"),
        "id >= 0",
    ),
}
ASK = """
ask <- function(case, design, domain) do.call(rbind, lapply(sort(unique(d$time)), function(s) {
  own <- design[eval(parse(text = domain), d) & d$time %in% s & !is.na(d$y), ]
  fit <- svyglm(y ~ age * sex, own)
  data.frame(case = case, s = s, term = names(coef(fit)), mean = coef(fit), sd = SE(fit), degrees = degf(own))
}))
"""


@cache
def sample():
    """Everyone sampled, and the curves that some of them gave: unequal visits, with gaps, at 8 points."""
    curves, survey, _ = draw(Design(7, people=12), 1)
    people, rng = survey.people, np.random.default_rng(0)
    weight, dropped = people[["weight"]].to_numpy(), people[["psu"]].to_numpy() == np.arange(14)
    paired = people[["stratum"]].to_numpy() == np.arange(14) // 2
    replicates = {
        "half": half_samples(people, 0).to_numpy(),
        "fay": half_samples(people, 0.3).to_numpy(),
        "jack": weight * ~dropped * 14 / 13,
        "pair": weight * ~dropped * (1 + paired),
    }
    people = people.join([pd.DataFrame(own).add_prefix(name) for name, own in replicates.items()])
    people["lone"] = np.where(people["psu"] == 5, 99, people["stratum"])
    data = curves.to_frame().set_axis(["id", "visit", "time", "y"], axis=1)
    data = data[data["time"].isin(curves.grid[::3]) & (rng.random(len(data)) < 0.85)]
    return people, data[(data["id"] + data["visit"]) % 5 > 0]


@cache
def rs_answers():
    people, data = sample()
    cases = ",\n".join(f"ask('{name}', {design}, '{domain}')" for name, (_, design, domain) in CASES.items())
    return ask_r("survey", f"{ASK}rbind({cases})", d=people.merge(data, how="left"))


@pytest.mark.parametrize("case", CASES)
def test_unsmoothed_estimates_and_errors_are_svyglms(case):
    (people, data), (options, _, domain) = sample(), CASES[case]
    data = data[data["id"].isin(people.query(domain)["id"])]
    ours = whole_fit(FORMULA, Design(), data, fb.Survey(people, **options)).fixed_effects(smoothed=False)
    ours, theirs = ours.sort_values("s", kind="stable"), rs_answers().query("case == @case")
    assert list(ours["term"][:4]) == ["Intercept", *theirs["term"][1:4]]
    np.testing.assert_allclose(ours["mean"], theirs["mean"], atol=1e-6)
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=1e-6)
    if options:
        quantiles = (ours["upper"] - ours["mean"]) / ours["sd"]
        np.testing.assert_allclose(quantiles, stats.t.ppf(0.975, theirs["degrees"]), rtol=1e-6)
