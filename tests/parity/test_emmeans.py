"""Marginal means, contrasts and the hypotheses of the tests are those that emmeans recorded."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import subspace_angles

import frim_bridge as fb
from frim_bridge.questions.hypotheses import hypotheses
from tests.parity.emmeans_case import FORMULA, QUESTIONS, RECORDED, visits
from tests.support import quick


@cache
def fitted():
    table, values = visits(), fb.simulate(24, 3, 20, case=2, seed=1).curves.values
    return quick(fb.Curves.from_matrix(values, table["id"], covariates=table.drop(columns="id")), FORMULA)


def recorded(key):
    """With a column for each of our coefficients, in their order."""
    names = pd.Series(fitted().fixed_effects()["term"].unique()).str.replace(r"\[T\.|\]", "", regex=True)
    return pd.DataFrame(**json.loads(RECORDED.read_text())[key])[names.replace("Intercept", "(Intercept)")]


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_rows_and_their_labels(question):
    (method, options), theirs = QUESTIONS[question], recorded(question)
    ours = getattr(fitted(), method)(**options)
    coefficients = fitted().fixed_effects()["mean"].to_numpy().reshape(-1, 20)
    np.testing.assert_allclose(ours["mean"], (theirs.to_numpy() @ coefficients).ravel(), atol=1e-9)
    labels = ours.iloc[::20, :-5].astype(str).itertuples(index=False)
    assert (["|".join(row) for row in labels if row] or ["overall"]) == list(theirs.index)


def test_the_hypotheses_are_those_of_joint_tests():
    ours, theirs = hypotheses(fitted()._record), recorded("terms")
    assert set(ours) == set(theirs.index)
    for term, (rows, _) in ours.items():
        assert len(rows) == len(theirs.loc[[term]]) and subspace_angles(rows.T, theirs.loc[[term]].T).max() < 1e-7
