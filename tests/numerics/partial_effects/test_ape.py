"""Average partial effects against the paper's formulas and finite differences."""

import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE
from skfe.exceptions import DataError, DroppedTermWarning, ParameterError
from tests.numerics.inference.plain import Plain
from tests.support import DYNAMIC, ESTIMATORS, GLM_LINKS, STATIC, lagged, make_panel


@pytest.mark.parametrize("link", GLM_LINKS)
@pytest.mark.filterwarnings("ignore:The rows used have only")
def test_bias_and_covariances_follow_the_formulas(link):
    """With a quadratic and an interaction, on an unbalanced panel that has perfectly classified units."""
    df = make_panel(24, 26, seed=2).sample(frac=0.9, random_state=0)
    df.loc[df.id <= 3, "y"] = 1
    df = df.assign(ly=lagged(df, "y")).eval("x2 = x**2\nlyx = ly * x")

    def fit(**params):
        return BinaryChoiceFE(
            "y ~ lag(y) * x + I(x**2) | id + t", link=link, bandwidth=2, panel=("id", "t"), **params
        ).fit(df)

    model, F, f = fit(), GLM_LINKS[link].inverse, GLM_LINKS[link].inverse_deriv
    used, complete = df[model.sample_mask_], df.dropna()
    ly, x, n = used.ly.to_numpy(), used.x.to_numpy(), len(complete)

    def delta(b, pi):
        at_zero = b[1] * x + b[2] * x**2 + pi
        slope = f(at_zero + ly * (b[0] + b[3] * x)) * (b[1] + 2 * b[2] * x + b[3] * ly)
        return np.column_stack([F(at_zero + b[0] + b[3] * x) - F(at_zero), slope])

    mean, bias, deltas, gammas = Plain(used, ["ly", "x", "x2", "lyx"], ["id", "t"], link, model.coef_, 2).ape(delta, n)
    assert list(model.ape_.index) == ["lag(y)", "x"]
    np.testing.assert_allclose(model.ape_, mean - bias, atol=1e-7)
    np.testing.assert_allclose(fit(ape_bias_rows="movers").ape_, mean - bias * n / len(used), atol=1e-7)

    centred, gamma = (
        pd.DataFrame(values, used.index).reindex(complete.index, fill_value=0.0) for values in (deltas, gammas)
    )
    centred -= mean

    def squares(values, by):
        sums = values.groupby(by).sum().to_numpy()
        return sums.T @ sums

    later = (complete.id.to_numpy()[:, None] == complete.id.to_numpy()) & (
        complete.t.to_numpy()[:, None] < complete.t.to_numpy()
    )
    Q = centred.to_numpy().T @ later @ gamma.to_numpy()
    between = squares(centred, complete.id) + squares(centred, complete.t) - squares(centred, complete.index)
    rows, share = squares(gamma, complete.index), (2000 - n) / 1999
    for params, want in [
        ({"ape_variance": "conditional"}, rows),
        ({"ape_variance": "unrestricted"}, rows + Q + Q.T),
        ({}, rows + between + Q + Q.T),
        ({"n_population": 2000}, rows + share * (between + Q + Q.T)),
        ({"cluster": "firm"}, squares(gamma, complete.firm) + between + Q + Q.T),
    ]:
        np.testing.assert_allclose(fit(**params).ape_vcov_, want / n**2, rtol=1e-5, atol=1e-10, err_msg=str(params))


def finite_difference(model, df, column, low, high, step=1.0):
    """The mean change in the prediction, which is zero for a row that is perfectly classified."""
    predict = (lambda rows: model.predict_proba(rows)[:, 1]) if hasattr(model, "predict_proba") else model.predict
    change = predict(df.assign(**{column: high})) - predict(df.assign(**{column: low}))
    return np.mean(change * model.sample_mask_) / step


@pytest.mark.parametrize("name", ["binary", "linear"])
@pytest.mark.parametrize(
    "terms",
    [
        "x * d + I(x**2) + g + z",
        "poly(x, 3) + d + g * log(z) + z",
        "bs(x, df=5) + cr(z, df=4, constraints='center') + d:g + d + g",
        "bs(x, df=4, extrapolation='clip'):d + d + x + z + C(g, Sum)",
        "center(x) * scale(z) + I((x - x.mean())**2) + d + I(d * x) + C(g, Treatment('b'))",
        "x + d + g + z + offset(0.3 * x * z) + I(g == 'c'):x",
    ],
)
def test_formula_aware_effects_equal_finite_differences(panel, name, terms):
    params = {"link": "probit", "bias_correction": None} if name == "binary" else {}
    model, h = ESTIMATORS[name](f"y ~ {terms} | id + t", **params).fit(panel), 1e-5
    base, label = (
        ("b" if "Treatment" in terms else "a"),
        next(n for n in model.ape_.index if "[T." in n).split("[T.")[0],
    )
    want = {
        column: finite_difference(model, panel, column, panel[column] - h, panel[column] + h, 2 * h) for column in "xz"
    }
    want["d"] = finite_difference(model, panel, "d", 0, 1)
    want |= {
        f"{label}[T.{level}]": finite_difference(model, panel, "g", base, level) for level in "abc" if level != base
    }
    assert model.ape_.to_dict() == pytest.approx(want, rel=1e-5)
    assert (model.ape_std_errors_ > 0).all()


def test_a_variable_in_one_column_keeps_that_columns_effect(panel):
    auto, terms = (
        BinaryChoiceFE("y ~ lag(y) + log(z) + lag(x) + x + d | id + t", ape=ape).fit(panel) for ape in ("auto", "terms")
    )
    pd.testing.assert_frame_equal(auto.tidy("ape"), terms.tidy("ape"))
    assert list(auto.ape_.index) == list(auto.coef_.index)


def test_a_jump_is_its_own_variable_and_adds_no_slope(panel):
    df = panel.assign(k=panel.x.round())
    model = BinaryChoiceFE("y ~ k + I(k > 0) + I(k * (k > 1)) | id + t", bias_correction=None).fit(df)
    assert list(model.ape_.index) == ["k", "I(k > 0)"]
    assert model.ape_["k"] == pytest.approx(finite_difference(model, df, "k", df.k - 1e-6, df.k, 1e-6), rel=1e-4)


def test_an_effect_that_needs_an_absorbed_term_is_left_out(panel):
    df = panel.eval("age = t - 1970 + id % 9\nfemale = id % 2")
    with pytest.warns(DroppedTermWarning):
        model = BinaryChoiceFE("y ~ age + I(age**2) + female * x + I(2 * x) | id + t", bias_correction=None).fit(df)
    assert list(model.ape_.index) == ["x"]
    assert model.ape_["x"] == pytest.approx(finite_difference(model, df, "x", df.x - 1e-5, df.x + 1e-5, 2e-5))


@pytest.mark.parametrize("name", ["binary", "linear"])
@pytest.mark.parametrize("by", ["g", ["d", "g"]])
def test_subgroups_average_back_to_the_whole(panel, name, by):
    model = ESTIMATORS[name]("y ~ lag(y) + x * g | id + t").fit(panel, sample_weight=panel.w)
    shuffled = panel.sample(frac=1, random_state=0)
    table = model.partial_effects(shuffled, by, sample_weight=shuffled.w)
    complete = panel[panel.t > 2000].groupby(by)
    shares = complete.w.sum() / complete.w.sum().sum()
    np.testing.assert_allclose(shares @ table.estimate.unstack("term")[model.ape_.index], model.ape_, rtol=1e-7)
    np.testing.assert_array_equal(table.n_obs.xs("x", level="term"), complete.size())
    assert (table.std_error > 0).all()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_one_group_is_the_whole(panel, name):
    model = ESTIMATORS[name](DYNAMIC).fit(panel)
    np.testing.assert_allclose(model.partial_effects(panel[::-1]).drop(columns="n_obs"), model.tidy("ape"), rtol=1e-5)
    np.testing.assert_allclose(model.partial_effects(panel, np.full(len(panel), np.nan)).estimate, model.ape_, 1e-5)


def test_a_subgroups_effect_is_the_mean_over_its_rows(panel):
    model = BinaryChoiceFE(STATIC, bias_correction=None).fit(panel)
    change = np.subtract(*(model.predict_proba(panel.assign(d=d))[:, 1] for d in (1, 0))) * model.sample_mask_
    got = model.partial_effects(panel, "g").estimate.xs("d", level="term")
    np.testing.assert_allclose(got, pd.Series(change).groupby(panel.g).mean(), rtol=1e-7)


def test_subgroups_need_the_estimation_data(panel):
    model = BinaryChoiceFE(STATIC).fit(panel)
    for other in (panel[panel.g == "a"], panel.assign(x=panel.z)):
        with pytest.raises(DataError, match="estimation data"):
            model.partial_effects(other, "d")


def test_a_population_cannot_be_smaller_than_its_sample(panel):
    with pytest.raises(ParameterError, match="n_population"):
        BinaryChoiceFE(STATIC, n_population=60).fit(panel)


@pytest.mark.parametrize("shape", [(60, 12), (12, 60)], ids=["blocks of units", "blocks of periods"])
def test_errors_with_feedback_do_not_depend_on_the_blocks(shape, monkeypatch):
    df = make_panel(*shape, rho=0.5)
    model = BinaryChoiceFE("y ~ lag(y) + x | id + t", panel=("id", "t"))
    in_one_block = model.fit(df).ape_vcov_
    monkeypatch.setattr("skfe._numerics.projection.sorting._BLOCK_ROWS", 100)
    np.testing.assert_allclose(model.fit(df).ape_vcov_, in_one_block, rtol=1e-6)
