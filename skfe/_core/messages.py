"""How warnings and progress reach the user, and how values are quoted in them."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from skfe.exceptions import SkfeWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


Held = list[tuple[str, type[SkfeWarning] | None]]  # warnings, and with None lines of progress
_held: ContextVar[Held | None] = ContextVar("skfe_held", default=None)


@contextmanager
def holding(messages: Held) -> Iterator[None]:
    """Put messages in this list, as a worker must, whose user is elsewhere."""
    token = _held.set(messages)
    try:
        yield
    finally:
        _held.reset(token)


def say(message: str) -> None:
    held = _held.get()
    if held is None:
        print(message, flush=True)
    else:
        held.append((message, None))


def warn(message: str, category: type[SkfeWarning]) -> None:
    """Warn at the first line on the stack that is not skfe's own."""
    held = _held.get()
    if held is not None:
        held.append((message, category))
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values, and count the rest."""
    values = list(values)
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: int | np.integer, noun: str) -> str:
    """'1 row', '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_full(value: float) -> str:
    """A number in as many digits as tell it from its neighbours: 1.0000001 must not show as 1."""
    return repr(float(value)).removesuffix(".0")
