"""Hard data is fitted, with one warning that names the bins and what was done."""

import re
import warnings

import numpy as np
import pytest

import frim_bridge as fb
from tests.support import assert_sound, quick, small_table

DATA = small_table(subjects=20, points=40, covariates=True)
BINARY = small_table(subjects=20, points=40, covariates=True, family="binomial")
MIDDLE = DATA["time"].between(0.4, 0.6)
NOISE = np.random.default_rng(0).standard_normal(len(DATA))

CASES = {
    "singular bins": (small_table(score_sd=0.1), {}, r"In \d+ bins \(centres .*singular"),
    "all zeros": (
        BINARY.assign(y=BINARY["y"].mask(MIDDLE, 0)),
        {"family": "binomial"},
        "constant or separated",
    ),
    "zero counts": (
        BINARY.assign(y=3 * BINARY["y"].mask(MIDDLE, 0)),
        {"family": "poisson"},
        "constant or separated",
    ),
    "constant stretch": (DATA.assign(y=DATA["y"].mask(MIDDLE, 0)), {}, "no visit has two different values"),
    "separation": (
        BINARY.assign(y=BINARY["y"].mask(MIDDLE, BINARY["z"])),
        {"family": "binomial", "formula": "y ~ z"},
        "separated",
    ),
    "absent level": (
        DATA.assign(y=DATA["y"].mask(MIDDLE & (DATA["z"] == 1))),
        {"formula": "y ~ C(z)"},
        "a level is absent",
    ),
    "empty bins": (DATA.assign(y=DATA["y"].mask(MIDDLE)), {}, "there are no data"),
    "empty first bins": (DATA.assign(y=DATA["y"].mask(DATA["time"] < 0.15)), {}, "there are no data"),
    "unobserved point": (
        DATA.assign(y=DATA["y"].mask(DATA["time"] == 0.5)),
        {},
        "Nobody was observed at 1 points",
    ),
    "empty visit": (
        DATA.assign(y=DATA["y"].mask((DATA["id"] == 2) & (DATA["visit"] == 1))),
        {},
        "1 visits have no data",
    ),
    "empty subject": (
        BINARY.assign(y=BINARY["y"].mask(BINARY["id"] == 2)),
        {"family": "binomial"},
        "3 visits have no data",
    ),
    "few complete visits": (
        small_table(points=40, missing=0.3, missing_visits=1),
        {},
        "also used .* incomplete",
    ),
    "lookalike labels": (DATA.assign(g=np.array(["a", "A", "b"])[DATA["id"] % 3]), {"formula": "y ~ g"}, "typo"),
    "single visits": (DATA[(DATA["id"] > 10) | (DATA["visit"] == 1)], {}, None),
    "7 points": (small_table(points=7), {"components": 0.99}, "few points"),
    "7 binary points": (
        small_table(subjects=40, points=7, family="binomial"),
        {"family": "binomial", "components": (10, 10)},
        "few points",
    ),
    "24 points": (small_table(), {"components": 0.99}, None),
    "one component": (DATA, {"components": (1, 1)}, None),
    "no subject variance": (
        DATA.assign(y=DATA["y"] - DATA.groupby(["id", "time"])["y"].transform("mean")),
        {"components": 0.99},
        "singular",
    ),
    "no visit variance": (
        DATA.assign(y=DATA.groupby(["id", "time"])["y"].transform("mean")),
        {"components": 0.99},
        "singular",
    ),
    "pure noise": (DATA.assign(y=NOISE), {"components": 0.99}, "singular"),
    "no noise": (small_table(points=40, noise_sd=0), {"components": (4, 4)}, None),
    "huge counts": (small_table(family="poisson", mean_shift=9, score_sd=0.5), {"family": "poisson"}, None),
    "rare events": (small_table(subjects=40, family="binomial", mean_shift=-5), {"family": "binomial"}, None),
    "hundreds of visits": (small_table(subjects=3, visits=200), {}, None),
    "sparse and irregular": (small_table(subjects=60, points=8, irregular=True), {}, None),
}


@pytest.mark.parametrize("method", ["paper", "calibrated"])
@pytest.mark.parametrize("case", CASES)
def test_hard_data(case, method):
    data, options, message = CASES[case]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = quick(data, method=method, **options)
        bands = fit.predict()
    assert [warning.category for warning in caught] in ([], [fb.FrimWarning]), [str(w.message) for w in caught]
    assert message is None or re.search(message, str(caught[0].message)), caught[0].message
    assert len(bands) == len(data)
    assert_sound(bands)
    assert_sound(fit.fixed_effects())
    if "family" not in options:
        assert np.nanmean((bands["mean"] - data["y"].to_numpy()) ** 2) < 1.05 * data["y"].var()


@pytest.mark.needs("lme4")
@pytest.mark.parametrize("case", ["all zeros", "absent level", "empty bins", "empty visit"])
def test_lme4_treats_hard_bins_alike(case):
    data, options, _ = CASES[case]
    ours, theirs = (
        quick(data, engine=fb.Engines(name, "native", "native"), **options).local_estimates()
        for name in ("native", "lme4")
    )
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-3)
