"""A worker is killed, and the numbers are the same. The workers are processes that these tests start."""

import os
from functools import partial

import joblib
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster, get_worker

from skfe import BinaryChoiceFE, DeleteOneJackknife
from skfe._core.problem import Problem
from skfe._dask import lockstep, source
from skfe._models.resampling import workers
from skfe.exceptions import SkfeError
from tests.dask.agreement import assert_agrees, scattered
from tests.dask.conftest import LOOPBACK
from tests.support import DYNAMIC

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def processes():
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


def kill(client, address):
    psutil.Process(client.run(os.getpid, workers=[address])[address]).kill()


@pytest.mark.parametrize("fatal_turn", [0, 100])
def test_in_the_middle_of_a_fit(processes, panel, monkeypatch, capsys, fatal_turn):
    processes.wait_for_workers(2)
    play_round, killed = lockstep._Lockstep.round, []

    def play_round_and_kill(attempt, turn, answer):
        if turn == fatal_turn and not killed:
            killed.append(attempt.workers[1])
            kill(attempt.client, attempt.workers[1])
        return play_round(attempt, turn, answer)

    monkeypatch.setattr(lockstep._Lockstep, "round", play_round_and_kill)
    lazy, collected = scattered(panel)
    model = BinaryChoiceFE(DYNAMIC, verbose=1).fit(lazy)
    assert "A worker was lost" in capsys.readouterr().out and killed[0] not in processes.nthreads()
    local = BinaryChoiceFE(DYNAMIC).fit(collected)
    assert_agrees(model, local)
    assert model.sample_mask_.compute().tolist() == local.sample_mask_.tolist()


def test_in_the_middle_of_a_jackknife(processes, panel, tmp_path, monkeypatch):
    """The worker that gets the tenth refit dies in it. It holds the design, and has other refits still to do."""
    processes.wait_for_workers(2)
    on_dask, mark = workers._on_dask, tmp_path / "killed"

    def die_once(call):
        if not mark.exists():
            mark.write_text(get_worker().address)
            psutil.Process().kill()
        return call()

    def on_dask_with_a_death(client, calls):
        calls[9] = partial(die_once, calls[9])
        return on_dask(client, calls)

    monkeypatch.setattr(workers, "_on_dask", on_dask_with_a_death)
    jackknife = DeleteOneJackknife(BinaryChoiceFE("y ~ x + d | id", panel=("id", "t")), n_jobs=-1)
    with joblib.parallel_config("dask"):
        remote = jackknife.fit(panel).tidy()
    assert mark.read_text() not in processes.nthreads()
    pd.testing.assert_frame_equal(remote, jackknife.set_params(n_jobs=1).fit(panel).tidy(), check_exact=True)


def test_endless_losses_end_the_fit(processes, panel, monkeypatch):
    def lose(*_):
        raise lockstep.WorkerLost

    monkeypatch.setattr(source, "run_in_step", lose)
    with pytest.raises(SkfeError, match="lost a worker 5 times.*memory"):
        BinaryChoiceFE("y ~ x | id").fit(scattered(panel)[0])


def test_the_design_travels_once(processes, panel, monkeypatch):
    pickled = []
    monkeypatch.setattr(Problem, "__getstate__", lambda self: pickled.append(1) or vars(self), raising=False)
    processes.wait_for_workers(2)
    with joblib.parallel_config("dask"):
        DeleteOneJackknife(BinaryChoiceFE("y ~ x | id", panel=("id", "t")), n_jobs=-1).fit(panel)
    assert len(pickled) == 1
