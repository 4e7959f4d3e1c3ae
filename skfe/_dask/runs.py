"""A worker's side: runs a job on a shard, and pauses it wherever it needs a sum over all shards.

The job is one long task, so the scheduler knows that the worker is in use, and cancelling the task ends the job. It
leaves the worker's thread pool, since it mostly waits. In a round the client sends all workers one answer, and gets
back each job's next question. Those are calls and not tasks, because a fit has hundreds of rounds and a task takes ten
times as long to start.
"""

import asyncio
import inspect
import pickle
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pyarrow
from dask.dataframe.dispatch import concat
from distributed import Status, Worker, get_client, get_worker, secede

from skfe._core.messages import Held, holding
from skfe._core.shards import Shards
from skfe._core.threads import threads
from skfe.exceptions import SkfeError

POLL = 1.0  # seconds after which whoever waits looks whether the other side is still there
_PATIENCE = 6 * 3600  # seconds for which a job waits for an answer from a client that is connected, but silent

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
    has_rows: bool = False  # beside a result


class _Stopped(BaseException):
    """The attempt is over. No handler of errors in the job must catch this."""


class _Run(Shards):
    """The job sends message number `turn`, and waits for the answer to that. Either may be asked for twice."""

    are_several = True

    def __init__(self, number: int) -> None:
        self.number = number
        self.worker = get_worker()
        self.rows: Any = None
        self._task = self.worker.state.tasks[self.worker.get_current_task()]
        self._changed = threading.Condition()
        self._turn = -1
        self._message = b""
        self._answer: bytes | None = None
        self._is_ended = False
        self._said: Held = []

    def work(self, job: bytes, frame: pd.DataFrame, n_threads: int) -> None:
        """After its last message, the job waits for the attempt to end."""
        try:
            with holding(self._said), threads(n_threads, len(frame)):
                value, self.rows = pickle.loads(job)(frame, self)
            last = Message("result", cloudpickle.dumps(value), has_rows=self.rows is not None)
        except _Stopped:
            raise
        except BaseException as error:  # the client raises it. Whatever happens, it must get a message.
            last = Message("error", _pickled_error(error))
        self._ask(last)

    def combine(self, how: np.ufunc | None, value: Any) -> Any:
        return pickle.loads(self._ask(Message("question", pickle.dumps(value), how, _asker())))

    def _ask(self, message: Message) -> bytes:
        deadline = time.monotonic() + _PATIENCE
        with self._changed:
            self._message, self._answer = pickle.dumps(message._replace(said=tuple(self._said))), None
            self._turn += 1
            self._said.clear()
            self._changed.notify_all()
            while self._answer is None:
                is_closing = self.worker.status in (Status.closing, Status.closed, Status.failed)
                if self._is_ended or self._task.state == "cancelled" or is_closing or time.monotonic() > deadline:
                    raise _Stopped
                self._changed.wait(POLL)
            return self._answer

    def message(self, turn: int, answer_before: bytes | None) -> bytes | None:
        """Pass on the answer to the message before, and wait a while for this one."""
        with self._changed:
            if self._turn == turn - 1:
                self._answer = answer_before
                self._changed.notify_all()
            return self._message if self._changed.wait_for(lambda: self._turn == turn, POLL) else None

    def end(self) -> None:
        with self._changed:
            self._is_ended = True
            self._changed.notify_all()


_runs: dict[Name, _Run] = {}


def join_pieces(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """A task of its own, so that Dask can let go of the pieces while the job runs."""
    pyarrow.default_memory_pool().release_unused()  # what reading the files left there
    return concat([piece for piece in pieces if len(piece)] or pieces, ignore_index=True)


def run_job(name: Name, job: bytes, frame: pd.DataFrame, n_threads: int | None) -> None:
    secede()
    run = _runs[name] = _Run(number=name[1])
    try:
        with suppress(_Stopped):
            run.work(job, frame, n_threads or run.worker.state.nthreads)
    finally:
        del _runs[name]


async def advance(attempt: str, turn: int, answer: bytes | None, dask_worker: Worker) -> dict[int, bytes | None]:
    """By the shard's number, the message of this worker's job, or None if it is not ready. Empty if it has no job."""
    local = [run for name, run in list(_runs.items()) if name[0] == attempt and run.worker is dask_worker]
    return {run.number: await asyncio.to_thread(run.message, turn, answer) for run in local}


def fetch_rows(name: Name, address: str) -> Any:
    """What a finished job has by row. Dask cannot make that again if the worker that then holds it dies."""
    if get_worker().address == address:
        rows = _rows_of(name)
    else:
        rows = get_client().run(_rows_of, name, workers=[address], on_error="ignore").get(address)
    if rows is None:
        raise SkfeError("sample_mask_ was lost with a worker. The estimates stand; fit again to get it back.")
    return rows


def _rows_of(name: Name) -> Any:
    run = _runs.get(name)
    return None if run is None else run.rows


def end(attempt: str) -> None:
    """This is quicker than the scheduler's word that the tasks are cancelled."""
    for name, run in list(_runs.items()):
        if name[0] == attempt:
            run.end()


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
