"""Notice a column that groups the subjects or crosses them, carries a covariate, and is not in the model.

A label of six clinics has six independent values, however many patients they have.
"""

import numpy as np
import pandas as pd

from frim_bridge.arrays import IntArray
from frim_bridge.data.columns import find_column, has_column, run_starts
from frim_bridge.data.curves import Curves
from frim_bridge.data.visits import column_names, split_labels
from frim_bridge.model.formula import Formula
from frim_bridge.model.terms import RESERVED_NAMES, RandomTerms, lies_within

#: The usual advice for the fewest groups of a random effect.
FEWEST_GROUPS = 5


def few_groups_notes(curves: Curves, terms: RandomTerms) -> list[str]:
    """Sessions that each subject numbers from 1 look like a few groups that all subjects share."""
    counts = {":".join(level.covariates): len(level.rows(curves)) for level in terms.shared.levels}
    return [
        f"The level {name!r} has only {count} groups, which subjects share, so bands and tests have few degrees of "
        f"freedom. Make it a fixed effect. If each subject has its own, write (1 | {curves.names.subject}:{name})."
        for name, count in counts.items()
        if count < FEWEST_GROUPS
    ]


def overlooked_notes(formula: Formula, data: pd.DataFrame | Curves, curves: Curves, terms: RandomTerms) -> list[str]:
    """`data` are as they were given, and `curves` have what the formula uses of them."""
    predictors = [name for name in formula.predictors if has_column(curves.covariates, name)]
    if not predictors:
        return []
    table, person, keys = _by_visit(data, curves)
    codes = {
        name: _codes(table[[find_column(table, name, "covariate")]]) for name in predictors if has_column(table, name)
    }
    modelled = [
        _codes(table[[find_column(table, name, "group") for name in level.covariates]]) for level in terms.shared.levels
    ]
    found: dict[str, tuple[IntArray, list[str]]] = {}
    for name, column in table.items():
        if has_column(predictors, str(name)) or name in RESERVED_NAMES or not _is_a_label(column):
            continue
        groups = _codes(column.to_frame())
        count = groups.max() + 1
        if 2 * count > len(np.unique(person * count + groups)) or any(lies_within(groups, own) for own in modelled):
            continue
        carried = [own for own, values in codes.items() if _carries(groups, values, _is_measured(own, curves))]
        if carried and _is_constant(data, keys, str(name)):
            found[str(name)] = groups, carried
    return [_note(name, int(groups.max()) + 1, carried) for name, (groups, carried) in found.items()]


def _carries(groups: IntArray, values: IntArray, is_measured: bool) -> bool:
    """A level of a factor that has one group is only another name for it, as when no control has a second scan."""
    if not lies_within(groups, values):
        return False
    return is_measured or bool(np.bincount(values[np.unique(groups, return_index=True)[1]]).min() > 1)


def _is_measured(name: str, curves: Curves) -> bool:
    column = curves.covariates[find_column(curves.covariates, name, "covariate")]
    return column.dtype.kind in "iuf" and column.nunique() > 2


def _note(name: str, count: int, carried: list[str]) -> str:
    return (
        f"Each of the {count:,} groups of {name!r} has one value of {', '.join(carried)}, and {name!r} is no level of "
        f"the model. If they are a sample, as of clinics or items, tests may find effects that are not there. Add "
        f"(1 | {name if name.isidentifier() else f'`{name}`'}) to the formula."
    )


def _by_visit(data: pd.DataFrame | Curves, curves: Curves) -> tuple[pd.DataFrame, IntArray, list[str]]:
    """A row for each visit; its subject, or in a series itself; and the columns that identify it."""
    keys = [curves.names.subject, *column_names(curves.names.visit)]
    if isinstance(data, Curves):
        labels = split_labels(data.visit_labels, data.names.visit)
        table, subject = (
            data.covariates.join(labels.drop(columns=data.covariates.columns, errors="ignore")),
            data.subject,
        )
    else:
        keys = [str(find_column(data.columns, name, "label")) for name in keys]
        table = data.iloc[run_starts([data[name] for name in keys]), ~data.columns.duplicated(keep=False)]
        table = table.drop_duplicates(keys)
        subject = _codes(table[keys[:1]])
    return table, subject if curves.n_subjects > 1 else np.arange(len(table)), keys


def _codes(columns: pd.DataFrame) -> IntArray:
    return np.asarray(columns.groupby(list(columns), sort=False, observed=True, dropna=False).ngroup())


def _is_a_label(column: pd.Series) -> bool:
    """A measurement has fractions, or missing values."""
    if column.isna().any():
        return False
    if column.dtype == object:
        return bool(column.map(pd.api.types.is_scalar).all())
    return column.dtype.kind != "f" or bool((column.to_numpy(dtype=float) % 1 == 0).all())


def _is_constant(data: pd.DataFrame | Curves, keys: list[str], name: str) -> bool:
    return isinstance(data, Curves) or len(data.drop_duplicates(list({*keys, name}))) == len(data.drop_duplicates(keys))
