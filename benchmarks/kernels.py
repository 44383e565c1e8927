"""Time the hand-written kernels beside the plainer code that would do the same, at the sizes of the NHANES sample.

python -m benchmarks.kernels
"""

import timeit
from collections.abc import Callable

import numpy as np

from frim_bridge.kernels.normal import standard_normal
from frim_bridge.linalg.layout import Layout
from frim_bridge.linalg.marginal import log_marginals
from frim_bridge.linalg.quadratic import Normal, Quadratic
from frim_bridge.linalg.sandwiches import sandwiches
from frim_bridge.linalg.state_space import Filter, Steps
from frim_bridge.smoothing.banded import BandedSplines
from frim_bridge.smoothing.splines import Basis
from frim_bridge.system.parallel import one_blas_thread

SUBJECTS, DAYS, POINTS, COMPONENTS, DRAWS = 164, 7, 144, 12, 2000


def pairs() -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
    rng, visits, grid = np.random.default_rng(0), SUBJECTS * DAYS, np.linspace(0, 1, POINTS)
    basis = Basis(np.linspace(0, 1, 41))
    steps = Steps.over(np.diff(grid, prepend=-np.inf)[None], np.array([0.05, 0.3]), np.ones((1, POINTS, 2)))
    given = steps, rng.uniform(0.5, 2, (visits, 2)), np.ones((visits, POINTS))
    functions, roots = rng.random((1, POINTS, COMPONENTS)), rng.random((visits, basis.size, basis.size), np.float32)
    gram, loadings = roots @ roots.mT, rng.random((basis.size, COMPONENTS), np.float32)
    data = sandwiches(gram, loadings, COMPONENTS)[0], np.arange(visits), rng.random((visits, COMPONENTS))
    quadratic = Quadratic(Layout(DAYS * np.arange(SUBJECTS + 1), (COMPONENTS - 3, 3)), *data, np.ones(SUBJECTS))
    banded, dense = BandedSplines.of(basis, grid), basis.rows(grid).toarray().astype(np.float32)
    log_sd, drawn = rng.random((8, COMPONENTS)), rng.random((1, basis.size, DRAWS), np.float32)
    return {
        "the filter for eight visits at once": (
            lambda: Filter(*given).products(functions, functions[:, :, :0]),
            lambda: (own := Filter(*given).whiten(functions)).mT @ own,
        ),
        "the marginal likelihood at eight sets of SDs": (
            lambda: log_marginals(quadratic, log_sd, np.zeros(8)),
            lambda: [Normal(quadratic, own).log_marginal() for own in log_sd],
        ),
        "each visit's matrix between the loadings": (
            lambda: sandwiches(gram, loadings, COMPONENTS),
            lambda: ((gram.reshape(-1, basis.size) @ loadings).reshape(visits, basis.size, -1).mT @ loadings).astype(
                float
            ),
        ),
        "drawn curves from the splines' bands": (lambda: banded.times(drawn), lambda: dense @ drawn[0]),
        "normal random numbers": (
            lambda: standard_normal(rng, (POINTS, DRAWS)),
            lambda: rng.standard_normal((POINTS, DRAWS), np.float32),
        ),
    }


if __name__ == "__main__":
    with one_blas_thread():
        for name, both in pairs().items():
            ours, plain = (min(timeit.repeat(own, number=10, repeat=5)) for own in both)
            print(f"{name}: {ours / plain:.2f}")
