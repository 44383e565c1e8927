"""Join the ends of a cyclic domain in the coefficient functions, and in the curves of every level but the visit's.

The chains sample functions whose ends are free. Each draw is then replaced by the nearest function whose value, slope
and curvature agree at the seam, which pools what the two ends say. A visit's ends are a period apart, and stay free.
"""

import numpy as np

from frim_bridge.arrays import FloatArray
from frim_bridge.smoothing.splines import Basis

#: Nearness is the integral of f^2 + h^4 f''^2 for this h. The change fades within about 4 h, as a share of the domain.
REACH = 0.03
#: A coefficient function whose free ends differ by more posterior SDs than this was not cyclic by itself.
PLAIN_JUMP = 5.0


def joining(basis: Basis) -> FloatArray:
    """The projection of a function's coefficients on those of the nearest one that joins."""
    jumps = basis.jumps()
    directions = np.linalg.solve(basis.integral(0) + REACH**4 * basis.integral(2), jumps.T)
    return np.asarray(np.eye(basis.size) - directions @ np.linalg.solve(jumps @ directions, jumps))


def seam_notes(basis: Basis, coefficients: FloatArray, terms: tuple[str, ...]) -> list[str]:
    """From the (draws, splines, terms) `coefficients` before they are joined."""
    jumps = basis.jumps()[0] @ coefficients
    return [
        f"The two ends of {term} differ by {abs(jump):.3g} in the data, and the period joins them in the model. Its "
        "curves near the ends follow their average. Leave out the period if the curves do not come round."
        for term, jump, sd in zip(terms, jumps.mean(axis=0), jumps.std(axis=0), strict=True)
        if abs(jump) > PLAIN_JUMP * sd
    ]
