"""Reads `at`, which maps variables to values or to functions of the data."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import islice
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._design.data.frames import Frame
from skfe._design.data.values import Values, as_values, read_vector
from skfe.exceptions import ParameterError

_MOST_SCENARIOS = 1000
_FEW_VALUES = 10  # so many may be meant as scenarios even if the data have as many rows
_PASS_A_FUNCTION = (
    "For one scenario with a value for each row, pass a function, as in at={'x': lambda data: data.x + 1}."
)


class Option(NamedTuple):
    """One of a variable's values: a single one, or one for each row. Those take memory, and so are read on request."""

    label: Any
    read: Callable[[], Values]


At = dict[str, list[Option]]  # by the variable's name


def read_at(at: Any, data: Any, frame: Frame | None) -> At:
    """Check the argument's form, and call its functions on the caller's `data`. A Dask frame has no `frame`."""
    if at is None:
        return {}
    if not isinstance(at, Mapping) or not all(isinstance(name, str) for name in at):
        raise ParameterError(f"at must map the names of variables to values, as in {{'x': [0, 1]}}, not {at!r}.")
    labelled = {name: _with_labels(name, given, frame) for name, given in at.items()}
    if prod(map(len, labelled.values())) > _MOST_SCENARIOS:
        raise ParameterError(f"The values of {listing(at)} make over {_MOST_SCENARIOS:,} scenarios. {_PASS_A_FUNCTION}")
    return {
        name: [Option(label, _reader(name, value, data, frame)) for label, value in pairs]
        for name, pairs in labelled.items()
    }


def _with_labels(name: str, given: Any, frame: Frame | None) -> list[tuple[Any, Any]]:
    if isinstance(given, Mapping):
        pairs = [(label, _as_python(value)) for label, value in given.items()]
    else:
        is_several = pd.api.types.is_list_like(given) and not hasattr(given, "as_py")
        values = [_as_python(value) for value in islice(given if is_several else [given], _MOST_SCENARIOS + 1)]
        has_one_for_each_row = frame is not None and _FEW_VALUES < len(values) == frame.n_rows
        if has_one_for_each_row or (isinstance(given, pd.Series) and given.duplicated().any()):
            raise ParameterError(
                f"at has a column for {name!r}, each of whose values would be a scenario. {_PASS_A_FUNCTION}"
            )
        pairs = [(_label(value, number, len(values)), value) for number, value in enumerate(values, 1)]
    if not pairs:
        raise ParameterError(f"at gives no value for {name!r}.")
    return pairs


def _as_python(value: Any) -> Any:
    """pyarrow wraps its single values."""
    return value.as_py() if hasattr(value, "as_py") else value


def _label(value: Any, number: int, count: int) -> Any:
    if not callable(value):
        return value
    name = getattr(value, "__name__", "")
    if name.isidentifier():
        return name
    return "function" if count == 1 else f"function {number}"


def _reader(name: str, value: Any, data: Any, frame: Frame | None) -> Callable[[], Values]:
    if not callable(value):
        return partial(as_values, [_single(name, value)])
    if frame is None:
        raise ParameterError(f"On a Dask frame, at takes values and no functions, as it has for {name!r}.")

    def read() -> Values:
        found = _as_python(value(data))
        if not np.ndim(found):
            return as_values([_single(name, found)])
        frame.warn_if_reordered(found, f"the function for {name!r}")
        return read_vector(found, f"What the function for {name!r} gives", frame.n_rows)

    return read


def _single(name: str, value: Any) -> Any:
    if pd.api.types.is_list_like(value):
        raise ParameterError(f"Each value of {name!r} in at must be a single one or a function, not {value!r}.")
    return value
