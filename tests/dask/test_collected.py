"""A model that was fitted in memory collects a Dask frame, and reads it as it would the pandas frame."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, DistributionRegression
from skfe.model_selection import PanelTimeSplit
from tests.support import DYNAMIC_BINARY


@pytest.fixture
def reversed_columns(panel):
    return dd.from_pandas(panel.iloc[:, ::-1], npartitions=3)


@pytest.mark.parametrize("make", DYNAMIC_BINARY.values(), ids=DYNAMIC_BINARY)
def test_predictions_scores_and_effects(panel, reversed_columns, make):
    model = make("y ~ x + g | id + t").fit(panel)
    np.testing.assert_allclose(model.predict(reversed_columns), model.predict(panel))
    assert model.score(reversed_columns, reversed_columns.y, reversed_columns.w) == model.score(panel, None, "w")
    pd.testing.assert_frame_equal(model.partial_effects(reversed_columns, "d"), model.partial_effects(panel, "d"))


def test_scenarios_and_splits(panel, reversed_columns):
    model = DistributionRegression(BinaryChoiceFE("z ~ x + d | id"), thresholds=[2], n_draws=99).fit(panel)
    got, want = (model.distributions(df, {"on": df.assign(d=1)}).to_frame() for df in (reversed_columns, panel))
    pd.testing.assert_frame_equal(got, want)
    _, last_period = next(PanelTimeSplit("t", n_splits=1, test_size=1).split(reversed_columns))
    np.testing.assert_array_equal(last_period, np.flatnonzero(panel.t == 2011))


def test_a_model_of_an_array_reads_by_place(panel):
    model = BinaryChoiceFE().fit(panel[["x", "z"]].to_numpy(), panel.y)
    want = model.predict_proba(panel[["x", "z"]].to_numpy())
    np.testing.assert_allclose(model.predict_proba(dd.from_pandas(panel[["x", "z"]], npartitions=2)), want)
