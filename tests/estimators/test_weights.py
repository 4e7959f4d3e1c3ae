"""Weights that are given as the name of a column."""

import polars as pl
import pytest

from skfe import BinaryChoiceFE
from skfe.exceptions import DataError, FormulaError
from tests.contract.cases import every_estimator, fitted_with_weights, quietly
from tests.support import STATIC, assert_same_fit


@every_estimator
def test_a_column_name_is_that_column(case):
    df, want = fitted_with_weights(case, 1)
    model = case.fit(pl.from_pandas(df), sample_weight="w")
    assert_same_fit(model, want)
    by_name, by_values, unweighted = (quietly(model.score, df, sample_weight=w) for w in ("w", df.w, None))
    assert by_name == by_values != unweighted
    if hasattr(model, "partial_effects"):
        effects = quietly(model.partial_effects, df, sample_weight="w")
        assert effects.estimate.tolist() == pytest.approx(model.ape_.tolist())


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
