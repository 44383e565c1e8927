"""No plot grows with the number of subjects or of visits."""

import pytest
from matplotlib import pyplot as plt

import frim_bridge as fb
from tests.support import quick


@pytest.mark.parametrize(("subjects", "visits"), [(5, 300), (1000, 3)])
def test_plots_keep_to_a_page(subjects, visits):
    fit = quick(fb.simulate(subjects, visits, 12, case=2, seed=1).data, sampling=fb.Sampling(40, 20, 1))
    for kind, options in (("data", {}), ("predictions", {"subjects": 1}), ("summaries", {"draws": 40})):
        figure = fit.plot(kind, **options).draw()
        assert len(figure.axes) <= 21 and max(figure.get_size_inches()) < 17
        plt.close(figure)


def test_a_covariate_of_many_values_gets_some_columns_and_says_so():
    data = fb.simulate(4, 12, 12, case=2, seed=1).data.eval("dose = 12 * id + visit")
    plot = quick(data, "y ~ dose", sampling=fb.Sampling(40, 20, 1)).plot("data", by="dose")
    shown = plot.data.drop_duplicates("column")["column"].astype(int)
    assert len(shown) == 10 and (shown.min(), shown.max()) == (13, 60)
    assert "10 of the 48 values of dose" in plot.labels.caption
    assert sorted(plot.data["y"]) == sorted(data["y"][data["dose"].isin(shown)])
    plt.close(plot.draw())
