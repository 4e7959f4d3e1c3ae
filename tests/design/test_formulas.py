"""The formula language, against formulaic and against columns made by hand."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, LinearProbabilityFE
from skfe.exceptions import FormulaError
from tests.support import assert_same_fit, lagged, make_panel


@pytest.mark.parametrize(
    "terms",
    [
        "x * z + I(x**2) + np.log(z) + {x / z}",
        "0 + g + x",
        "g * C(d) * x",
        "g:x + C(firm):g",
        "C(g, Sum) * x + C(firm, contr.helmert) + C(w, Poly)",
        "C(g, Treatment('b')) + C(w, levels=[3, 2, 1])",
        "poly(x, 2):g + bs(z, df=4, include_intercept=True)",
        "g / x + 2:z + (x + d + w)^2 - w - x",
        "center(x) + scale(z) + cc(z, df=3, constraints='center') + Q('w')",
    ],
)
def test_columns_and_names_are_formulaics(terms, panel):
    X = formulaic.model_matrix(terms, panel)
    model = LinearProbabilityFE(f"y ~ {terms}").fit(panel)
    assert list(model.coef_.index) == list(X.columns)
    np.testing.assert_allclose(model.coef_, np.linalg.lstsq(X.to_numpy(float), panel.y)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("lag(x)", lambda df: lagged(df, "x")),
        ("lag(x, 2)", lambda df: lagged(df, "x", 2)),
        ("lag(lag(y), k=2)", lambda df: lagged(df, "y", 3)),
        ("lag(x, horizon)", lambda df: lagged(df, "x", 3)),
        ("lead(x)", lambda df: lagged(df, "x", -1)),
        ("lag(x, -1)", lambda df: lagged(df, "x", -1)),
        ("diff(log(z), 2)", lambda df: np.log(df.z / lagged(df, "z", 2))),
        ("lag(y * x)", lambda df: lagged(df, "y") * lagged(df, "x")),
        ("lag(scale(x))", lambda df: (lagged(df, "x") - df.x.mean()) / df.x.std()),
        ("I(lag(g) == g)", lambda df: np.where(pd.isna(lagged(df, "g")), np.nan, lagged(df, "g") == df.g)),
        ("I((x > 0) + (z > 2))", lambda df: 1 * (df.x > 0) + 1 * (df.z > 2)),
        ("I(~d & (x > 0) | (g == 'a'))", lambda df: (df.d == 0) & (df.x > 0) | (df.g == "a")),
        ("twice(x)", lambda df: 2 * df.x),
        ("diff(x > 0)", lambda df: (df.x > 0) - np.heaviside(lagged(df, "x"), 0)),
        ("I(-(x > 0))", lambda df: -1 * (df.x > 0)),
        ("np.add(x > 0, z > 2)", lambda df: 1 * (df.x > 0) + 1 * (df.z > 2)),
        ("I((x > 0).sub(z > 2))", lambda df: 1 * (df.x > 0) - 1 * (df.z > 2)),
        ("np.exp(x > 0)", lambda df: np.exp(1.0 * (df.x > 0))),
        ("I(g.map({'a': 0, 'b': 1, 'c': 5}))", lambda df: (df.g == "b") + 5 * (df.g == "c")),
        ("I(g.replace({'a': 0, 'b': 1, 'c': 5}))", lambda df: (df.g == "b") + 5 * (df.g == "c")),
        ("I(g.apply(lambda x: 'abc'.index(x)))", lambda df: (df.g == "b") + 2 * (df.g == "c")),
        ("I(z.apply(lambda v: np.log(max(v, 1))))", lambda df: np.log(df.z.clip(1))),
        ("np.array([abs(z) for z in x])", lambda df: df.x.abs()),
        ("I(lag(x).fillna(0))", lambda df: np.nan_to_num(lagged(df, "x"))),
        ("exp10(x / 4)", lambda df: 10 ** (df.x / 4)),
    ],
)
def test_terms_on_a_shuffled_panel_with_gaps(term, by_hand):
    df = make_panel(60, 16).sample(frac=0.85, random_state=0)
    context = {"twice": lambda x: 2 * x, "horizon": 3}
    model = BinaryChoiceFE(f"y ~ {term} | id + t", bandwidth=0, context=context).fit(df)
    assert_same_fit(model, BinaryChoiceFE("y ~ v | id + t", bandwidth=0).fit(df.assign(v=by_hand(df))))


def test_lags_in_a_sparse_calendar():
    df = make_panel()
    staggered = df.assign(t=df.t + 1000 * df.id)
    assert_same_fit(*(BinaryChoiceFE("y ~ lag(y) + x | id", panel=("id", "t")).fit(data) for data in (staggered, df)))


@pytest.mark.filterwarnings("ignore:No row has its lags and leads in 1 period")
def test_an_unobserved_category_of_time_is_a_gap(panel):
    data = panel[panel.t != 2005]
    ordered = data.assign(t=pd.Categorical(data.t, range(2000, 2012), ordered=True))
    assert_same_fit(*(BinaryChoiceFE("y ~ lag(y) | id + t").fit(df) for df in (ordered, data)))


@pytest.mark.filterwarnings("ignore:The rows used have only")
def test_the_dot_leaves_out_the_outcome_effects_panel_and_clusters(panel):
    model = BinaryChoiceFE("y ~ . - w + I(x**2) | id", panel=("id", "t"), cluster="firm").fit(panel)
    assert list(model.coef_.index) == ["x", "z", "d", "g[T.b]", "g[T.c]", "I(x ** 2)"]


def test_an_expression_as_the_outcome(panel):
    data = panel.assign(hours=(panel.y * panel.z).mask(panel.index == 30)).drop(columns="y")
    model = BinaryChoiceFE("I(hours > 0) ~ lag(hours > 0) + x | id + t").fit(data)
    want = BinaryChoiceFE("y ~ lag(y) + x | id + t").fit(panel.assign(y=panel.y.mask(panel.index == 30)))
    assert_same_fit(model, want)
    np.testing.assert_allclose(model.predict_proba(data), want.predict_proba(panel.drop(columns="y")))
    assert model.bandwidth_ == 1 and model.score(data) > 0.6


def test_the_callers_names_are_not_captured(panel):
    def twice(x):
        return 2 * x

    with pytest.raises(FormulaError, match="context="):
        BinaryChoiceFE("y ~ twice(x) | id").fit(panel)


def test_a_combined_effect_is_labelled_by_its_parts(panel):
    model = BinaryChoiceFE("y ~ x | id + g^t").fit(panel)
    joined = BinaryChoiceFE("y ~ x | id + gt").fit(panel.assign(gt=panel.g + panel.t.astype(str)))
    assert model.fixed_effects_["g^t"].index.names == ["g", "t"]
    assert model.fixed_effects_["g^t"]["b", 2003] == pytest.approx(joined.fixed_effects_["gt"]["b2003"])
    np.testing.assert_allclose(
        model.predict_proba(panel[5:9]), joined.predict_proba(panel[5:9].assign(gt=lambda df: df.g + df.t.astype(str)))
    )


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(x.fillna(0))", lambda df: df.x.fillna(0)),
        ("I(x.fillna(x.mean()))", lambda df: df.x.fillna(df.x.mean())),
        ("np.nan_to_num(x)", lambda df: df.x.fillna(0)),
        ("np.where(np.isnan(x), z, x)", lambda df: df.x.fillna(df.z)),
        ("I(pd.isna(x))", lambda df: df.x.isna()),
        ("I(x.fillna(0) * (g == 'a'))", lambda df: (df.x.fillna(0) * (df.g == "a")).where(df.g.notna())),
        ("I(g.fillna('unknown'))", lambda df: df.g.fillna("unknown")),
        ("lag(x.fillna(0))", lambda df: lagged(df.fillna({"x": 0}), "x")),
        ("I(x > 0)", lambda df: np.heaviside(df.x, 0)),
    ],
)
@pytest.mark.filterwarnings("ignore::skfe.exceptions.PredictionWarning")
def test_a_term_that_deals_with_missing_values_keeps_their_rows(panel, term, by_hand):
    df = panel.assign(x=panel.x.where(panel.index % 7 > 0), g=panel.g.where(panel.index % 11 > 0))
    df["v"] = by_hand(df)
    model, want = (BinaryChoiceFE(f"y ~ {own} | id + t").fit(df) for own in (term, "v"))
    assert_same_fit(model, want)
    np.testing.assert_allclose(model.predict_proba(df), want.predict_proba(df))


def test_filled_values_have_no_slope(panel):
    df = panel.assign(x=panel.x.where(panel.index % 7 > 0))
    model = LinearProbabilityFE("y ~ I(x.fillna(0)) + I(x.fillna(0)**2) | id + t").fit(df)
    assert model.ape_.x == pytest.approx((model.coef_.iloc[0] + 2 * model.coef_.iloc[1] * df.x).sum() / len(df))


def test_a_filled_column_in_the_outcome(panel):
    df = panel.assign(hours=panel.z.where(panel.y == 1))
    assert_same_fit(*(BinaryChoiceFE(f"{y} ~ x | id + t").fit(df) for y in ("I(hours.fillna(0) > 0)", "y")))
