"""The delete-one jackknife against plain loops over sub-frames."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, DeleteOneJackknife, LinearProbabilityFE, compare, simulation_study
from skfe.exceptions import DataError, DroppedTermWarning, FormulaError, InferenceWarning, PanelWarning, ParameterError
from tests.support import DYNAMIC, STATIC, assert_same_fit, dummy_glm, lagged, make_panel, recorded

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust the estimates")  # the panels are small, to be quick


def square(n_nodes=14):
    """A panel whose ids and periods both count 1, 2, …"""
    return make_panel(n_nodes, n_nodes, rho=0).eval("t = t - 1999")


def network(n_nodes=14):
    return square(n_nodes).query("id != t")


def named(df):
    return df.assign(id=df.id.map("n{:02}".format), t=df.t.map("n{:02}".format))


def estimates(model):
    return np.append(model.coef_, model.ape_)


def plain(df, formula=STATIC, weights=None):
    model = BinaryChoiceFE(formula, bias_correction=None)
    return estimates(model.fit(df, sample_weight=None if weights is None else df[weights]))


def mean_without_each(df, groups, fit=plain):
    return np.mean([fit(df[groups != group]) for group in groups.unique()], axis=0)


def jackknife(df, formula=STATIC, **params):
    return DeleteOneJackknife(BinaryChoiceFE(formula, **params)).fit(df)


@pytest.fixture
def small():
    return make_panel(20, 10, rho=0)


def test_an_unbalanced_weighted_panel(small):
    df = small.sample(frac=0.9, random_state=0)

    def fit(rows):
        return plain(rows, weights="w")

    want = 29 * fit(df) - 19 * mean_without_each(df, df.id, fit) - 9 * mean_without_each(df, df.t, fit)
    model = DeleteOneJackknife(BinaryChoiceFE(STATIC)).fit(df, sample_weight=df.w)
    np.testing.assert_allclose(estimates(model), want, atol=1e-6)
    np.testing.assert_allclose(model.subpanel_coef_.loc["panel without t = 2003"], fit(df[df.t != 2003])[:2], atol=1e-7)


@pytest.mark.parametrize(("effect", "omitted"), [("id", "t"), ("t", "id")])
def test_one_effect(small, effect, omitted):
    def fit(rows):
        return plain(rows, f"y ~ x + d | {effect}")

    count = small[omitted].nunique()
    want = count * fit(small) - (count - 1) * mean_without_each(small, small[omitted], fit)
    model = jackknife(small, f"y ~ x + d | {effect}", panel=("id", "t"))
    np.testing.assert_allclose(estimates(model), want, atol=1e-6)


def test_the_linear_model(small):
    def fit(rows):
        dummies = pd.get_dummies(rows[["x", "d", "id", "t"]], columns=["id", "t"], dtype=float)
        return np.linalg.lstsq(dummies, rows.y)[0][:2]

    want = 29 * fit(small) - 19 * mean_without_each(small, small.id, fit) - 9 * mean_without_each(small, small.t, fit)
    model = DeleteOneJackknife(LinearProbabilityFE(STATIC, vcov="robust")).fit(small)
    np.testing.assert_allclose(estimates(model), np.tile(want, 2), atol=1e-9)


@pytest.mark.parametrize("rows", ["id != t", "id != t and id != 5"], ids=["complete", "one node only receives"])
def test_a_network_loses_each_diagonal(rows):
    df = square().query(rows)
    model = jackknife(df)
    want = 13 * plain(df) - 12 * mean_without_each(df, (df.t - df.id) % 14)
    np.testing.assert_allclose(estimates(model), want, atol=1e-6)
    assert model.bias_correction_ == "delete-diagonal" and "a network of 14 nodes" in str(model.summary())


def test_self_pairs_of_named_nodes_are_one_more_diagonal():
    df = square()
    want = 14 * plain(df) - 13 * mean_without_each(df, (df.t - df.id) % 14)
    np.testing.assert_allclose(estimates(jackknife(named(df))), want, atol=1e-6)


@pytest.mark.parametrize(
    ("df", "correction"),
    [
        (square(), "delete-one"),
        (square().sample(frac=0.8, random_state=0), "delete-one"),
        (square().astype({"id": str, "t": str}), "delete-one"),
        (network().eval("t = t + 100"), "delete-one"),
        (square().query("id != t or id == 3"), "delete-diagonal"),
        (network().astype({"t": str}), "delete-diagonal"),
        (named(network()).astype({"id": "category"}), "delete-diagonal"),
    ],
)
def test_a_network_is_told_from_a_square_panel(df, correction):
    model = jackknife(df, "y ~ x | id + t")
    assert model.bias_correction_ == correction and correction in str(compare({"jackknife": model}))
    assert ("for a panel" in str(model.summary())) == (correction == "delete-one")


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), is_network=st.booleans())
def test_neither_row_order_nor_labels_in_the_same_order_matter(seed, is_network):
    df = network() if is_network else square()
    labels = dict(enumerate(np.random.default_rng(seed).integers(1, 50, 15).cumsum()))
    other = df.assign(id=df.id.map(labels), t=df.t.map(labels)).sample(frac=1, random_state=seed)
    assert_same_fit(jackknife(other), jackknife(df))


def test_errors_and_predictions_are_the_full_panels_at_the_jackknifed_coefficients(small):
    model = pickle.loads(pickle.dumps(DeleteOneJackknife(BinaryChoiceFE(STATIC, shrink_effects=False)).fit(small)))
    used = small[model.sample_mask_]
    glm = dummy_glm(used, [], ["id", "t"], offset=used[["x", "d"]] @ model.coef_)
    Z = np.hstack([used[["x", "d"]], glm.model.exog])
    np.testing.assert_allclose(model.vcov_, np.linalg.inv(Z.T * (glm.mu * (1 - glm.mu)) @ Z)[:2, :2], rtol=1e-6)
    np.testing.assert_allclose(model.predict_proba(used)[:, 1], glm.mu, atol=1e-7)
    assert "leaves out each id (20) and each t (10)" in " ".join(str(model.summary()).split())


def test_the_partial_effects_of_subgroups(small):
    def fit(rows):
        return BinaryChoiceFE("y ~ x | id", bias_correction=None).fit(rows).partial_effects(rows, "g").estimate

    want = 10 * fit(small) - 9 * mean_without_each(small, small.t, fit)
    model = jackknife(small, "y ~ x | id", panel=("id", "t"))
    np.testing.assert_allclose(model.partial_effects(small, "g").estimate, want, atol=1e-6)
    with pytest.warns(InferenceWarning, match="sub-panel of a jackknife does not identify"):
        assert model.partial_effects(small, "t").estimate.isna().all()


def test_workers_and_a_simulation_study(small):
    model = jackknife(small)
    with joblib.parallel_config("threading"):
        assert_same_fit(DeleteOneJackknife(BinaryChoiceFE(STATIC), n_jobs=2).fit(small), model, rtol=1e-12)
    table = simulation_study(model, {"jackknife": model}, small, n_draws=2, random_state=0).to_frame()
    assert (table.n_draws == 2).all() and table.truth["coef", "x", "jackknife"] == model.coef_.x


def test_a_term_of_one_period_is_nan(small):
    df = small.eval("event = (t == 2004) * z")
    with pytest.warns(DroppedTermWarning, match="'event' in the panel without t = 2004.*event-study"):
        model = jackknife(df, "y ~ x + event | id + t")
    for values in (model.coef_, model.std_errors_, model.ape_, model.ape_std_errors_):
        assert values.isna().tolist() == [False, True]


def test_period_dummies_are_nan_and_the_rest_stands(panel):
    with pytest.warns(DroppedTermWarning, match="in the panel without t = 2000.*4 more.*period dummy"):
        model = jackknife(panel, "y ~ x + C(t) | id", panel=("id", "t"))
    assert list(model.coef_.dropna().index) == list(model.ape_.dropna().index) == ["x"]


def test_an_overshoot_is_doubted_where_abc1_is_not():
    df = make_panel(100, 5, rho=0)
    abc1 = BinaryChoiceFE("y ~ x | id", ape=None).fit(df)
    with pytest.warns(InferenceWarning, match="'x' .the jackknife is 0.6 standard errors"):
        model = jackknife(df, "y ~ x | id", panel=("id", "t"), ape=None)
    gap = (abc1.coef_.x - model.coef_.x) / model.std_errors_.x
    assert not abc1.doubtful_terms_ and f"{gap:.1f} standard errors" in model.doubtful_terms_["x"]
    assert "(?)" in str(model.summary())


@pytest.mark.parametrize("scale", [1, 1000])
def test_a_long_panel_raises_no_doubt_at_any_scale_of_the_weights(scale):
    df = make_panel(200, 20, rho=0)
    model = DeleteOneJackknife(BinaryChoiceFE("y ~ x | id", panel=("id", "t"), vcov="robust"))
    with recorded() as caught:
        model.fit(df, sample_weight=np.full(len(df), scale))
    assert not caught and not model.doubtful_terms_


def test_a_ready_made_lag_is_doubted(panel):
    with pytest.warns(PanelWarning, match="'before' looks like the lagged outcome"):
        model = jackknife(panel.assign(before=lagged(panel, "y")), "y ~ before + x | id", panel=("id", "t"))
    assert "before" in model.doubtful_terms_


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (BinaryChoiceFE(DYNAMIC), ParameterError, "lags the outcome.*SplitPanelJackknife"),
        (LinearProbabilityFE(DYNAMIC), ParameterError, "lags the outcome"),
        (BinaryChoiceFE(STATIC, bandwidth=1), ParameterError, "bandwidth=1"),
        (BinaryChoiceFE(STATIC, bias_correction="abc1"), ParameterError, "uncorrected fits"),
        (BinaryChoiceFE("y ~ x"), ParameterError, "has 0"),
        (BinaryChoiceFE("y ~ x | id + t + firm"), ParameterError, "has 3. Use an analytical"),
        (BinaryChoiceFE("y ~ x | id + firm"), ParameterError, "share both 'id' and 'firm'.*analytical"),
        (BinaryChoiceFE("y ~ x | id + region"), ParameterError, "'id' implies 'region'"),
        (BinaryChoiceFE("y ~ x | cell", panel=("id", "t")), ParameterError, "does not remove the bias of 'cell'"),
        (BinaryChoiceFE("y ~ x | id"), FormulaError, "Set panel="),
        (BinaryChoiceFE("y ~ early | id + t"), DataError, "at least 3 levels of 't'"),
        ("logit", ParameterError, "estimator must be"),
    ],
)
def test_refusals(estimator, error, message, panel):
    df = panel.assign(
        region=panel.id % 4,
        early=panel.x.where(panel.t < 2002),
        cell=np.where(panel.id > 5, 100 * panel.t + panel.id // 10, panel.id),
    )
    with pytest.raises(error, match=message):
        DeleteOneJackknife(estimator).fit(df)
