"""Only what the data identify is reported, and under the name that says what it is."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, LinearProbabilityFE
from skfe.exceptions import DroppedTermWarning
from tests.support import ESTIMATORS, in_turn, make_panel

quietly = pytest.mark.filterwarnings("ignore::skfe.exceptions.DroppedTermWarning")


@pytest.fixture
def df(panel):
    columns = "female = id % 2\npost = 1 * (t > 2005)\nage = t - 1970 + id % 9"
    return panel.eval(columns).assign(race=np.array(["p", "q", "r"])[panel.id % 3])


@pytest.mark.parametrize(
    ("name", "terms"),
    in_turn(ESTIMATORS, ["x + x:female", "x + I(x * female)", "x + x:age", "x + x:race", "x + x:C(t % 2)"]),
)
def test_an_absorbed_variable_has_no_effect_through_an_interaction(df, name, terms):
    assert list(ESTIMATORS[name](f"y ~ {terms} | id + t").fit(df).ape_.index) == ["x"]


def test_an_absorbed_variable_has_no_effect_through_its_powers(df):
    with pytest.warns(DroppedTermWarning, match="absorb 'age'"):
        assert BinaryChoiceFE("y ~ I(age**2) + I(age**3) | id + t").fit(df).ape_.empty


@quietly
@pytest.mark.parametrize(
    ("name", "terms"),
    in_turn(ESTIMATORS, ["female * post", "C(female) * C(post)", "female + I(female * post)", "female:post"]),
)
def test_a_difference_in_differences_keeps_its_product(df, name, terms):
    df = df.assign(treated=df.female * df.post)
    got, want = (ESTIMATORS[name](f"y ~ {own} + x:z | id + t").fit(df) for own in (terms, "treated"))
    np.testing.assert_allclose(got.ape_.sort_values(), want.ape_.sort_values(), rtol=1e-6)


@quietly
@pytest.mark.parametrize("coding", ["C(t, Treatment(2003))", "C(t, contr.treatment(base=2003))", "C(t, levels=years)"])
def test_an_event_study_leaves_out_the_period_that_was_asked_for(df, coding):
    years = [2003, *(year for year in range(2000, 2012) if year != 2003)]
    model = LinearProbabilityFE(f"y ~ female:{coding} | id + t", vcov="robust", context={"years": years}).fit(df)
    by_hand = LinearProbabilityFE(
        "y ~ " + " + ".join(f"I(female * (t == {year}))" for year in years[1:]) + " | id + t", vcov="robust"
    )
    assert [name[-6:] for name in model.dropped_terms_] == ["[2003]"]
    np.testing.assert_allclose(model.coef_, by_hand.fit(df).coef_, atol=1e-10)
    np.testing.assert_allclose(model.ape_, model.coef_, atol=1e-10)


@pytest.mark.parametrize("link", ["logit", "probit", "cauchit"])
@pytest.mark.parametrize("terms", ["g", "C(g, Sum)", "is_b + is_c", "g * d", "C(g, Helmert)"])
@pytest.mark.parametrize("effects", ["| id + t", ""])
def test_a_category_without_a_column_that_predicts_perfectly(link, terms, effects):
    df = make_panel(40, 25)
    df["g"] = df.g.where((df.g != "a") | (df.y == 0), np.where(df.z > 2, "b", "c"))
    df = df.assign(is_b=df.g == "b", is_c=df.g == "c")
    with pytest.warns(DroppedTermWarning) as caught:
        model = BinaryChoiceFE(f"y ~ x + {terms} {effects}", link=link, bias_correction=None).fit(df)
    rest = "is_b * d" if "*" in terms else "is_b"
    want = BinaryChoiceFE(f"y ~ x + {rest} {effects}", link=link, bias_correction=None).fit(df[df.g != "a"])
    assert model.converged_ and "predicts the outcome perfectly" in str(caught[0].message)
    assert not model.sample_mask_[df.g == "a"].any() and not model.ape_.index.str.contains("g").any()
    assert model.coef_.x == pytest.approx(want.coef_.x, rel=1e-6)
    assert 0 < model.predict_proba(df[df.g == "a"])[:, 1].mean() < 0.05


@pytest.mark.parametrize("ape", ["auto", "terms"])
def test_a_base_that_only_stayers_have(panel, ape):
    df = panel.assign(y=panel.y * (panel.id > 5), g=panel.g.where((panel.g != "a") | (panel.id <= 5), "b"))
    with pytest.warns(DroppedTermWarning):
        model = BinaryChoiceFE("y ~ x + g | id + t", ape=ape).fit(df)
    assert list(model.ape_.index) == ["x"] and "place of the base" in model.dropped_terms_["g[T.c]"]


@given(
    st.sampled_from(
        [
            ("np.log1p(v)", lambda v: 1 / (1 + v)),
            ("np.arcsinh(v)", lambda v: 1 / np.sqrt(1 + v**2)),
            ("sqrt(v + 0.01)", lambda v: 0.5 / np.sqrt(v + 0.01)),
            ("np.log1p(-(-v))", lambda v: 1 / (1 + v)),
            ("I(v**1.5)", lambda v: 1.5 * np.sqrt(v)),
        ]
    ),
    st.integers(0, 6),
)
def test_slopes_of_transforms_that_bend_at_any_scale(transform, digits):
    term, slope = transform
    df = make_panel(20).eval(f"v = z * (w > 1) * 10**{digits}")
    model = LinearProbabilityFE(f"y ~ {term} + {term}:d | id", vcov="robust").fit(df)
    exact = slope(df.v) * (model.coef_.iloc[0] + model.coef_.iloc[1] * df.d)
    assert model.ape_.v == pytest.approx(exact.mean(), abs=2e-5 * abs(exact).mean())


@pytest.mark.parametrize("term", ["sqrt(v)", "np.cbrt(v)", "sqrt(np.maximum(v, 0))", "I(v**0.9)"])
def test_an_infinite_slope_gives_no_number(panel, term):
    with pytest.warns(DroppedTermWarning, match="partial effect of 'v' is infinite"):
        model = BinaryChoiceFE(f"y ~ v + {term} + x | id + t").fit(panel.eval("v = z * (w > 1)"))
    assert list(model.ape_.index) == ["x"]


@pytest.mark.parametrize("widened", [False, True])
@pytest.mark.parametrize(
    ("terms", "dropped"),
    [
        ("x + z + total", ["total"]),
        ("total + x + z", ["z"]),
        ("x + z + scale(total)", ["scale(total)"]),
        ("log(z) + log(other) + log(product)", ["log(product)"]),
        ("x + year", ["year"]),
        ("far + I(far**2) + I(far**3) + I(x > 0.5)", []),
    ],
)
@quietly
def test_collinearity_up_to_single_precision(panel, terms, dropped, widened):
    df = panel.eval("total = x + z + 500\nother = 3 + z / w\nproduct = z * other\nyear = t + id / 7\nfar = 100 + x")
    df = df.astype(dict.fromkeys(df.select_dtypes(float), np.float32))
    df = df.astype(dict.fromkeys(df.select_dtypes(np.float32), float)) if widened else df
    assert list(BinaryChoiceFE(f"y ~ {terms} | id + t").fit(pd.DataFrame(df)).dropped_terms_) == dropped
