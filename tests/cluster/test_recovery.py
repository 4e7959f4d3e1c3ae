"""A worker is killed, and the numbers are the same. The workers are processes that these tests start."""

import os

import joblib
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

from skfe import BinaryChoiceFE, DeleteOneJackknife
from skfe._cluster import lockstep, source
from skfe._resampling import workers
from skfe.exceptions import SkfeError
from tests.cluster.agreement import assert_agrees, scattered
from tests.cluster.conftest import LOOPBACK
from tests.support import DYNAMIC, STATIC


@pytest.fixture(scope="module")
def processes():
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        yield client


def kill(client, address):
    psutil.Process(client.run(os.getpid, workers=[address])[address]).kill()


def test_in_the_middle_of_a_fit(processes, panel, monkeypatch, capsys):
    processes.wait_for_workers(2)
    play_round, killed = lockstep._round, []

    def play_round_and_kill(client, attempt, addresses, turn, answer):
        messages = play_round(client, attempt, addresses, turn, answer)
        if not killed and "step 2" in str(messages[0].said):
            killed.append(addresses[1])
            kill(client, addresses[1])
        return messages

    monkeypatch.setattr(lockstep, "_round", play_round_and_kill)
    lazy, collected = scattered(panel)
    model = BinaryChoiceFE(DYNAMIC, verbose=1).fit(lazy)
    assert "A worker was lost" in capsys.readouterr().out and killed[0] not in processes.nthreads()
    local = BinaryChoiceFE(DYNAMIC).fit(collected)
    assert_agrees(model, local)
    assert model.sample_mask_.compute().tolist() == local.sample_mask_.tolist()


def test_in_the_middle_of_a_jackknife(processes, panel, monkeypatch):
    """The worker that dies is one that holds the design, and has refits still to do."""
    processes.wait_for_workers(2)
    on_dask, killed = workers._on_dask, []

    def on_dask_and_kill(client, calls):
        for value in on_dask(client, calls):
            if not killed:
                busy = [address for address, tasks in client.processing().items() if tasks]
                holders = [own for key, own in client.who_has().items() if key.startswith("loads")]
                killed.append(next(address for address in holders[0] if address in busy))
                kill(client, killed[0])
            yield value

    monkeypatch.setattr(workers, "_on_dask", on_dask_and_kill)
    with joblib.parallel_config("dask"):
        remote = DeleteOneJackknife(BinaryChoiceFE(STATIC), n_jobs=-1).fit(panel)
    assert killed[0] not in processes.nthreads()
    local = DeleteOneJackknife(BinaryChoiceFE(STATIC)).fit(panel)
    pd.testing.assert_frame_equal(remote.tidy(), local.tidy(), check_exact=True)


def test_endless_losses_end_the_fit(processes, panel, monkeypatch):
    def lose(*_):
        raise lockstep.WorkerLost

    monkeypatch.setattr(source, "run_in_step", lose)
    with pytest.raises(SkfeError, match="lost a worker 5 times.*memory"):
        BinaryChoiceFE("y ~ x | id").fit(scattered(panel)[0])
