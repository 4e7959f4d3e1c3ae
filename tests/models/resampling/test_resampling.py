"""What both meta-estimators promise: workers change nothing, and neither does wrapping."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from distributed import Client, LocalCluster
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import cross_validate

from skfe import BinaryChoiceFE, ParametricBootstrap, SplitPanelJackknife
from skfe._models.resampling import workers
from tests.support import DYNAMIC, STATIC

pytestmark = pytest.mark.parametrize(
    "make",
    [
        lambda estimator, **params: SplitPanelJackknife(estimator, n_partitions=2, random_state=0, **params),
        lambda estimator, **params: ParametricBootstrap(estimator, n_draws=6, random_state=0, **params),
    ],
    ids=["jackknife", "bootstrap"],
)


def table(model, df):
    return model.fit(df).summary().to_frame()


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_seed_gives_the_same_result_for_any_n_jobs(make, panel, backend):
    with joblib.parallel_config(backend):
        parallel = table(make(BinaryChoiceFE(DYNAMIC), n_jobs=2), panel)
    pd.testing.assert_frame_equal(parallel, table(make(BinaryChoiceFE(DYNAMIC)), panel), check_exact=True)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("verbose", [0, 1])
def test_on_a_dask_cluster(make, panel, client, verbose):
    def executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = executed()
    with joblib.parallel_config("dask"):
        remote = table(make(BinaryChoiceFE(DYNAMIC), n_jobs=-1, verbose=verbose), panel)
    assert executed() > before
    pd.testing.assert_frame_equal(remote, table(make(BinaryChoiceFE(DYNAMIC)), panel), check_exact=True)


def test_workers_keep_to_one_thread(make, panel, monkeypatch):
    counts, threads = [], workers.threads
    monkeypatch.setattr(workers, "threads", lambda count, n_rows: counts.append(count) or threads(count, n_rows))
    with joblib.parallel_config("threading"):
        make(BinaryChoiceFE(DYNAMIC), n_jobs=2).fit(panel)
    assert counts == [1] * 6


def test_the_wrapped_estimator_is_untouched(make, panel):
    for estimator in (BinaryChoiceFE(DYNAMIC), BinaryChoiceFE(DYNAMIC).fit(panel[:400])):
        before = pickle.dumps(estimator)
        assert make(estimator).fit(panel).n_obs_ == 660
        assert pickle.dumps(estimator) == before


def test_nested_parameters(make, panel):
    logit = make(BinaryChoiceFE(DYNAMIC)).fit(panel).coef_
    model = make(BinaryChoiceFE(DYNAMIC)).set_params(estimator__link="probit").fit(panel)
    assert "Probit" in str(model.summary()) and 1.4 < logit.x / model.coef_.x < 2


def test_progress_bar(make, panel, capsys):
    make(BinaryChoiceFE(DYNAMIC)).fit(panel)
    assert capsys.readouterr() == ("", "")
    make(BinaryChoiceFE(DYNAMIC), verbose=1).fit(panel)
    assert "6/6" in capsys.readouterr().err


def test_a_fit_does_not_follow_later_changes_to_the_wrapped_estimator(make, panel):
    inner = BinaryChoiceFE(DYNAMIC)
    model, new_unit = make(inner).fit(panel), panel[:3].assign(id=999)
    before = model.predict_proba(new_unit), model.partial_effects(panel)
    inner.set_params(formula="y ~ z | id + t", handle_unknown="error")
    np.testing.assert_array_equal(model.predict_proba(new_unit), before[0])
    pd.testing.assert_frame_equal(model.partial_effects(panel), before[1])
    assert np.isnan(model.set_params(estimator__handle_unknown="nan").predict_proba(new_unit)).all()


@pytest.mark.parametrize("request_", [True, "counts"])
def test_weights_that_the_wrapped_estimator_asks_for_reach_it(make, panel, request_):
    params = {"sample_weight" if request_ is True else request_: panel.w}
    with sklearn.config_context(enable_metadata_routing=True):
        inner = BinaryChoiceFE(STATIC).set_fit_request(sample_weight=request_)
        folds = [(np.arange(len(panel)), np.arange(9))]
        accuracy = make_scorer(accuracy_score).set_score_request(sample_weight=False)
        result = cross_validate(
            make(inner), panel, panel.y, cv=folds, scoring=accuracy, params=params, return_estimator=True
        )
    want = make(BinaryChoiceFE(STATIC)).fit(panel, sample_weight=panel.w)
    pd.testing.assert_series_equal(result["estimator"][0].coef_, want.coef_)
