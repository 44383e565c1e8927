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
