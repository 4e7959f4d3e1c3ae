"""Runs refits in parallel, on joblib's workers or on those of a Dask cluster."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from skfe._core.threads import threads

Task = TypeVar("Task")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Workers:
    """joblib's workers. If there are several, each keeps to one thread unless `n_threads` says otherwise."""

    n_jobs: int | None
    n_threads: int | None
    verbose: int

    def run(self, function: Callable[[Task], Value], tasks: Sequence[Task], *, n_rows: int, label: str) -> list[Value]:
        """Apply the function to each task, on a panel of that many rows. `label` names the progress bar."""
        are_several = effective_n_jobs(self.n_jobs) > 1
        n_threads = self.n_threads
        if n_threads is None and are_several:
            n_threads = 1
        client = _dask_client() if are_several else None
        if client is not None:
            values = _on_dask(client, [partial(_on_threads, function, task, n_threads, n_rows) for task in tasks])
        else:
            calls = (delayed(_on_threads)(function, task, n_threads, n_rows) for task in tasks)
            values = Parallel(self.n_jobs, return_as="generator" if self.verbose else "list")(calls)
        if not self.verbose:
            return list(values)
        from tqdm.auto import tqdm  # in a notebook, the import alone probes for widgets

        return list(tqdm(values, label, len(tasks), unit="fit"))


def _dask_client() -> Any:
    """The client, if joblib's back end is Dask's."""
    backend, _ = get_active_backend()
    return backend.client if type(backend).__name__ == "DaskDistributedBackend" else None


def _on_dask(client: Any, calls: list[Callable[[], Value]]) -> Iterator[Value]:
    """The calls share the design, so they travel together, once, and a task is just a number.

    They are a task's result, which the scheduler can make again. Scattered data would go with the worker that holds it.
    """
    import cloudpickle

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        sent = client.submit(pickle.loads, cloudpickle.dumps(calls), pure=False)
    futures = client.map(_call, range(len(calls)), calls=sent, pure=False)
    try:
        with get_active_backend()[0].retrieval_context():  # inside a task, this frees the worker's thread meanwhile
            for future in futures:
                yield future.result()
    finally:
        client.cancel(futures)


def _call(number: int, calls: list[Callable[[], Value]]) -> Value:
    return calls[number]()


def _on_threads(function: Callable[[Task], Value], task: Task, n_threads: int | None, n_rows: int) -> Value:
    with threads(n_threads, n_rows):
        return function(task)
