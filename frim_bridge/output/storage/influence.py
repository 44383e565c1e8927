"""The robust estimate and its error in a stored fit, from format 3. The names are part of the format."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frim_bridge.population.equations import Functions
from frim_bridge.population.influence import Influence, Penalty
from frim_bridge.population.variance.cr2 import Leverages
from frim_bridge.population.variance.freedom import DesignFreedom, Freedom, SubjectFreedom
from frim_bridge.smoothing.splines import Basis


def influence_variables(influence: Influence) -> dict[str, tuple[str, NDArray[np.generic]]]:
    freedom, penalty = influence.freedom, influence.penalty
    variables: dict[str, tuple[str, NDArray[np.generic]]] = {
        "robust_breaks": ("robust_knot", influence.plain.basis.breaks),
        "robust_coefficients": ("robust_spline term", influence.plain.coefficients),
        "robust_influence": ("robust_spline term unit", influence.root),
        "robust_unseen": ("robust_spline term unseen_root", influence.unseen),
        "robust_to_terms": ("term standard_term", influence.to_terms),
        "robust_leverage_roots": ("zone standard_term direction", freedom.leverages.roots),
        "robust_zone_starts": ("zone", np.r_[-np.inf, influence.zone_edges]),
    }
    if len(freedom.leverages.shares):
        variables["robust_leverages"] = ("piece zone direction other_direction", freedom.leverages.shares)
    if isinstance(freedom, SubjectFreedom):
        variables["robust_variances"] = ("piece", freedom.variances)
    else:
        variables["robust_design_degrees"] = ("one", np.array([freedom.most]))
    if penalty is not None:
        variables["robust_shrinkage"] = ("term other_term", penalty.shrinkage)
        variables["robust_penalty_bias"] = ("robust_spline term bias_root", penalty.bias)
    return variables


def read_influence(arrays: dict[str, NDArray[Any]]) -> Influence | None:
    """None for a fit with the model's variance, which all earlier formats have."""
    if "robust_influence" not in arrays:
        return None
    return Influence(
        Functions(Basis(arrays["robust_breaks"]), arrays["robust_coefficients"]),
        arrays["robust_influence"],
        arrays["robust_unseen"],
        arrays["robust_to_terms"],
        _read_freedom(arrays),
        arrays["robust_zone_starts"][1:],
        Penalty(arrays["robust_shrinkage"], arrays["robust_penalty_bias"]) if "robust_shrinkage" in arrays else None,
    )


def _read_freedom(arrays: dict[str, NDArray[Any]]) -> Freedom:
    roots = arrays["robust_leverage_roots"]
    leverages = Leverages(arrays.get("robust_leverages", np.zeros((0, *roots.shape))), roots)
    if "robust_design_degrees" in arrays:
        return DesignFreedom(leverages, int(arrays["robust_design_degrees"][0]))
    return SubjectFreedom(leverages, arrays["robust_variances"])
