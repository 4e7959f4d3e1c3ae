"""The client's side: keeps the shards' jobs in step, by answering each round of their questions."""

import pickle
import time
from collections.abc import Callable
from functools import reduce
from itertools import count
from typing import Any, NamedTuple
from uuid import uuid4

import cloudpickle
import numpy as np
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker

from skfe._core.messages import listing, say, warn
from skfe._dask import runs
from skfe._dask.runs import Job, Message
from skfe._dask.waiting import LONGEST_QUEUE, WorkerLost, call, running_workers, wait_for, worker_states
from skfe.exceptions import DataError, SkfeError, SkfeWarning

_PRIORITY = 100
WHAT_TO_CHECK = "Check that each column has one type in all partitions, and that all workers have the same skfe."


class Finished(NamedTuple):
    values: list[Any]  # each shard's
    rows: list[Future]


def run_in_step(client: Client, pieces: list[Delayed], n_shards: int, job: Job, n_threads: int | None) -> Finished:
    """Deal the pieces out to so many workers at most, and run the job on each one's share."""
    shuffled = client.compute(pieces)
    wait_for(client, shuffled)
    client.gather([piece for piece in shuffled if piece.status == "error"][:1])
    attempt = _Lockstep(client, running_workers(client)[:n_shards])
    try:
        attempt.begin(shuffled, job, n_threads)
        del shuffled
        return attempt.converse()
    finally:
        attempt.end()


class _Lockstep:
    """One job on each of these workers."""

    def __init__(self, client: Client, workers: list[str]) -> None:
        self.client = client
        self.workers = workers
        self.id = uuid4().hex
        self.tasks: list[Future] = []

    def begin(self, pieces: list[Future], job: Job, n_threads: int | None) -> None:
        pickled = cloudpickle.dumps(job)
        for number, worker in enumerate(self.workers):
            frame = self._submit(worker, runs.join_pieces, pieces[number :: len(self.workers)])
            self.tasks.append(self._submit(worker, runs.run_job, (self.id, number), pickled, frame, n_threads))

    def _submit(self, worker: str, function: Callable[..., Any], *arguments: Any, may_move: bool = False) -> Future:
        """It goes before the worker's other tasks, since all shards wait for the last."""
        placement = {"workers": [worker], "allow_other_workers": may_move}
        return self.client.submit(function, *arguments, **placement, priority=_PRIORITY, pure=False)

    def converse(self) -> Finished:
        listener = _Listener()
        answer = None
        for turn in count():
            messages = self.round(turn, answer)
            listener.hear(messages, answer)
            if messages[0].kind == "result":
                break
            answer = pickle.dumps(_combine(messages[0].how, [pickle.loads(message.content) for message in messages]))

        rows = [
            self._submit(worker, runs.fetch_rows, (self.id, number), worker, may_move=True)
            for number, worker in enumerate(self.workers)
            if messages[number].has_rows
        ]
        wait_for(self.client, rows)
        if any(future.status == "error" for future in rows):
            raise WorkerLost
        for text, category in listener.warnings.items():
            warn(text, category)
        return Finished([pickle.loads(message.content) for message in messages], rows)

    def round(self, turn: int, answer: bytes | None) -> list[Message]:
        """Each shard's next message. A pinned task would wait for a worker that has died, so the client must notice."""
        started = time.monotonic()
        messages: dict[int, Message] = {}
        awaited = self.workers
        while True:
            replies = call(self.client, awaited, runs.advance, self.id, turn, answer)
            for reply in replies.values():
                messages |= {number: pickle.loads(message) for number, message in reply.items() if message is not None}
            awaited = [worker for number, worker in enumerate(self.workers) if number not in messages]
            if not awaited:
                return [messages[number] for number in range(len(self.workers))]
            self._require_alive()
            if not all(replies.get(worker) for worker in awaited):  # its job has yet to start, or it does not answer
                if time.monotonic() - started > LONGEST_QUEUE:
                    raise SkfeError(
                        f"The fit has waited {LONGEST_QUEUE:,} s for the worker {listing(awaited)}, which is busy with "
                        "other tasks, paused for lack of memory, or stuck."
                    )
                time.sleep(runs.POLL / 50)

    def _require_alive(self) -> None:
        states = worker_states(self.client)
        if any(states.get(worker) not in ("running", "paused") for worker in self.workers):
            raise WorkerLost
        for task in self.tasks:
            if task.status == "error" and not isinstance(task.exception(), KilledWorker):
                task.result()
            if task.status == "cancelled":
                raise SkfeError("The fit's tasks were cancelled on the Dask cluster.")
            if task.status != "pending":
                raise WorkerLost

    def end(self) -> None:
        if self.client.status == "running":
            self.client.cancel(self.tasks)
            call(
                self.client,
                [worker for worker in worker_states(self.client) if worker in self.workers],
                runs.end,
                self.id,
            )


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
