"""The thread pool. Work is cut into pieces that depend on the data alone, so results never depend on the pool."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

Piece = TypeVar("Piece")
Value = TypeVar("Value")

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("skfe_pool", default=None)


def available_cores() -> int:
    """The cores that this process may use. joblib's workers are told their share through OMP_NUM_THREADS."""
    cores, share = joblib.cpu_count(), os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(share)) if share.isdigit() and int(share) > 0 else cores


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs. The limit is process-wide, so the last fit out lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_serial_blas = _SerialBlas()


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Run `each` and `total` on this many threads, by default one for every available core."""
    count = count or available_cores()
    pool = ThreadPoolExecutor(count, thread_name_prefix="skfe") if count > 1 else None
    token = _pool.set(pool)
    try:
        with _serial_blas:
            yield
    finally:
        _pool.reset(token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def _map(function: Callable[[Piece], Value], pieces: Sequence[Piece]) -> Iterable[Value]:
    pool = _pool.get()
    return map(function, pieces) if pool is None or len(pieces) < 2 else pool.map(function, pieces)


def each(function: Callable[[Piece], Value], pieces: Sequence[Piece]) -> list[Value]:
    """Apply a function to every piece."""
    return list(_map(function, pieces))


def total(function: Callable[[Piece], tuple[Any, ...]], pieces: Sequence[Piece]) -> tuple[Any, ...]:
    """Add up, in the order of the pieces, the tuples that a function gives for them."""
    parts = iter(_map(function, pieces))
    sums = next(parts)
    for part in parts:
        sums = tuple(a + b for a, b in zip(sums, part))
    return sums
