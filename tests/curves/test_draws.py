import numpy as np
import pandas as pd
import pytest

import frim_bridge as fb
from tests.support import FAMILIES, example, quick, rough_example, small_table

FITS = {
    **{family: lambda family=family: example(family)[1] for family in FAMILIES},
    **{f"rough {family}": lambda family=family: rough_example(family)[2] for family in FAMILIES},
    "paper": lambda: example("gaussian", "paper")[1],
    "irregular": lambda: rough_example(irregular=True)[2],
}


@pytest.mark.parametrize("name", FITS)
def test_draws_have_the_moments_of_the_bands(name):
    fit, where = FITS[name](), {"subjects": [2, 9], "at": np.linspace(0.1, 0.95, 9)}
    for options in ({"scale": "link"}, {"scale": "response"}, {"scale": "observation"}, {"level": "subject"}):
        draws = fit.draws(1000, **options, **where)
        bands = (fit.predict if "scale" in options else fit.random_effects)(*options.values(), **where)
        assert draws.dims == ("draw", "curve", "s") and ("visit" in draws.coords) == ("scale" in options)
        assert draws["subject"].to_numpy().repeat(9).tolist() == bands["subject"].tolist()
        assert np.abs((draws.mean("draw").to_numpy().ravel() - bands["mean"]) / bands["sd"]).max() < 0.25
        assert np.median(draws.std("draw").to_numpy().ravel() / bands["sd"]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "rough gaussian"])
def test_draws_are_joint_and_repeatable(name):
    fit = FITS[name]()
    total, subject, visit = (fit.draws(20, level=level, subjects=[4, 5]) for level in ("total", "subject", "visit"))
    owner = np.searchsorted(subject["subject"], visit["subject"])
    np.testing.assert_allclose(total, visit + subject.to_numpy()[:, owner], atol=1e-4)
    np.testing.assert_allclose(fit.draws(20, level="total", subjects=5), total[:, total["subject"] == 5], atol=1e-4)
    assert not np.allclose(fit.draws(20, level="total", subjects=[4, 5], seed=1), total)


def test_intervals_for_the_mean_of_a_gap_cover():
    curves, truth, fit = rough_example()
    gaps = np.isnan(curves.values)
    long = gaps.sum(axis=1) > 3
    lower, upper = np.quantile((fit.draws(400, level="total").to_numpy() * gaps).sum(axis=2), [0.05, 0.95], axis=0)
    actual = (truth["total"] * gaps).sum(axis=1)
    assert np.mean(((lower <= actual) & (actual <= upper))[long]) == pytest.approx(0.9, abs=0.08)


@pytest.mark.parametrize("name", ["rough gaussian", "rough poisson", "binomial", "irregular"])
def test_imputations_keep_the_data_and_fill_the_gaps(name):
    fit = FITS[name]()
    data, filled = fit.curves.to_frame(), fit.impute(3)
    assert list(filled) == ["imputation", *data] and filled["imputation"].unique().tolist() == [1, 2, 3]
    assert filled["y"].notna().all()
    copies = [copy.drop(columns="imputation").reset_index(drop=True) for _, copy in filled.groupby("imputation")]
    pd.testing.assert_frame_equal(copies[2][data["y"].notna()], data.dropna())
    assert not copies[0].equals(copies[1])
    assert (filled["y"] % 1 == 0).all() == (name in ("rough poisson", "binomial"))


def test_imputations_cover_what_was_hidden():
    whole = rough_example()[0].to_frame().dropna()
    hidden = (whole["visit"] == 2) & whole["time"].between(0.3, 0.5)
    filled = quick(whole[~hidden], method="calibrated", components=(4, 2)).impute(99)
    drawn = filled.merge(whole[hidden], on=["id", "visit", "time"], suffixes=("", "_true"))
    ranks = (drawn["y"] < drawn["y_true"]).groupby([drawn["id"], drawn["time"]]).sum()
    assert ranks.between(5, 94).mean() == pytest.approx(0.9, abs=0.05)


def test_a_transformed_response_is_named_for_its_scale():
    data = small_table(missing=0.2).assign(y=lambda t: np.exp(t["y"]))
    filled = quick(data, "log(y) ~ 1").impute(1)
    np.testing.assert_allclose(filled["log(y)"][data["y"].notna()], np.log(data["y"].dropna()))
    assert "y" not in filled


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"draws": 2.5},
        {"scale": "logit"},
        {"level": "day"},
        {"level": "visit", "scale": "response"},
        {"seed": -1},
        {"draws": 10**12},
    ],
)
def test_bad_options(options):
    with pytest.raises(fb.DataError):
        example()[1].draws(**options)
