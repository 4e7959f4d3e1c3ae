"""The scikit-learn contract, and the tools that rely on it."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.special
import sklearn
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

from skfe import (
    BinaryChoiceFE,
    ConditionalLogit,
    CorrelatedRandomEffects,
    DeleteOneJackknife,
    LinearProbabilityFE,
    SplitPanelJackknife,
)
from skfe.exceptions import DataWarning
from skfe.model_selection import PanelTimeSplit
from tests.contract.cases import every_estimator, quietly
from tests.support import DYNAMIC, DYNAMIC_BINARY, QUICKSTART, STATIC, assert_same_fit

SKLEARN = tuple(int(part) for part in sklearn.__version__.split(".")[:2])


@pytest.mark.filterwarnings("ignore::skfe.exceptions.SkfeWarning")  # the checks' data is mostly separable
@parametrize_with_checks([BinaryChoiceFE(), ConditionalLogit(), CorrelatedRandomEffects()])
def test_estimator_checks(estimator, check):
    if SKLEARN < (1, 7) and "sample_weight_equivalence" in str(check):
        pytest.skip("this release's check relabels y by its first row, so its two fits get other outcomes")
    check(estimator)


@pytest.mark.parametrize("jackknife", [SplitPanelJackknife, DeleteOneJackknife])
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimators_unfitted",
        "check_get_params_invariance",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_set_params",
        "check_valid_tag_types",
    ],
)
def test_the_jackknives_pass_the_checks_that_need_no_panel(jackknife, check):
    getattr(estimator_checks, check)(jackknife.__name__, jackknife(BinaryChoiceFE(STATIC)))


def test_no_formula_is_logistic_regression(panel):
    X, y = panel[["x", "z", "d"]].to_numpy(), panel.y
    model, peer = (
        BinaryChoiceFE().fit(X, y),
        LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, y),
    )
    assert list(model.coef_.index) == ["Intercept", "x0", "x1", "x2"] and not hasattr(model, "feature_names_in_")
    np.testing.assert_allclose(model.decision_function(X), peer.decision_function(X), atol=1e-7)


@pytest.mark.parametrize("name", DYNAMIC_BINARY)
def test_ways_to_pass_the_outcome(name, panel):
    want, X = DYNAMIC_BINARY[name](DYNAMIC).fit(panel), panel.drop(columns="y")
    for formula, data, y in [
        (DYNAMIC, X, panel.y.to_numpy()),
        (DYNAMIC, panel.assign(y=0), panel.y.tolist()),
        (DYNAMIC, pl.from_pandas(X), pl.Series(panel.y)),
        ("lag(member) + x + d | id + t", X, panel.y.rename("member")),
        ("y ~ lag(y) + x2 + x3 | x0 + x1", X[["id", "t", "x", "d"]].to_numpy(), panel.y),
        ("y ~ lag(y) + x2 + x3 | x0 + x1", X[["id", "t", "x", "d", "g"]].to_numpy(), panel.y),
    ]:
        model = DYNAMIC_BINARY[name](formula).fit(data, y)
        assert_same_fit(model, want)
        assert model.n_features_in_ == data.shape[1]
    assert list(want.feature_names_in_) == list(panel.columns)
    assert want.score(panel) == want.score(X, panel.y) == pytest.approx(model.score(data, y))


@every_estimator
def test_clone_set_params_and_refit(case):
    df = case.frame(0)
    model = case.fit(df, panel=["id", "t"], context={"f": np.tanh})
    prefix = "estimator__" * hasattr(model, "estimator")
    formula = model.get_params()[prefix + "formula"]
    copy = clone(model).set_params(**{prefix + "formula": "y ~ x2 | x0", prefix + "panel": ("x0", "x1")})
    assert not hasattr(copy, "coef_") and model.get_params()[prefix + "formula"] == formula
    is_binary = case.outcome == "binary" and not isinstance(case.inner, LinearProbabilityFE)
    assert is_classifier(model) == is_binary != is_regressor(model)
    if not case.is_staggered:  # which finds its treatment by name
        quietly(model.set_params(**copy.get_params(deep=False)).fit, df[["id", "t", "x"]].to_numpy(), df.y)
        assert set(model.tidy().index.get_level_values(-1)) == {"x2"} and not hasattr(model, "feature_names_in_")


@pytest.mark.parametrize("jackknife", [SplitPanelJackknife, DeleteOneJackknife])
def test_a_jackknifed_linear_model_is_a_regressor(jackknife):
    model = jackknife(LinearProbabilityFE(STATIC))
    assert is_regressor(model) and not hasattr(model, "predict_proba") and not hasattr(model, "simulate")


@pytest.mark.parametrize(
    ("output", "formula"), [("pandas", DYNAMIC), ("polars", DYNAMIC), ("default", "y ~ lag(y) + x0 + x3 | x1 + x2")]
)
def test_pipeline_after_a_column_transformer(panel, output, formula):
    if SKLEARN < (1, 8) and output == "polars":
        pytest.skip("this release's ColumnTransformer fails by itself on current polars")
    columns = ColumnTransformer(
        [("scale", StandardScaler(), ["x"]), ("keep", "passthrough", ["id", "t", "d"])], verbose_feature_names_out=False
    )
    pipeline = make_pipeline(columns.set_output(transform=output), BinaryChoiceFE(formula)).fit(panel, panel.y)
    np.testing.assert_allclose(pipeline.predict_proba(panel), BinaryChoiceFE(DYNAMIC).fit(panel).predict_proba(panel))


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_grid_search(panel, n_jobs):
    grid = {
        "formula": ["y ~ z | id + t", DYNAMIC],
        "link": ["logit", "probit"],
        "bias_correction": [None, "abc1"],
        "bandwidth": [0, 1],
    }
    search = GridSearchCV(
        BinaryChoiceFE(), grid, scoring="neg_log_loss", cv=PanelTimeSplit("t", 2), n_jobs=n_jobs, error_score="raise"
    )
    search.fit(panel.drop(columns="y"), panel.y)
    assert search.best_params_["formula"] == DYNAMIC and np.isfinite(search.cv_results_["mean_test_score"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning")
@pytest.mark.parametrize(
    "cv", [KFold(5), KFold(5, shuffle=True, random_state=0), GroupKFold(5), PanelTimeSplit("year")], ids=repr
)
def test_the_quickstart_has_a_finite_log_loss(wagepan, cv):
    groups = wagepan.nr if isinstance(cv, GroupKFold) else None
    X, model = wagepan.drop(columns="union"), BinaryChoiceFE(QUICKSTART, link="probit")
    losses = -cross_val_score(
        model, X, wagepan.union, groups=groups, cv=cv, scoring="neg_log_loss", error_score="raise"
    )
    assert losses.max() < np.log(2)


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_calibration(panel, n_jobs):
    X = panel.drop(columns="y")
    calibrated = CalibratedClassifierCV(
        BinaryChoiceFE(DYNAMIC), cv=KFold(6, shuffle=True, random_state=0), n_jobs=n_jobs
    )
    assert log_loss(panel.y, calibrated.fit(X, panel.y).predict_proba(X)) < 0.6


@pytest.mark.filterwarnings("ignore::skfe.exceptions.PredictionWarning")  # shuffled ids repeat a unit and period
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_permutation_importance(panel, n_jobs):
    X = panel[["id", "t", "x", "d", "z"]]
    model = BinaryChoiceFE(DYNAMIC).fit(X, panel.y)
    result = permutation_importance(
        model, X, panel.y, scoring="neg_log_loss", n_repeats=2, n_jobs=n_jobs, random_state=0
    )
    importance = pd.Series(result.importances_mean, X.columns)
    assert importance.x > importance.d > importance.z == 0 < importance.id


@every_estimator
def test_metadata_routing(case):
    df, cv = case.frame(0), PanelTimeSplit("t", 1, test_size=1)
    with sklearn.config_context(enable_metadata_routing=True):
        model = case.make().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        result = quietly(cross_validate, model, df, df.y, cv=cv, params={"sample_weight": df.w}, return_estimator=True)
    train, test = df[df.t < df.t.max()], df[df.t == df.t.max()]
    want = case.fit(train, sample_weight=train.w)
    assert_same_fit(result["estimator"][0], want)
    assert result["test_score"][0] == pytest.approx(quietly(want.score, test, sample_weight=test.w))


@pytest.mark.parametrize("estimator", [BinaryChoiceFE(), LinearProbabilityFE()])
@pytest.mark.parametrize("selector", [partial(RFE, n_features_to_select=1), partial(SelectFromModel, max_features=1)])
@pytest.mark.filterwarnings("ignore::skfe.exceptions.DroppedTermWarning")
def test_selectors_get_one_coefficient_for_each_column(panel, estimator, selector):
    X = panel.assign(constant=1.0)[["constant", "z", "x", "w"]]
    selected = selector(estimator).fit(X, panel.y)
    assert list(selected.get_feature_names_out()) == ["x"]
    assert selected.estimator_.coef_.index[0] == "Intercept"


@pytest.mark.parametrize("labels", [["no", "yes"], [1, 2], ["out", "in"]])
def test_cross_val_predict_recodes_y_and_not_the_frame(panel, labels):
    def predict(df):
        folds = KFold(6, shuffle=True, random_state=0)
        return cross_val_predict(BinaryChoiceFE(DYNAMIC), df, df.y, cv=folds, method="predict_proba")

    got = predict(panel.assign(y=pd.Categorical.from_codes(panel.y, labels)))
    np.testing.assert_allclose(got[:, np.argsort(np.argsort(labels))], predict(panel), atol=1e-7)


@pytest.mark.parametrize("wrap", [lambda model: model, SplitPanelJackknife, DeleteOneJackknife])
def test_a_regressor_says_when_y_is_not_what_it_predicts(panel, wrap):
    with pytest.warns(DataWarning, match="probability of 1"):
        wrap(LinearProbabilityFE(STATIC)).fit(panel, 2 * panel.y - 1)


@every_estimator
def test_a_module_in_the_context(case):
    df = case.frame(0)
    model = clone(replace(case, terms="special.erf(x)").make(context={"special": scipy.special}))
    quietly(model.fit, df)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(df), model.predict(df))
