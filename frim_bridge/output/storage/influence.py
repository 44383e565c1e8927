"""The robust estimate and the subjects' influence in a stored fit, from format 3. The names are part of the format."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frim_bridge.population.equations import Functions
from frim_bridge.population.influence import Influence
from frim_bridge.population.variance.cr2 import Leverages
from frim_bridge.smoothing.splines import Basis


def influence_variables(influence: Influence) -> dict[str, tuple[str, NDArray[np.generic]]]:
    return {
        "robust_breaks": ("robust_knot", influence.estimate.basis.breaks),
        "robust_coefficients": ("robust_spline term", influence.estimate.coefficients),
        "robust_influence": ("robust_spline term unit", influence.of_subjects),
        "robust_unseen": ("robust_spline term unseen_root", influence.unseen),
        "robust_to_terms": ("term standard_term", influence.to_terms),
        "robust_leverages": ("unit zone direction other_direction", influence.leverages.shares),
        "robust_leverage_roots": ("zone standard_term direction", influence.leverages.roots),
        "robust_variances": ("unit", influence.variances),
        "robust_zone_starts": ("zone", np.r_[-np.inf, influence.zone_edges]),
    }


def read_influence(arrays: dict[str, NDArray[Any]]) -> Influence | None:
    """None for a fit with the model's variance, which all earlier formats have."""
    if "robust_influence" not in arrays:
        return None
    return Influence(
        Functions(Basis(arrays["robust_breaks"]), arrays["robust_coefficients"]),
        arrays["robust_influence"],
        arrays["robust_unseen"],
        arrays["robust_to_terms"],
        Leverages(arrays["robust_leverages"], arrays["robust_leverage_roots"]),
        arrays["robust_variances"],
        arrays["robust_zone_starts"][1:],
    )
