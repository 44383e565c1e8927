"""The error of the coefficient functions in a stored fit. The names are part of the format.

A file has either the roots of their joint covariance or, as in format 1, each function's own covariance.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from frim_bridge.arrays import FloatArray
from frim_bridge.model.population import Spread, symmetric_root
from frim_bridge.record import Record
from frim_bridge.stages.decompose.stage import smooth_coefficients
from frim_bridge.stages.local.bins import Binning
from frim_bridge.stages.local.stage import fit_local
from frim_bridge.stages.scores.stage import paper_spread


def spread_variables(spread: Spread) -> dict[str, tuple[str, NDArray[np.generic]]]:
    variables: dict[str, tuple[str, NDArray[np.generic]]] = {
        "coefficient_roots": ("spline term root", np.dstack(spread.roots)),
        "root_counts": ("spread_part", np.array([root.shape[2] for root in spread.roots])),
        "roots_are_joint": ("flag", np.array([True])),
    }
    return variables | ({"between_degrees": ("few_term", spread.degrees)} if len(spread.degrees) else {})


def read_spread(arrays: dict[str, NDArray[Any]]) -> Spread:
    degrees = arrays.get("between_degrees", np.zeros(0))
    if "coefficient_roots" in arrays:
        roots = np.dsplit(arrays["coefficient_roots"], np.cumsum(arrays["root_counts"])[:-1])
        return Spread(tuple(map(np.ascontiguousarray, roots)), degrees)
    parts = [arrays["coefficient_covariance"], *arrays.get("between_covariance", [])]
    return Spread(tuple(map(_separate_root, parts)), degrees)


def is_joint(arrays: dict[str, NDArray[Any]]) -> bool:
    """Whether the file has the covariances between its terms."""
    return bool(arrays.get("roots_are_joint", [arrays["coefficients"].shape[1] == 1])[0])


def joint_spread(record: Record) -> Spread:
    """The population's draws have the correlations. The paper's method has none, so its bins are fitted again."""
    if record.population_draws is not None:
        draws, stored = record.population_draws.coefficients, record.coefficient_spread
        left, _, right = np.linalg.svd((draws - draws.mean(axis=0)).transpose(2, 1, 0), full_matrices=False)
        each = (root.swapaxes(0, 1) for root in stored.roots)
        return Spread(
            tuple((symmetric_root(own @ own.mT) @ left @ right).swapaxes(0, 1) for own in each), stored.degrees
        )
    model, centers = record.trained_model, record.model.population.basis.breaks
    bins = Binning(record.bin_width, centers, record.period)
    local = fit_local(model.curves, model.design, model.family, bins, "native")
    unit = (centers - centers[0]) / np.ptp(centers)
    root = smooth_coefficients(local, np.ones(len(centers), dtype=bool), unit, "native")[1]
    return paper_spread(model.population.basis, root)


def _separate_root(covariances: FloatArray) -> FloatArray:
    """From (terms, splines, splines), as if the terms were independent."""
    roots = []
    for sizes, vectors in map(np.linalg.eigh, covariances):
        kept = sizes >= 1e-15 * sizes[-1]
        roots.append(vectors[:, kept] * np.sqrt(sizes[kept]))
    return np.ascontiguousarray(block_diag(*roots).reshape(*covariances.shape[:2], -1).swapaxes(0, 1))
