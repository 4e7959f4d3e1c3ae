"""A fit on clusters that scale, time out, and have other work. The workers are threads of this process."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, Status
from sklearn.model_selection import cross_val_score

from skfe import BinaryChoiceFE, SplitPanelJackknife
from skfe._core.threads import available_cores
from skfe._dask import lockstep, runs
from skfe.exceptions import SkfeError
from tests.dask.conftest import LOOPBACK, eventually
from tests.support import STATIC, make_panel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::skfe.exceptions.SkfeWarning")]
PANEL = make_panel()


@contextmanager
def cluster_of(n_workers):
    with (
        LocalCluster(n_workers=n_workers, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        yield client


def fit_and_check(formula=STATIC, **params):
    model = BinaryChoiceFE(formula, **params).fit(dd.from_pandas(PANEL, npartitions=4))
    local = BinaryChoiceFE(formula).fit(PANEL)
    np.testing.assert_allclose(model.coef_, local.coef_, atol=1e-6)
    return model, local


@pytest.fixture
def in_mid_fit(monkeypatch):
    """Have a function called, with the attempt, between two rounds."""
    play_round = lockstep._Lockstep.round

    def arrange(interfere):
        def interfere_and_play(attempt, turn, answer):
            if turn == 20:
                interfere(attempt)
            return play_round(attempt, turn, answer)

        monkeypatch.setattr(lockstep._Lockstep, "round", interfere_and_play)

    return arrange


@pytest.mark.parametrize("n_workers", [0, 2])
def test_an_adaptive_cluster_wakes_and_keeps_its_workers(n_workers, in_mid_fit, capsys):
    in_mid_fit(lambda attempt: time.sleep(3))
    with cluster_of(n_workers) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="500ms")
        fit_and_check(verbose=1)
    assert "lost" not in capsys.readouterr().out


def test_a_cluster_without_workers_is_an_error():
    with (
        cluster_of(0),
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        pytest.raises(SkfeError, match="no workers"),
    ):
        fit_and_check()


def test_the_scheduler_is_not_idle(in_mid_fit):
    idle_since = []
    in_mid_fit(lambda attempt: idle_since.extend(attempt.client.cluster.scheduler.check_idle() for _ in range(3)))
    with cluster_of(2):
        fit_and_check()
    assert idle_since == [None] * 3


@pytest.mark.parametrize("trouble", ["busy", "paused"])
def test_a_worker_that_takes_no_tasks_is_not_lost(trouble, in_mid_fit, capsys):
    others = []

    def occupy(attempt):
        if trouble == "busy":
            others.extend(attempt.client.map(time.sleep, np.linspace(0.3, 0.4, 40), workers=attempt.workers[:1]))
        else:
            worker = attempt.client.cluster.workers[0]
            worker.memory_manager.memory_pause_fraction = 1e-9
            eventually(lambda: worker.status == Status.paused)

    in_mid_fit(occupy)
    with cluster_of(2):
        model, local = fit_and_check(verbose=1)
        others.clear()
        assert model.sample_mask_.sum().compute() == local.n_obs_used_
    assert "lost" not in capsys.readouterr().out


def test_the_shards_end_when_their_client_goes(in_mid_fit):
    def leave(attempt):
        assert len(runs._runs) == 2
        attempt.client.close()
        eventually(lambda: not runs._runs)
        raise KeyboardInterrupt

    in_mid_fit(leave)
    with cluster_of(2) as first, Client(first.scheduler.address), pytest.raises(KeyboardInterrupt):
        fit_and_check()


def test_cancelling_the_tasks_ends_the_fit(in_mid_fit):
    in_mid_fit(lambda attempt: [attempt.client.cancel(attempt.tasks), eventually(lambda: not runs._runs)])
    with cluster_of(2), pytest.raises(SkfeError, match="cancelled"):
        fit_and_check()


def within_a_minute(function):
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(function).result(timeout=60)
    finally:
        pool.shutdown(wait=False)


def test_fits_inside_tasks():
    with cluster_of(2) as client:
        futures = client.map(lambda formula: len(fit_and_check(formula)[0].coef_), [STATIC, "y ~ x | id", "y ~ z | id"])
        assert [future.result(timeout=60) for future in futures] == [2, 1, 1]


def test_a_jackknife_inside_a_cross_validation():
    def scores(n_jobs, backend):
        with joblib.parallel_config(backend):
            jackknife = SplitPanelJackknife(BinaryChoiceFE(STATIC), n_jobs=n_jobs)
            return cross_val_score(jackknife, PANEL, PANEL.y, cv=2, n_jobs=n_jobs, error_score="raise")

    with cluster_of(2):
        np.testing.assert_allclose(within_a_minute(lambda: scores(-1, "dask")), scores(1, "loky"))


def test_a_local_cluster_leaves_this_process_its_threads(monkeypatch):
    monkeypatch.setattr(os, "environ", {k: v for k, v in os.environ.items() if not k.startswith(("OMP_", "MALLOC_"))})
    monkeypatch.setattr("skfe._core.threads._SHARE_AT_IMPORT", "")
    with LocalCluster(n_workers=1, **LOOPBACK):
        assert os.environ["OMP_NUM_THREADS"] == "1" and available_cores() == joblib.cpu_count()
