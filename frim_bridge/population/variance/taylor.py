"""Taylor linearisation (Binder 1983): the variance of a total, from how the sampling units differ within strata."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from frim_bridge.arrays import FloatArray, IntArray
from frim_bridge.data.survey_design import SurveyDesign


def totals(groups: IntArray) -> csr_array:
    """(groups, members): adds within each group."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def taylor(design: SurveyDesign) -> LinearOperator:
    """(units, people): from each person's weighted influence to a root of the covariance.

    A unit's total is centred within its stratum, whose n units give it the factor n / (n - 1).
    """
    stratum = design.stratum_of_psu
    units = np.bincount(stratum)
    alone = units == 1
    factors = np.where(alone, design.lonely == "adjust", units / np.maximum(units - 1, 1))
    if design.lonely == "average":
        factors = factors / np.mean(~alone)
    # Influences add up to 0, which is thus the overall mean that "adjust" centres on.
    means = aslinearoperator(totals(stratum).T) @ aslinearoperator(diags_array(~alone / units) @ totals(stratum))
    centred = aslinearoperator(eye_array(len(stratum))) - means
    scaled = aslinearoperator(diags_array(np.sqrt(factors[stratum]))) @ centred
    return scaled @ aslinearoperator(totals(design.psu)) @ _with_nonresponse(design)


def _with_nonresponse(design: SurveyDesign) -> LinearOperator:
    """(people, people). Adjusted weights are estimates too.

    A person who did not respond adds the mean influence of their cell, which those who did no longer add twice.
    """
    same = aslinearoperator(eye_array(len(design.given)))
    if design.responded.all():
        return same
    cells = totals(design.cell)
    moved: FloatArray = (design.given - design.weights) / np.maximum(cells @ design.given, 1e-300)[design.cell]
    return same + aslinearoperator(diags_array(moved) @ cells.T) @ aslinearoperator(cells)
