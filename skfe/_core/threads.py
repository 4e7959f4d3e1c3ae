"""The thread pool. Work is cut into pieces that depend on the data alone, so results never depend on the pool."""

import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

Piece = TypeVar("Piece")
Value = TypeVar("Value")

SERIAL_ROWS = 20_000  # below this, threads cost more than they save

_helpers: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("skfe_helpers", default=(None, 0))


def _was_set_for_dask_workers() -> bool:
    """A local Dask cluster leaves its workers' settings in the environment of the process that starts it."""
    has_settings = os.environ.get("OMP_NUM_THREADS") == "1" and "MALLOC_TRIM_THRESHOLD_" in os.environ
    return has_settings and "distributed" in sys.modules and multiprocessing.parent_process() is None


_SHARE_AT_IMPORT = "" if _was_set_for_dask_workers() else os.environ.get("OMP_NUM_THREADS", "")


def available_cores() -> int:
    """The cores that this process may use. joblib's workers are told their share through OMP_NUM_THREADS."""
    cores = joblib.cpu_count()
    share = _SHARE_AT_IMPORT if _was_set_for_dask_workers() else os.environ.get("OMP_NUM_THREADS", "")
    if share.isdigit() and int(share) > 0:
        return min(cores, int(share))
    return cores


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _limit_blas() -> ExitStack:
    """Hold BLAS to one thread until the result is closed, which the same thread must do."""
    restore = ExitStack()
    if any(library.num_threads != 1 for library in _blas().lib_controllers):
        restore.enter_context(_blas().limit(limits=1))
    return restore


def _submit(pool: ThreadPoolExecutor, work: Callable[[], Value]) -> Future[Value] | None:
    """None if the pool takes no work, as none does once the main thread has ended."""
    try:
        return pool.submit(work)
    except RuntimeError:
        return None


class _BlasLimit:
    """Holds BLAS to one thread for as long as any fit runs.

    In most libraries the limit is the whole process's. A keeper thread then sets it for the first fit, and puts it back
    after the last. Where each thread has a limit to itself, or the keeper may not set one, the fit's thread does.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._n_users:
                self._keeper = ThreadPoolExecutor(1, thread_name_prefix="skfe")
                limited = _submit(self._keeper, _limit_blas)
                self._restore = ExitStack() if limited is None else limited.result()
            self._n_users += 1
        try:
            with _limit_blas():
                yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    if _submit(self._keeper, self._restore.close) is None:
                        self._restore.close()
                    self._keeper.shutdown()


_serial_blas = _BlasLimit()


@contextmanager
def threads(count: int | None, n_rows: int) -> Iterator[None]:
    """Run `each` and `total` on this many threads, by default one for every available core."""
    n_helpers = 0
    if n_rows >= SERIAL_ROWS:
        n_helpers = (count or available_cores()) - 1
    helpers = ThreadPoolExecutor(n_helpers, thread_name_prefix="skfe") if n_helpers else nullcontext()
    with _serial_blas(), helpers as pool:
        token = _helpers.set((pool, n_helpers))
        try:
            yield
        finally:
            _helpers.reset(token)


def each(function: Callable[[Piece], Value], pieces: Sequence[Piece]) -> list[Value]:
    """Apply a function to every piece.

    The calling thread works along with the helpers. If it only waited, it would wake for every result, and those
    hand-overs of the GIL cost most of what a second thread gains.
    """
    pool, n_helpers = _helpers.get()
    if pool is None or len(pieces) < 2:
        return [function(piece) for piece in pieces]
    queue = deque(enumerate(pieces))
    results: dict[int, Value] = {}

    def work() -> None:
        try:
            while True:
                try:
                    number, piece = queue.popleft()
                except IndexError:
                    return
                results[number] = function(piece)
        finally:
            queue.clear()  # after an error or Ctrl-C, the others stop too

    float_errors = np.geterr()  # each thread has its own

    def help_out() -> None:
        with _serial_blas(), np.errstate(**float_errors):
            work()

    started = [_submit(pool, help_out) for _ in range(min(n_helpers, len(pieces) - 1))]
    work()
    for future in started:
        if future is None:
            pool.shutdown()  # a pool that could not add a thread may have passed the work to one that it has
        elif not future.cancel():
            future.result()
    return [results[number] for number in range(len(pieces))]


def total(function: Callable[[Piece], Any], pieces: Sequence[Piece]) -> Any:
    """Add up what a function gives for the pieces, in their order: a number, an array, or a tuple of these."""
    if len(pieces) == 1:
        return function(pieces[0])
    first, *others = each(function, pieces)
    if isinstance(first, tuple):
        return tuple(sum((other[k] for other in others), start=part) for k, part in enumerate(first))
    return sum(others, start=first)
