"""`fb.Survey`: how the subjects were drawn from the population."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from frim_bridge.choices import Lonely, Replication
from frim_bridge.data import survey_columns as columns
from frim_bridge.data.columns import Labels, Table, as_frame, find_column, label_list, to_numbers
from frim_bridge.data.survey_design import SurveyDesign
from frim_bridge.errors import DataError, require_choice, require_count


class Survey:
    """The weights, strata and sampling units of a survey, for `frim(..., survey=)`.

    Give it everyone who was sampled. People without curves, and those outside a subgroup that you fit, still count in
    the errors. Sampling units are taken as drawn with replacement.

    Parameters
    ----------
    people : DataFrame
        A row for each person. A formula's covariates that the curves lack are taken from here.
    subject : str, default "id"
        The column of the subjects' labels.
    weight : str or None, default "weight"
        The column of sampling weights, on any scale; None for equal ones.
    stratum, psu : str, optional
        The columns of the strata and of the primary sampling units, which may be numbered within each stratum.
    lonely : {"fail", "remove", "certainty", "adjust", "average"}, default "fail"
        For a stratum with one unit, as R's `survey.lonely.psu`: an error; no variance from it ("remove", "certainty");
        its departure from the overall mean ("adjust"); or the mean variance of the other strata ("average").
    replicates : str or sequence of str, optional
        The columns of replicate weights, or a regular expression for how their names begin. They take the place of
        `stratum` and `psu`.
    replication : {"brr", "fay", "jk1", "jk2", "sdr", "bootstrap"}, optional
        How those were made: by half-samples, by Fay's method, by the jackknife that drops each unit or one of each
        pair, by successive differences, or by the bootstrap.
    rho : float, optional
        Fay's coefficient.
    scale : float or array_like, optional
        In place of `replication`, the factor on each replicate's squared departure. A stratified jackknife has
        (n - 1) / n for a stratum of n units.
    mse : bool, default False
        Take the departures from the estimate, and not from the replicates' mean.
    degrees : int, optional
        The design's degrees of freedom. By default the sampling units that have curves less their strata, or the
        rank of the replicate weights less 1.

    Raises
    ------
    DataError
        If a weight is missing, negative or varies within a subject, or if a stratum has one unit.

    Examples
    --------
    >>> import pandas as pd
    >>> people = pd.DataFrame({"id": [1, 2, 3, 4], "weight": [9, 5, 7, 7], "h": [1, 1, 2, 2], "psu": [1, 2, 1, 2]})
    >>> fb.Survey(people, stratum="h", psu="psu")
    Survey(4 sampled, 4 sampling units in 2 strata)
    """

    def __init__(
        self,
        people: Table,
        subject: str = "id",
        weight: str | None = "weight",
        stratum: str | None = None,
        psu: str | None = None,
        *,
        lonely: Lonely = "fail",
        replicates: str | Sequence[str] | None = None,
        replication: Replication | None = None,
        rho: float | None = None,
        scale: ArrayLike | None = None,
        mse: bool = False,
        degrees: int | None = None,
    ) -> None:
        require_choice("lonely", lonely, Lonely)
        if degrees is not None:
            require_count("degrees", degrees)
        table, roles = as_frame(people), {"weight": weight, "stratum": stratum, "sampling unit": psu}
        weight, stratum, psu = (name and find_column(table.columns, name, role) for role, name in roles.items())
        others = columns.replicate_names(table, replicates, weight)
        if others and (stratum or psu):
            raise DataError("Replicate weights already hold the strata and the units. Give one or the other.")
        table = columns.one_row_each(table, subject, [name for name in (weight, stratum, psu, *others) if name])
        if (count := len(table)) < 2:
            raise DataError(f"The survey has {count} people. Give it a row for everyone sampled.")
        weights = columns.weight_column(table, weight) if weight else np.ones(count)
        none = np.zeros(count, dtype=np.intp)
        strata, names = columns.group_column(table, stratum, "stratum") if stratum else (none, pd.Index(["all"]))
        units = columns.group_column(table, psu, "sampling unit")[0] if psu else np.arange(count)
        self._people = table
        self._design = SurveyDesign(
            labels=table.index,
            given=weights,
            stratum=strata,
            psu=np.unique(strata * count + units, return_inverse=True)[1],
            lonely=lonely,
            replicates=columns.replicate_weights(table, others, weights),
            scales=columns.replicate_scales(len(others), replication, rho, scale),
            mse=bool(mse),
            responded=np.ones(count, dtype=bool),
            cell=none,
            degrees=None if degrees is None else int(degrees),
        )
        _require_two_units(self._design, names)

    @property
    def people(self) -> pd.DataFrame:
        """A copy of the table, with a row for each person."""
        return self._people.reset_index(drop=True).copy()

    @property
    def weights(self) -> pd.Series:
        """Each person's weight after any adjustment, by their label."""
        return pd.Series(self._design.weights, self._design.labels, name="weight", copy=True)

    def adjusted(self, responded: str | Labels, within: str | Sequence[str] = ()) -> "Survey":
        """Let those who wore the monitor stand for those who did not. The errors allow for the adjustment.

        Parameters
        ----------
        responded : str or list of labels
            A column of the table that is true for those who gave usable curves, or their labels. Name all of them,
            even if you then fit a subgroup.
        within : str or sequence of str, optional
            The columns whose combinations are the cells, such as sex and age group. Each cell keeps its total weight.

        Returns
        -------
        Survey
            A new one, in which the others have a weight of 0.
        """
        design, table = self._design, self._people
        if not design.responded.all():
            raise DataError("These weights are adjusted already. Adjust the first survey once, within all the columns.")
        if isinstance(responded, str):
            marks = to_numbers(table[find_column(table.columns, responded, "response indicator")])
            if not np.isin(marks, (0, 1)).all():
                raise DataError(f"Column {responded!r} must be true or false for everyone sampled.")
        elif pd.Index(label_list(responded)).dtype == bool:
            raise DataError("`responded` must be a column's name or the subjects' labels. Add these marks as a column.")
        else:
            marks = 1.0 * np.isin(np.arange(len(table)), design.rows_of(pd.Index(label_list(responded)).unique()))
        names = [find_column(table.columns, str(name), "cells") for name in label_list(within)]
        cell = table.groupby(names, observed=True, dropna=False).ngroup().to_numpy() if names else design.cell
        found = copy(self)
        found._design = replace(design, responded=marks == 1, cell=cell.astype(np.intp))
        _require_respondents(found._design, table[names])
        return found

    def __repr__(self) -> str:
        return f"Survey({self._design.describe()})"


def _require_two_units(design: SurveyDesign, strata: pd.Index) -> None:
    alone = np.bincount(design.stratum_of_psu) == 1
    if alone.all():
        raise DataError(
            "No stratum has two sampling units, so the design shows no error. Check which column is `stratum` and "
            "which is `psu`, or merge similar strata."
        )
    if alone.any() and design.lonely == "fail":
        raise DataError(
            f"Stratum {strata[alone][0]} has only one sampling unit ({alone.sum()} of {len(alone)} strata do). "
            "If the table is a subgroup's, give it everyone sampled. Otherwise merge the stratum with a similar one, "
            'or choose a remedy of R\'s survey: lonely="adjust", "average", "certainty" or "remove" (--lonely).'
        )


def _require_respondents(design: SurveyDesign, cells: pd.DataFrame) -> None:
    weights = np.column_stack([design.given, design.replicates]) > 0
    sampled, left = (
        pd.DataFrame(own).groupby(design.cell).any().to_numpy()
        for own in (weights, weights & design.responded[:, None])
    )
    if len(empty := np.argwhere(sampled & ~left)):
        cell = cells.iloc[int(np.argmax(design.cell == empty[0, 0]))].to_dict()
        where = " in some replicate" * int(empty[0, 1] > 0)
        raise DataError(f"Nobody in the cell {cell} responded{where}, so nobody can stand for it. Use wider cells.")
