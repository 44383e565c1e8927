"""A survey's design in a stored fit, from format 4. The names are part of the format."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frim_bridge.data.survey_design import SurveyDesign
from frim_bridge.output.storage.labels import decode_labels, encode_labels


def survey_variables(design: SurveyDesign) -> dict[str, tuple[str, NDArray[np.generic]]]:
    text = {"labels": encode_labels(design.labels), "lonely": design.lonely, "mse": design.mse, "df": design.degrees}
    variables: dict[str, tuple[str, NDArray[np.generic]]] = {
        "survey": ("survey_byte", np.frombuffer(json.dumps(text).encode(), dtype=np.uint8)),
        "survey_weights": ("person", design.given),
        "survey_stratum": ("person", design.stratum),
        "survey_psu": ("person", design.psu),
        "survey_responded": ("person", design.responded),
        "survey_cell": ("person", design.cell),
    }
    if design.has_replicates:
        variables["survey_replicates"] = ("person replicate", design.replicates)
        variables["survey_replicate_scales"] = ("replicate", design.scales)
    return variables


def read_survey(arrays: dict[str, NDArray[Any]]) -> SurveyDesign | None:
    if "survey" not in arrays:
        return None
    text = json.loads(arrays["survey"].tobytes())
    return SurveyDesign(
        labels=decode_labels(text["labels"]),
        given=arrays["survey_weights"],
        stratum=arrays["survey_stratum"],
        psu=arrays["survey_psu"],
        lonely=text["lonely"],
        replicates=arrays.get("survey_replicates", np.zeros((len(text["labels"]), 0))),
        scales=arrays.get("survey_replicate_scales", np.zeros(0)),
        mse=text["mse"],
        responded=arrays["survey_responded"],
        cell=arrays["survey_cell"],
        degrees=text["df"],
    )
