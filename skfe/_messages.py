"""How warnings reach the user, and how values are quoted in them."""

import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from skfe.exceptions import SkfeWarning

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(message: str, category: type[SkfeWarning]) -> None:
    """Warn at the first line on the stack that is not skfe's own."""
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
