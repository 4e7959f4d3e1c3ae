"""The models of numeric outcomes share what the binary ones have."""

import pickle

import numpy as np
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from skfe import (
    BinaryChoiceFE,
    DeleteOneJackknife,
    FractionalResponseFE,
    ParametricBootstrap,
    PoissonFE,
    SplitPanelJackknife,
    TobitFE,
    bandwidth_sensitivity,
    compare,
)
from skfe.exceptions import DataError, InferenceWarning, PanelWarning, ParameterError
from skfe.model_selection import PanelTimeSplit
from tests.panels import REGRESSORS, make_outcomes
from tests.support import DYNAMIC, STATIC, assert_same_fit, lagged

each_kind = pytest.mark.parametrize("kind", REGRESSORS)


class OnShares(FractionalResponseFE):
    """scikit-learn's checks have no way to ask for an outcome between 0 and 1."""

    def fit(self, X, y=None, sample_weight=None):
        return super().fit(X, as_shares(y), sample_weight)

    def score(self, X, y=None, sample_weight=None):
        return super().score(X, as_shares(y), sample_weight)


def as_shares(y):
    if y is None or np.asarray(y).dtype.kind == "c":
        return y
    y = np.asarray(y, float)
    return np.where(np.isfinite(y), 0.5 + np.arctan(y / 4) / np.pi, y)


@pytest.mark.filterwarnings("ignore::skfe.exceptions.SkfeWarning")  # such as that no row is censored
@parametrize_with_checks([PoissonFE(), TobitFE(), OnShares()])
def test_estimator_checks(estimator, check):
    check(estimator)


@each_kind
def test_any_frame_order_and_copy(kind):
    df = make_outcomes(kind)
    want = REGRESSORS[kind](DYNAMIC).fit(df)
    shuffled = df.sample(frac=1, random_state=0)
    assert_same_fit(clone(want).fit(pl.from_pandas(shuffled.drop(columns="y")), shuffled.y.to_numpy()), want)
    assert_same_fit(clone(want).fit(df.convert_dtypes()), want)
    opened = pickle.loads(pickle.dumps(want))
    assert str(opened.summary()) == str(want.summary()) and np.array_equal(opened.predict(df), want.predict(df))
    assert want.bandwidth_ == 1 and 0.2 < want.score(df) < 1


@each_kind
def test_partial_effects_are_changes_of_the_prediction(kind):
    df = make_outcomes(kind).query("id > 2")
    model = REGRESSORS[kind]("y ~ x * d + log(z) | id + t", bias_correction=None).fit(df)

    def mean(**columns):
        return model.predict(df.assign(**columns)).mean()

    want = [(mean(x=df.x + 1e-5) - mean(x=df.x - 1e-5)) / 2e-5, mean(d=1) - mean(d=0)]
    np.testing.assert_allclose(model.ape_[["x", "d"]], want, rtol=1e-6)
    parts = model.partial_effects(df, by="g").xs("x", level="term")
    assert np.average(parts.estimate, weights=parts.n_obs) == pytest.approx(want[0])


@each_kind
@pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning")
def test_the_jackknives(kind):
    df = make_outcomes(kind, 30, 6)
    model = REGRESSORS[kind]("y ~ x | id", panel=("id", "t"), bias_correction=None)

    def fit(rows):
        return np.r_[model.fit(rows).coef_, model.ape_]

    halves = 2 * fit(df) - (fit(df[df.t < 2003]) + fit(df[df.t >= 2003])) / 2
    without_one = 6 * fit(df) - 5 * np.mean([fit(df[df.t != t]) for t in range(2000, 2006)], axis=0)
    for jackknife, want in [(SplitPanelJackknife, halves), (DeleteOneJackknife, without_one)]:
        found = jackknife(model).fit(df)
        np.testing.assert_allclose(np.r_[found.coef_, found.ape_], want, rtol=1e-6)


@each_kind
@pytest.mark.filterwarnings("default:Do not trust:skfe.exceptions.InferenceWarning")
def test_a_lag_in_a_short_panel_is_doubted(kind):
    with pytest.warns(InferenceWarning, match=r"Do not trust .*'lag\(y\)'.*too short"):
        REGRESSORS[kind]("y ~ lag(y) + x | id + t").fit(make_outcomes(kind, 2000, 6))


@each_kind
def test_other_ways_to_lag_the_outcome(kind):
    df = make_outcomes(kind)
    want = REGRESSORS[kind](DYNAMIC).fit(df)
    model = REGRESSORS[kind]("I(y / 100) ~ lag(y) + x + d | id + t").fit(df.eval("y = 100 * y"))
    np.testing.assert_allclose(model.coef_ * [100, 1, 1], want.coef_, rtol=1e-6)
    with pytest.warns(PanelWarning, match="'last' looks like the lagged outcome"):
        REGRESSORS[kind]("y ~ last + x | id + t").fit(df.assign(last=np.log1p(lagged(df, "y"))))


@each_kind
def test_pipelines_and_reports(kind):
    df = make_outcomes(kind)
    pipeline = make_pipeline(FunctionTransformer(), REGRESSORS[kind]("y ~ d | id"))
    formulas = {f"{pipeline.steps[1][0]}__formula": ["y ~ d | id", "y ~ d + x | id"]}
    search = GridSearchCV(pipeline, formulas, cv=PanelTimeSplit("t", 2)).fit(df.drop(columns="y"), df.y)
    assert search.best_index_ == 1
    table = compare({"numeric": search.best_estimator_[-1], "binary": BinaryChoiceFE("y > 0 ~ x | id").fit(df)})
    assert kind in table.to_latex().lower()
    assert bandwidth_sensitivity(REGRESSORS[kind](DYNAMIC), df, [1, 2]).to_frame().estimate.nunique() == 6


@each_kind
def test_what_has_no_meaning(kind):
    df = make_outcomes(kind)
    model = REGRESSORS[kind](DYNAMIC).fit(df)
    for name in ("predict_proba", "decision_function", "simulate", "long_run_effects"):
        with pytest.raises(AttributeError) as caught:
            getattr(model, name)
        assert "binary outcome" in str(caught.value.__cause__)
    with pytest.raises(ParameterError, match="must be a BinaryChoiceFE"):
        ParametricBootstrap(model).fit(df)
    with pytest.raises(DataError, match="must be numbers, but holds 'n/a'"):
        clone(model).fit(df.assign(y=df.y.astype(str).mask(df.id == 3, "n/a")))
    with pytest.raises(DataError, match=REGRESSORS[kind].__name__):
        BinaryChoiceFE(STATIC).fit(df)
