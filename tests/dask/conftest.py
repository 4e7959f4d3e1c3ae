import time

import dask
import pytest
from distributed import Client, LocalCluster

LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
QUICK = {"distributed.scheduler.reuse-broadcast-comm": True, "distributed.worker.profile.enabled": False}


@pytest.fixture(scope="module")
def client():
    """Three workers in this process, which start at once and share the compiled kernels."""
    with (
        dask.config.set(QUICK),
        LocalCluster(n_workers=3, processes=False, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        yield client


def eventually(holds, seconds=30):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.02)
