"""The error of the coefficient functions in a stored fit. The names are part of the format.

A file has either the roots of their joint covariance or, as in format 1, each function's own covariance.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from frim_bridge.arrays import FloatArray
from frim_bridge.model.population import Spread


def spread_variables(spread: Spread) -> dict[str, tuple[str, NDArray[np.generic]]]:
    variables: dict[str, tuple[str, NDArray[np.generic]]] = {
        "coefficient_roots": ("spline term root", np.dstack(spread.roots)),
        "root_counts": ("spread_part", np.array([root.shape[2] for root in spread.roots])),
        "roots_are_joint": ("flag", np.array([spread.is_joint])),
    }
    return variables | ({"between_degrees": ("few_term", spread.degrees)} if len(spread.degrees) else {})


def read_spread(arrays: dict[str, NDArray[Any]]) -> Spread:
    degrees = arrays.get("between_degrees", np.zeros(0))
    if "coefficient_roots" in arrays:
        roots = np.dsplit(arrays["coefficient_roots"], np.cumsum(arrays["root_counts"])[:-1])
        return Spread(tuple(map(np.ascontiguousarray, roots)), degrees, bool(arrays["roots_are_joint"][0]))
    parts = [arrays["coefficient_covariance"], *arrays.get("between_covariance", [])]
    return Spread(tuple(map(_separate_root, parts)), degrees, is_joint=len(parts[0]) == 1)


def _separate_root(covariances: FloatArray) -> FloatArray:
    """From (terms, splines, splines), as if the terms were independent."""
    roots = []
    for sizes, vectors in map(np.linalg.eigh, covariances):
        kept = sizes >= 1e-15 * sizes[-1]
        roots.append(vectors[:, kept] * np.sqrt(sizes[kept]))
    return np.ascontiguousarray(block_diag(*roots).reshape(*covariances.shape[:2], -1).swapaxes(0, 1))
