"""A worker's side: runs a job on a shard, and pauses it wherever it needs a sum over all shards.

The job has a thread of its own, which keeps its place between two rounds. In a round the client sends all workers one
answer, and gets back each job's next question. Those are calls and not tasks, because a fit has hundreds of rounds and
a task takes ten times as long to start.
"""

import asyncio
import inspect
import pickle
import threading
import traceback
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any, Literal, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pyarrow
from dask.dataframe.dispatch import concat
from distributed import Worker, get_worker

from skfe._core.messages import Held, holding
from skfe._core.shards import Shards
from skfe._core.threads import threads
from skfe.exceptions import SkfeError

_PATIENCE = 6 * 3600  # seconds for which a job waits for an answer, in case its client has gone

Name = tuple[str, int]  # the attempt's id, and the shard's number


class JobResult(NamedTuple):
    """What a job gives: a value for the client, and anything by row, which stays on the Dask cluster."""

    value: Any
    rows: Any = None


Job = Callable[[pd.DataFrame, Shards], JobResult]


class Message(NamedTuple):
    kind: Literal["question", "result", "error"]
    content: bytes = b""
    how: np.ufunc | None = None  # combines the shards' values into the answer; None lists them
    asker: str = ""  # the function that asks, which must be the same in all shards
    said: tuple[tuple[str, Any], ...] = ()  # the warnings and the progress since the last message
    turn: int = 0  # how many messages the job has sent before


class _Stopped(Exception):
    """The client has given up this attempt."""


class _Run(Shards):
    are_several = True

    def __init__(self, name: Name) -> None:
        self.name = name
        self.number = name[1]
        self.turn = 0
        self.rows: Any = None
        self.answers: SimpleQueue[bytes | None] = SimpleQueue()
        self.messages: SimpleQueue[bytes] = SimpleQueue()
        self.worker = get_worker().address
        self._said: Held = []

    def work(self, job: Job, frame: pd.DataFrame, n_threads: int) -> None:
        try:
            with holding(self._said), threads(n_threads, len(frame)):
                value, self.rows = job(frame, self)
            self._send(Message("result", cloudpickle.dumps(value)))
        except _Stopped:
            if _runs.get(self.name) is self:
                del _runs[self.name]
        except BaseException as error:  # the client raises it. Whatever happens, it must get a message.
            self._send(Message("error", _pickled_error(error)))

    def combine(self, how: np.ufunc | None, value: Any) -> Any:
        self._send(Message("question", pickle.dumps(value), how, _asker()))
        try:
            answer = self.answers.get(timeout=_PATIENCE)
        except Empty:
            answer = None
        if answer is None:
            raise _Stopped
        return pickle.loads(answer)

    def _send(self, message: Message) -> None:
        self.messages.put(pickle.dumps(message._replace(said=tuple(self._said), turn=self.turn)))
        self.turn += 1
        self._said.clear()


_runs: dict[Name, _Run] = {}


def begin(name: Name, job: bytes, pieces: list[pd.DataFrame], n_threads: int | None) -> str:
    """Start the job, and give the address of its worker. Dask may run this twice; the later job then stands."""
    _stop(name)
    pyarrow.default_memory_pool().release_unused()  # what reading the files left there
    frame = concat([piece for piece in pieces if len(piece)] or pieces, ignore_index=True)
    run = _runs[name] = _Run(name)
    arguments = (pickle.loads(job), frame, n_threads or get_worker().state.nthreads)
    threading.Thread(target=run.work, args=arguments, name="skfe-shard", daemon=True).start()
    return run.worker


async def advance(attempt: str, answer: bytes | None, dask_worker: Worker) -> dict[int, bytes]:
    """The next message of each of this worker's jobs, by the shard's number. The first round has no answer."""
    local_runs = [run for name, run in list(_runs.items()) if name[0] == attempt and run.worker == dask_worker.address]
    if answer is not None:
        for run in local_runs:
            run.answers.put(answer)
    return {run.number: await asyncio.to_thread(run.messages.get) for run in local_runs}


def rows_of(name: Name) -> Any:
    """What a finished job has by row. Dask cannot make that again if the worker dies."""
    run = _runs.get(name)
    if run is None:
        raise SkfeError("sample_mask_ was lost with a worker. The estimates stand; fit again to get it back.")
    return run.rows


def end(attempt: str) -> None:
    for name in list(_runs):
        if name[0] == attempt:
            _stop(name)


def _stop(name: Name) -> None:
    run = _runs.pop(name, None)
    if run is not None:
        run.answers.put(None)


def _asker() -> str:
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals["__name__"] in (__name__, Shards.__module__):
        frame = frame.f_back
    return "" if frame is None else frame.f_code.co_qualname


def _pickled_error(error: BaseException) -> bytes:
    if isinstance(error, SkfeError):
        error.add_note("A worker found this. A count or a position of rows may refer to its shard alone.")
    else:
        error.add_note("On a worker:\n" + "".join(traceback.format_tb(error.__traceback__)[-3:]).rstrip())
    try:
        return cloudpickle.dumps(error)
    except Exception:  # an error may hold anything
        return pickle.dumps(RuntimeError(repr(error)))
