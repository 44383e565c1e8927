"""Data that contradict the family are named before the long work, and data that suit it are not."""

import warnings

import numpy as np
import pytest

import frim_bridge as fb
from frim_bridge import pipeline
from frim_bridge.plan import make_plans
from tests.support import assert_sound, quick


def table(family, **options):
    return fb.simulate(40, 4, 80, family=family, case=2, seed=1, **{"score_sd": 0.6} | options).data


def objections(data, family, formula="y ~ 1"):
    return " ".join(
        text for plan in make_plans(formula, data, family=family, engine="native") for text in plan.objections
    )


@pytest.mark.parametrize(
    ("truth", "options", "family", "advice"),
    [
        ("negbinomial", {"mean_shift": 2}, "poisson", '"negbinomial" suits'),
        ("hurdle_negbinomial", {"mean_shift": 3}, "poisson", '"hurdle_negbinomial" suits'),
        ("hurdle_negbinomial", {"mean_shift": 3}, "negbinomial", '"hurdle_negbinomial" suits'),
        ("hurdle_gamma", {"shape": 0.8, "presence_shift": 3}, "hurdle_lognormal", '"hurdle_gamma" suits'),
        ("hurdle_gamma", {}, "gaussian", "exactly 0, and none is below.*hurdle_gamma"),
        ("poisson", {}, "gaussian", '"negbinomial"'),
        ("binomial", {}, "gaussian", '"binomial" suits'),
    ],
)
def test_the_family_that_suits_is_named(truth, options, family, advice, monkeypatch):
    def no_work(plan):
        raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, "fit_bins", no_work)
    with pytest.warns(fb.FrimWarning, match=advice), pytest.raises(KeyboardInterrupt):
        quick(table(truth, **options), family=family)


def test_a_ceiling_and_overdispersed_trials_are_named():
    data = table("gaussian")
    assert "none is above" in objections(data.assign(y=data["y"].clip(upper=1)), "gaussian")
    rng = np.random.default_rng(1)
    data = data.assign(n=20, y=rng.binomial(20, rng.beta(2, 3, len(data))))
    assert "as binomial ones" in objections(data, "binomial", "cbind(y, n - y) ~ 1")


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("binomial", {"trials": (1, 30)}),
        *(("poisson", {"mean_shift": shift, "exposure": True}) for shift in (-3, 0, 3)),
        ("poisson", {"mean_shift": 3}),
        *(("negbinomial", {"mean_shift": shift, "shape": shape}) for shift in (-2, 3) for shape in (0.2, 5)),
        ("hurdle_lognormal", {}),
    ],
)
def test_data_from_the_family_raise_no_objection(family, options):
    simulation = fb.simulate(40, 4, 80, family=family, case=2, score_sd=0.6, seed=2, **options)
    assert objections(simulation.data, family, simulation.formula) == ""


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("gamma", lambda y: y, r"zeros \(first: 0, subject.*hurdle_gamma"),
        ("hurdle_gamma", lambda y: y + 1, 'no zero.*family="gamma"'),
        ("hurdle_lognormal", lambda y: y - 1, "negative values"),
        ("hurdle_negbinomial", lambda y: y, r"fractional values.*round\("),
        ("hurdle_negbinomial", np.sign, r"too few or too alike.*1 throughout.*binomial"),
        ("binomial", np.round, r"cbind\(k, n - k\)"),
    ],
)
def test_impossible_values_are_refused(family, change, message):
    data = table("hurdle_gamma")
    with pytest.raises(fb.DataError, match=message):
        quick(data.assign(y=change(data["y"])), family=family)


@pytest.mark.parametrize(
    "options", [{"method": "paper"}, {"method": "calibrated"}, {"method": "calibrated", "residuals": "independent"}]
)
def test_poisson_on_zeros_and_bursts_ends_with_finite_results_and_one_objection(options):
    data = fb.simulate(
        25, 4, 48, family="hurdle_negbinomial", case=2, mean_shift=3.5, presence_shift=-2.5, missing=0.2, seed=1
    ).data
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = quick(data, family="poisson", components=0.99, **options)
    assert sum("neighbours vary" in str(found.message) for found in caught) == 1 and "neighbours vary" in fit.notes[0]
    assert ("Each term keeps 3" in " ".join(fit.notes)) == (fit.provenance["options"]["residuals"] == "independent")
    for scale in ("link", "response", "observation"):
        assert_sound(fit.predict(scale))
