"""Give the curves the covariates of a survey's people, and leave out the visits that lack one if that is asked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from frim_bridge.data.columns import find_column, has_column, to_covariate
from frim_bridge.data.curves import Curves
from frim_bridge.data.survey import Survey
from frim_bridge.data.visits import column_names
from frim_bridge.errors import DataError


def only_in_survey(names: Sequence[str], data: pd.DataFrame | Curves, survey: Survey | None) -> list[str]:
    """Those of the covariates `names` that the survey's table has, and the data do not."""
    if survey is None:
        return []
    if isinstance(data, Curves):
        own = [*data.covariates, *data.courses, *data.varying, *column_names(data.names.visit)]
    else:
        own = list(data.columns)
    return [name for name in names if not has_column(own, name) and has_column(survey._people.columns, name)]


def with_people(curves: Curves, survey: Survey, names: Sequence[str]) -> Curves:
    rows, people = survey._design.rows_of(curves.subject_labels)[curves.subject], survey._people
    found = {name: to_covariate(people[find_column(people.columns, name, "covariate")].iloc[rows]) for name in names}
    return replace(curves, covariates=curves.covariates.assign(**found))


def complete_cases(curves: Curves) -> tuple[Curves, list[str]]:
    """The visits that have every covariate, and a note that counts the others."""
    missing = curves.covariates.isna()
    if (kept := ~missing.any(axis=1).to_numpy()).all():
        return curves, []
    if not kept.any():
        raise DataError(f"Every visit lacks one of {list(missing.columns[missing.any()])}. Use fewer covariates.")
    left = curves.take(kept)
    each = [f"{name} in {len(np.unique(curves.subject[own])):,}" for name, own in missing.items() if own.any()]
    note = (
        f"For a missing covariate, {curves.n_subjects - left.n_subjects:,} of {curves.n_subjects:,} subjects and "
        f"{np.sum(~kept):,} of {curves.n_visits:,} visits were left out ({', '.join(each)} subjects)."
    )
    # A level may have gone with them.
    table = pd.DataFrame({name: to_covariate(own) for name, own in left.covariates.items()}, left.covariates.index)
    return replace(left, covariates=table), [note]
