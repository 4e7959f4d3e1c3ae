"""A value at a limit, a threshold or a constant is there in single precision too, and after rounding."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from skfe import BinaryChoiceFE, DistributionRegression, FractionalResponseFE, LinearProbabilityFE, TobitFE
from skfe.exceptions import DataError, DataWarning
from tests.panels import make_outcomes
from tests.support import STATIC, assert_same_fit

SINGLE = {
    "numpy": lambda df: df.astype({"y": "float32"}),
    "nullable": lambda df: df.astype({"y": "Float32"}),
    "arrow": lambda df: pa.Table.from_pandas(df.astype({"y": "float32"})),
    "polars": lambda df: pl.from_pandas(df.astype({"y": "float32"})),
    "widened": lambda df: df.astype({"y": "float32"}).astype({"y": float}),
}


@pytest.fixture(scope="module")
def tenths():
    """A float32 holds 0.1 and 0.3 as more, and 0.7 and 1.3 as less."""
    df = make_outcomes("tobit").query("id > 2").reset_index(drop=True)
    return df.assign(y=df.y.round(1).clip(0.1, 1.3).mask(df.index == 5))


@pytest.mark.parametrize("store", SINGLE.values(), ids=SINGLE)
def test_a_tobit_censors_the_same_rows(tenths, store):
    single, double = (TobitFE(STATIC, left=0.1, right=1.3).fit(df) for df in (store(tenths), tenths))
    assert_same_fit(single, double, rtol=1e-5)
    assert double.score(store(tenths)) == pytest.approx(double.score(tenths))


def test_the_limits_or_a_separate_y_may_be_single(tenths):
    double = TobitFE(STATIC, left=0.3, right=0.7).fit(tenths)
    at_limits = tenths.assign(y=tenths.y.clip(0.3, 0.7))
    assert_same_fit(TobitFE(STATIC, left=0.3, right=0.7).fit(tenths, at_limits.y.to_numpy("float32")), double, 1e-5)
    low = tenths.assign(y=tenths.y.clip(0.7, 1.1))
    single = TobitFE(STATIC, left=np.float32(0.7), right=np.float32(1.1)).fit(low)
    assert_same_fit(single, TobitFE(STATIC, left=0.7, right=1.1).fit(low), rtol=1e-5)


@pytest.mark.parametrize("store", SINGLE.values(), ids=SINGLE)
def test_a_threshold_holds_the_outcomes_at_it(tenths, store):
    def fit(df, thresholds):
        return DistributionRegression(BinaryChoiceFE(STATIC), thresholds=thresholds).fit(df).mle_coef_.to_numpy()

    want = [BinaryChoiceFE(STATIC).fit(tenths.dropna(), tenths.y.dropna() < c).mle_coef_ for c in (0.15, 0.75)]
    np.testing.assert_allclose(fit(store(tenths), [0.1, 0.7]), want, atol=1e-6)
    np.testing.assert_allclose(fit(tenths, np.float32([0.1, 0.7])), want, atol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "y > 0.1 ~ x",
        "d ~ I(y >= 0.7)",
        "d ~ I(0.3 < y)",
        "d ~ I(y == 0.1) + I(y > floor)",
        "d ~ I(y.between(0.7, 1.1)) + I(y.isin([0.1, 1.3]))",
        "d ~ pd.cut(y, bins=[0, 0.1, 0.3, 2])",
    ],
)
def test_a_comparison_in_a_formula_holds_at_the_fit_and_afterwards(tenths, formula):
    double = tenths.dropna().assign(floor=0.3)
    single = double.astype({"y": "float32"})
    model = LinearProbabilityFE(f"{formula} | id").fit(double)
    np.testing.assert_allclose(LinearProbabilityFE(model.formula).fit(single).coef_, model.coef_)
    assert model.score(single) == pytest.approx(model.score(double))


@pytest.mark.parametrize(("low", "high"), [(20010615, 20010616), (0.5, 0.5 + 1e-9), (2000000.25, 2000000.26)])
def test_close_numbers_in_double_precision_stay_apart(panel, low, high):
    df = panel.assign(v=np.where(panel.d, high, low))
    model = BinaryChoiceFE(f"y ~ I(v > {low}) | id").fit(df)
    np.testing.assert_allclose(model.coef_, BinaryChoiceFE("y ~ d | id").fit(df).coef_)


@pytest.mark.parametrize("error", [2e-16, float(np.finfo(np.float32).eps)])
def test_a_share_that_rounding_left_outside_is_at_the_end(error):
    df = make_outcomes("fraction")
    off = df.assign(y=df.y + error * (df.y == 1) - error * (df.y == 0))
    assert_same_fit(FractionalResponseFE(STATIC).fit(off), FractionalResponseFE(STATIC).fit(df))


def test_messages_show_the_digits_that_matter(tenths):
    with pytest.raises(DataError, match=r"above 1 .*\(1\.000002\)"):
        FractionalResponseFE(STATIC).fit(tenths.assign(y=tenths.y.clip(0, 1.000002)))
    with pytest.warns(DataWarning, match=r"from 0\.1000002 to 1\.3,"):
        TobitFE(STATIC, left=0.1).fit(tenths.assign(y=tenths.y.clip(0.1000002)))
    with pytest.raises(DataError, match=r"threshold 0\.09999999,"):
        DistributionRegression(BinaryChoiceFE(STATIC), thresholds=[0.09999999]).fit(tenths)
