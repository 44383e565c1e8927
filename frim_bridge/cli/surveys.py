"""From the flags of `frim fit` to a `Survey`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from frim_bridge.data.columns import label_list
from frim_bridge.data.curves import Curves
from frim_bridge.data.readers.people import read_people
from frim_bridge.data.survey import Survey
from frim_bridge.errors import DataError
from frim_bridge.model.formula import parse_formula

#: The flags that have the names of `Survey`'s arguments.
PLAIN_FLAGS = ("weight", "stratum", "psu", "lonely", "replicates", "replication", "rho")
OTHER_FLAGS = ("survey", "replicate_scale", "adjust_within", "responded")


def has_survey(given: Mapping[str, Any]) -> bool:
    return any(given.get(flag) is not None for flag in (*PLAIN_FLAGS, *OTHER_FLAGS))


def survey_of(given: Mapping[str, Any], curves: Curves) -> Survey | None:
    """Without --survey, the design's columns are those of the curves' own file."""
    if not has_survey(given):
        return None
    options = {flag: given[flag] for flag in PLAIN_FLAGS if given[flag] is not None}
    if given["survey"] is not None:
        formula = parse_formula(given["formula"], given["subject"], given["visit"] or "visit")
        people = read_people(given["survey"], given["subject"], formula.covariates)
    else:
        for name in (options.get(flag, flag == "weight" and flag) for flag in ("weight", "stratum", "psu")):
            if name in curves.courses or name in curves.varying:
                raise DataError(
                    f"Column {name!r} varies within a visit. A survey's design has one value for each subject."
                )
        people = curves.covariates.assign(**{given["subject"]: curves.subject_labels[curves.subject]})
    if "," in options.get("replicates", "") and "{" not in options["replicates"]:
        options["replicates"] = _listed(options["replicates"])
    survey = Survey(people, given["subject"], scale=given["replicate_scale"], **options)
    if given["adjust_within"] is None and given["responded"] is None:
        return survey
    with_data = curves.subject_labels[np.unique(curves.subject[~np.isnan(curves.values).all(axis=1)])]
    return survey.adjusted(given["responded"] or label_list(with_data), _listed(given["adjust_within"] or ""))


def _listed(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]
