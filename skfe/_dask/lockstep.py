"""The client's side: keeps the shards' jobs in step, by answering each round of their questions."""

import pickle
from collections.abc import Callable
from functools import reduce
from itertools import count
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle
import numpy as np
from dask.delayed import Delayed
from distributed import Client, Future, wait

from skfe._core.messages import say, warn
from skfe._dask import runs
from skfe._dask.runs import Job, Message
from skfe.exceptions import DataError, SkfeWarning

WHAT_TO_CHECK = "Check that each column has one type in all partitions, and that all workers have the same skfe."


class Finished(NamedTuple):
    values: list[Any]  # each shard's
    rows: list[Future]


class WorkerLost(Exception):
    """A shard's job has gone, with its worker."""


def run_in_step(client: Client, workers: list[str], pieces: list[Delayed], job: Job, n_threads: int | None) -> Finished:
    """Deal the pieces out to the workers, and run the job on each one's share."""
    attempt = uuid4().hex
    try:
        return _converse(client, attempt, _begin(client, attempt, workers, pieces, job, n_threads))
    finally:
        client.run(runs.end, attempt, on_error="ignore")


def _begin(
    client: Client, attempt: str, workers: list[str], pieces: list[Delayed], job: Job, n_threads: int | None
) -> list[str]:
    """Returns where the jobs run. Dask then lets go of the pieces."""
    futures = client.compute(pieces)
    wait(futures)  # so that no worker is busy, and none has its job taken by another
    pickled = cloudpickle.dumps(job)
    begun = [
        _submit_to(client, worker, runs.begin, (attempt, number), pickled, futures[number :: len(workers)], n_threads)
        for number, worker in enumerate(workers)
    ]
    return client.gather(begun)


def _submit_to(client: Client, worker: str, function: Callable[..., Any], *arguments: Any) -> Future:
    """If the worker has just died, the task must still run."""
    return client.submit(function, *arguments, workers=[worker], allow_other_workers=True, pure=False)


def _converse(client: Client, attempt: str, workers: list[str]) -> Finished:
    listener = _Listener()
    answer = None
    for turn in count():
        messages = _round(client, attempt, workers, turn, answer)
        listener.hear(messages, answer)
        if messages[0].kind == "result":
            break
        answer = pickle.dumps(_combine(messages[0].how, [pickle.loads(message.content) for message in messages]))

    rows = [_submit_to(client, worker, runs.rows_of, (attempt, number)) for number, worker in enumerate(workers)]
    wait(rows)
    if any(future.status == "error" for future in rows):
        raise WorkerLost
    for text, category in listener.warnings.items():
        warn(text, category)
    return Finished([pickle.loads(message.content) for message in messages], rows)


def _round(client: Client, attempt: str, workers: list[str], turn: int, answer: bytes | None) -> list[Message]:
    """Each shard's next message. `workers` has each shard's address."""
    replies = client.run(runs.advance, attempt, answer, on_error="ignore")
    try:
        messages = [pickle.loads(replies[worker][number]) for number, worker in enumerate(workers)]
    except KeyError:
        raise WorkerLost from None
    if any(message.turn != turn for message in messages):
        raise WorkerLost
    return messages


class _Listener:
    """Prints the first shard's progress, collects the warnings of all, and raises what went wrong."""

    def __init__(self) -> None:
        self.warnings: dict[str, type[SkfeWarning]] = {}
        self._n_bytes = 0  # of the questions and answers since the last line of progress

    def hear(self, messages: list[Message], last_answer: bytes | None) -> None:
        self._n_bytes += len(messages) * len(last_answer or b"")
        for text, category in messages[0].said:
            if category is None:
                say(f"{text} [{self._n_bytes / 1000:,.1f} kB sent]")
                self._n_bytes = 0
        for message in messages:
            self._n_bytes += len(message.content)
            self.warnings.update({text: category for text, category in message.said if category is not None})
            if message.kind == "error":
                raise pickle.loads(message.content)
        _require_same_step(messages)


def _require_same_step(messages: list[Message]) -> None:
    if len({(message.kind, message.how, message.asker) for message in messages}) > 1:
        places = sorted({message.asker for message in messages})
        raise DataError(f"The shards of the Dask frame went different ways, to {places}. {WHAT_TO_CHECK}")


def _combine(how: np.ufunc | None, values: list[Any]) -> Any:
    if how is None:
        return values
    if isinstance(values[0], tuple):
        return tuple(reduce(how, parts) for parts in zip(*values))
    return reduce(how, values)
