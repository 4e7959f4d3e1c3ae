"""What the test of normal effects compares in dynamic models."""

import numpy as np
import pytest

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects
from tests.support import DYNAMIC, STATIC, make_panel

pytestmark = pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning")


def test_random_effects_stand_in_for_the_dynamic_conditional_logit():
    df = make_panel(150, 6, rho=1.5)
    model = ConditionalLogit(DYNAMIC).fit(df)
    report = model.specification_test(df)
    want = CorrelatedRandomEffects(DYNAMIC).fit(df).specification_test(df).to_frame()
    np.testing.assert_allclose(report.to_frame().loc["ape"], want.loc["ape"], rtol=1e-6)
    assert "Random effects" in str(report)
    assert "approximation" in str(model.summary())


def test_the_static_conditional_logit_is_exact_and_is_tested_itself():
    df = make_panel(150, 5, rho=0)
    model = ConditionalLogit(STATIC).fit(df)
    report = model.specification_test(df)
    assert report.to_frame().estimate["ape", "x"] == pytest.approx(model.ape_["x"])
    assert "approximation" not in f"{report} {model.summary()}"


def test_random_effects_with_two_lags():
    df, formula = make_panel(150, 6), "y ~ lag(y) + lag(y, 2) + x | id + t"
    table = CorrelatedRandomEffects(formula).fit(df).specification_test(df).to_frame().loc["coef"]
    np.testing.assert_allclose(table.afd[:3], BinaryChoiceFE(formula, bias_correction="afd").fit(df).coef_)
    assert table.df["all terms"] == 3 and table.p_value["all terms"] > 0.01
