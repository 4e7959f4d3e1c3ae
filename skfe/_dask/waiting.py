"""How the client waits for the cluster: never without end, and never while it blocks a worker's thread."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, get_client, wait, worker_client
from distributed.utils import thread_state

from skfe._dask.runs import POLL
from skfe.exceptions import ParameterError, SkfeError

LONGEST_QUEUE = 1800  # seconds that a fit waits for workers that are on their way, paused, or busy with other tasks


class WorkerLost(Exception):
    """A shard's job has gone, with its worker."""


@contextmanager
def connected() -> Iterator[Client]:
    """The client. A task that fits leaves its worker's thread pool meanwhile, so that the fit's own tasks can run."""
    if hasattr(thread_state, "execution_state"):
        with worker_client() as client:
            yield client
        return
    try:
        client = get_client()
    except ValueError:
        raise ParameterError(
            "A Dask frame is fitted on a cluster, and there is none. Start one with distributed.Client(), connect to "
            "one with Client(address), or collect the frame with .compute()."
        ) from None
    yield client


def worker_states(client: Client) -> dict[str, str]:
    return {address: about["status"] for address, about in client.scheduler_info(n_workers=-1)["workers"].items()}


def running_workers(client: Client) -> list[str]:
    """Wait until there are some. An adaptive cluster starts one only for a task, so this submits one."""
    started = time.monotonic()
    wake = None
    while True:
        states = worker_states(client)
        if "running" in states.values():
            return sorted(address for address, state in states.items() if state == "running")
        wake = wake or client.submit(int, pure=False)
        cluster = client.cluster
        is_expected = states or getattr(cluster, "_adaptive", None) or getattr(cluster, "plan", None)
        patience = (
            LONGEST_QUEUE if is_expected else parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        )
        if time.monotonic() - started > patience:
            raise SkfeError(
                f"The Dask cluster has had no workers that run for {patience:,.0f} s. Scale it up, or see whether they "
                "are paused for lack of memory. If they are slow to start, call client.wait_for_workers(1) first."
            )
        time.sleep(POLL / 10)


def wait_for(client: Client, futures: Sequence[Future]) -> None:
    """For tasks that any worker may run."""
    while True:
        with suppress(TimeoutError):
            wait(futures, timeout=POLL)
            return
        running_workers(client)


def call(client: Client, workers: list[str], function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """`client.run`, without the workers that fail or do not answer soon."""

    async def ask() -> dict[str, Any]:
        return await client.run(function, *arguments, workers=workers, on_error="ignore")

    try:
        return client.sync(ask, callback_timeout=20 * POLL)
    except TimeoutError:
        return {}
