"""What both meta-estimators promise: workers change nothing, and neither does wrapping."""

import pickle

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from skfe import BinaryChoiceFE, ParametricBootstrap, SplitPanelJackknife
from skfe._models import workers
from tests.support import DYNAMIC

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
