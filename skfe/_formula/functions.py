"""The names that a formula may use, and the helpers through which its compiled code runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from skfe._formula.terms import MAX_COLUMNS, too_many_columns

# formulaic's lag shifts rows across units. C and Q are compiled away, and hashed needs formulaic's own encoder.
NAMESPACE: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("lag", "C", "Q", "hashed")},
    **{function.__name__: function for function in (abs, bool, float, int, list, max, min, range, round, str)},
    "exp10": lambda x: 10.0**x,  # formulaic's raises x to the tenth power
    "pd": pd,
    "sqrt": np.sqrt,
}
_SPLINES = [TRANSFORMS[name] for name in ("bs", "cc", "cr")]


@dataclass(frozen=True)
class Categories:
    """What C() gives: values, and how to code them."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def helpers(state: dict[str, Any], learn: bool) -> dict[str, Any]:
    """The helpers of compiled code. `state` holds, by the text of each call, what it learnt at the fit."""

    def call(key: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if getattr(function, "__is_stateful_transform__", False):
            return _transform(function, state, key, *args, **kwargs)
        if key in state:
            return state[key]
        value = function(*args, **kwargs)
        if learn and isinstance(value, float | int | np.number):  # such as x.mean(), which new data must not move
            state[key] = value
        return value

    return {
        "__builtins__": {"__import__": __import__},  # NumPy's methods import lazily in their caller's frame
        "_call": call,
        "_categorical": Categories,
        "_number": lambda x: x.astype(float) if getattr(x, "dtype", None) == np.bool_ else x,
        "_comparable": lambda x: x.astype(object) if _is_unordered(x) else x,
        "_and": np.logical_and,
        "_or": np.logical_or,
        "_not": np.logical_not,
    }


def _is_unordered(values: Any) -> bool:
    dtype = getattr(values, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered


def _transform(function: Any, state: dict[str, Any], key: str, data: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Run one of formulaic's stateful transforms. It learns from the finite values only."""
    if function in _SPLINES:
        kwargs.setdefault("extrapolation", "extend")  # new data may well lie outside the knots
    if function in _SPLINES or function is TRANSFORMS["poly"]:
        sizes = [*args[:1], kwargs.get("df"), kwargs.get("degree")]
        if any(isinstance(size, int) and size > MAX_COLUMNS for size in sizes):
            raise too_many_columns(f"{key} is too large")
    if key not in state:
        state[key] = {}
        if isinstance(data, pd.Series | np.ndarray) and data.ndim == 1 and not np.isfinite(data).all():
            function(data[np.isfinite(data)], *args, _state=state[key], **kwargs)
    return function(data, *args, _state=state[key], **kwargs)
