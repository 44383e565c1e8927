import pytest

import frim_bridge as fb


def test_the_trial_looks_like_glucose_and_is_repeatable():
    data = fb.simulate_glucose(60, 4, seed=1)
    assert data.equals(fb.simulate_glucose(60, 4, seed=1)) and len(data) == 60 * 4 * 96
    assert data["glucose"].dropna().between(50, 450).all()
    assert 0.2 < data["glucose"].isna().groupby([data["id"], data["day"]]).any().mean() < 0.4
    means = data.pivot_table("glucose", "time", "group")
    rise = means.loc["08:45"] - means.loc["04:00"]
    assert rise["control"] > 1.5 * rise["treated"] > 30


def test_bands_cover_hidden_hours_of_it():
    data, options = fb.simulate_glucose(16, 4, seed=2), {"engine": "native", "sampling": fb.Sampling(200, 30, 2)}
    checked = fb.cross_validate("glucose ~ group", data, visit="day", length=120, share=0.7, seed=1, **options)
    assert 0.9 < checked.set_index("model")["coverage"]["frim"] < 0.99


@pytest.mark.parametrize("options", [{"people": 0}, {"days": 1.5}, {"seed": -1}, {"people": 10**12}])
def test_bad_sizes_are_refused(options):
    with pytest.raises(fb.DataError):
        fb.simulate_glucose(**options)
