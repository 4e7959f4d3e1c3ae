"""Weights that are given as the name of a column."""

import polars as pl
import pytest

from skfe import BinaryChoiceFE
from skfe.exceptions import DataError, FormulaError
from tests.support import EVERY_ESTIMATOR, STATIC, assert_same_fit


@pytest.mark.parametrize("name", EVERY_ESTIMATOR)
def test_a_column_name_is_that_column(panel, name):
    df = panel.assign(w=1 + panel.id % 3)
    make = EVERY_ESTIMATOR[name]
    model = make(STATIC).fit(pl.from_pandas(df), sample_weight="w")
    assert_same_fit(model, make(STATIC).fit(df, sample_weight=df.w))
    assert model.score(df, sample_weight="w") == model.score(df, sample_weight=df.w) != model.score(df)
    if name != "distribution":  # which has no subgroups
        assert model.partial_effects(df, sample_weight="w").estimate.tolist() == pytest.approx(model.ape_.tolist())


def test_the_weights_are_no_regressor_unless_named(panel):
    df = panel[["y", "x", "w", "id"]]
    assert list(BinaryChoiceFE("y ~ . | id").fit(df, sample_weight="w").coef_.index) == ["x"]
    assert list(BinaryChoiceFE().fit(df[["x", "w"]], df.y, sample_weight="w").coef_.index) == ["Intercept", "x"]
    assert list(BinaryChoiceFE("y ~ x + w | id").fit(df, sample_weight="w").coef_.index) == ["x", "w"]


def test_a_wrong_column(panel):
    with pytest.raises(FormulaError, match="no column 'W'.*nearest names are 'w'"):
        BinaryChoiceFE(STATIC).fit(panel, sample_weight="W")
    with pytest.raises(DataError, match="must hold numbers"):
        BinaryChoiceFE(STATIC).fit(panel, sample_weight="g")
