"""The names that a formula may use, and the helpers through which its compiled code runs."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from skfe._design.data.precision import snap_to
from skfe._design.formula.expressions import MAX_COLUMNS, too_many_columns
from skfe._design.formula.formulaic_bridge import FUNCTIONS, learns


def natural_spline(x: Any, df: int = 1, knots: Any = None, *, _state: dict[str, Any]) -> dict[int, np.ndarray]:
    """R's ns(): cubic between knots at the quantiles, and linear beyond the least and the greatest value."""
    x = np.asarray(x, float)
    if not _state:
        if df < 1 or df != int(df):
            raise ValueError("df must be a whole number, at least 1")
        inner = np.quantile(x, np.arange(1, df) / df) if knots is None else np.sort(np.atleast_1d(knots))
        if not ((x.min() < inner) & (inner < x.max())).all() or x.min() == x.max():
            raise ValueError("the knots must lie strictly within the range of the values; lower df, or set knots=")
        _state["knots"] = np.concatenate([[x.min()] * 4, inner, [x.max()] * 4])
    ends = _state["knots"][[0, -1]]
    splines = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1:], k=3)  # the first is the intercept's
    within = np.clip(x, *ends)
    values = splines(within) + splines(within, nu=1) * (x - within)[:, None]
    straight_at_ends = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    return dict(enumerate(straight_at_ends.T @ values.T, start=1))


NAMESPACE: dict[str, Any] = {
    **FUNCTIONS,
    **{function.__name__: function for function in (abs, bool, float, int, list, max, min, range, round, str)},
    "exp10": lambda x: 10.0**x,  # formulaic's raises x to the tenth power
    "asinh": np.arcsinh,
    "log1p": np.log1p,
    "ns": natural_spline,
    "pd": pd,
    "sqrt": np.sqrt,
}
_SPLINES = [FUNCTIONS["bs"], FUNCTIONS["cc"], FUNCTIONS["cr"]]
_SCALINGS = [FUNCTIONS["center"], FUNCTIONS["scale"], FUNCTIONS["standardize"]]
_NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "boolean")
_LOGICAL_UFUNCS = ("logical_", "bitwise_", "invert")
_ARITHMETIC_METHODS = ("add", "sub", "radd", "rsub")
_COMPARING_METHODS = ("lt", "le", "gt", "ge", "eq", "ne", "between", "isin")
_COMPARING_FUNCTIONS = (pd.cut, np.digitize, np.isin)
_RECODING_METHODS = ("map", "apply", "transform", "replace", "fillna", "where", "mask", "combine_first")

State = dict[str, Any]  # the text of a call → what it learnt at the fit
AddUp = Callable[[Any], Any]  # from sums over the rows at hand to those over all rows of the fit


@dataclass(frozen=True)
class Categories:
    """What C() and i() give: values, and how to code them."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    ref: Any = None  # the levels that i() leaves out
    ref2: Any = None  # those of its second variable


def helpers(state: State, learn: bool, add_up: AddUp | None) -> dict[str, Any]:
    """The helpers of compiled code, by name. `add_up` is given if the rows at hand are only some of the fit's."""

    def call(key: str, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if add_up is not None and key not in state and any(function is scaling for scaling in _SCALINGS):
            state[key] = _learn_from_sums(function, add_up, args, kwargs)
        if learns(function) or function is natural_spline:
            return _transform(function, state, key, *args, **kwargs)
        if key in state:
            return state[key]
        value = _apply(function, args, kwargs)
        if learn and isinstance(value, float | int | np.number):  # such as x.mean(), which new data must not change
            state[key] = value
        return value

    return {
        "__builtins__": {"__import__": __import__},  # NumPy's methods import lazily in their caller's frame
        "_call": call,
        "_categorical": Categories,
        "_indicators": _indicators,
        "_ifelse": _ifelse,
        "_where_known": _where_known,
        "_number": _number,
        "_comparable": _comparable,
        "_compare": _compare,
        "_and": np.logical_and,
        "_or": np.logical_or,
        "_not": np.logical_not,
    }


def _indicators(data: Any, ref: Any = None, ref2: Any = None) -> Categories:
    return Categories(data.data if isinstance(data, Categories) else data, ref=ref, ref2=ref2)


def _where_known(value: Any, *inputs: pd.Series) -> Any:
    """The value, made missing in the rows that lack an input. A comparison by itself would be false there."""
    for column in inputs:
        if column.hasnans:
            value = pd.Series(_number(value)).mask(column.isna())
    return value


def _ifelse(condition: Any, yes: Any, no: Any) -> Any:
    condition = np.asarray(condition, float)
    branches = [np.asarray(_comparable(branch)) for branch in (yes, no)]
    kind = float if all(branch.dtype.kind in "biuf" for branch in branches) else object
    chosen = np.where(condition != 0, *(branch.astype(kind) for branch in branches))
    chosen = np.where(np.isnan(condition), np.nan, chosen)
    return pd.Series(chosen).infer_objects() if chosen.ndim else chosen.item()


def _apply(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Call a function or a method, so that the result does not depend on how a column happens to be stored."""
    name = getattr(function, "__name__", "")
    column = getattr(function, "__self__", None)
    if isinstance(function, np.ufunc) and not name.startswith(_LOGICAL_UFUNCS):
        return function(*map(_number, args), **kwargs)
    if isinstance(column, pd.Series) and name in _ARITHMETIC_METHODS:
        return getattr(_number(column), name)(*map(_number, args), **kwargs)
    if isinstance(column, pd.Series) and isinstance(column.dtype, pd.CategoricalDtype) and name in _RECODING_METHODS:
        return _recode(column, name, args, kwargs)
    if isinstance(column, pd.Series) and name in _COMPARING_METHODS:
        return getattr(_snapped(column, *args, *kwargs.values()), name)(*args, **kwargs)
    if args and any(function is comparing for comparing in _COMPARING_FUNCTIONS):
        return function(_snapped(*args, *kwargs.values()), *args[1:], **kwargs)
    return function(*args, **kwargs)


def _compare(comparison: str, left: Any, right: Any) -> Any:
    if np.ndim(left):
        left = _snapped(left, right)
    else:
        right = _snapped(right, left)
    return getattr(operator, comparison)(left, right)


def _snapped(column: Any, /, *others: Any) -> Any:
    """A column of floats, made equal to what it is compared with where only single precision sets them apart."""
    if not (isinstance(column, pd.Series | np.ndarray) and column.dtype == float and column.ndim == 1):
        return column
    values = np.asarray(column)
    for other in others:
        is_short_array = isinstance(other, np.ndarray) and other.ndim == 1 and len(other) != len(values)
        for target in other if is_short_array or isinstance(other, list | tuple | set) else [other]:
            if np.asarray(target).dtype.kind == "f" and np.shape(target) in ((), values.shape):
                values = snap_to(values, target)
    return pd.Series(values, column.index, copy=False) if isinstance(column, pd.Series) else values


def _recode(column: pd.Series, method: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Recode categories. pandas keeps numbers as categories, and refuses to fill in a label that is new."""
    try:
        recoded = getattr(column, method)(*args, **kwargs)
    except TypeError:
        recoded = getattr(column.astype(object), method)(*args, **kwargs)
    if isinstance(recoded.dtype, pd.CategoricalDtype) and recoded.cat.categories.inferred_type in _NUMBER_TYPES:
        were_numbers = column.cat.categories.inferred_type in _NUMBER_TYPES
        return recoded if were_numbers and method not in ("map", "apply", "transform") else recoded.astype(float)
    return recoded.infer_objects()


def _number(value: Any) -> Any:
    """In arithmetic a boolean is 0 or 1, so that True + True is 2."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "b":
        return value.astype(float)
    return value


def _comparable(value: Any) -> Any:
    """pandas refuses most comparisons of unordered categories; their labels can be compared."""
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
        return value.astype(object)
    return value


def _transform(function: Any, state: State, key: str, data: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Run a transform that learns from the data. It learns from the finite values only."""
    if function in _SPLINES:
        kwargs.setdefault("extrapolation", "extend")  # new data may well lie outside the knots
    if function in _SPLINES or function in (FUNCTIONS["poly"], natural_spline):
        sizes = [*args[:1], kwargs.get("df"), kwargs.get("degree")]
        if any(isinstance(size, int) and size > MAX_COLUMNS for size in sizes):
            raise too_many_columns(f"{key} is too large")
    if key not in state:
        state[key] = {}
        if isinstance(data, pd.Series | np.ndarray) and data.ndim == 1 and not np.isfinite(data).all():
            function(data[np.isfinite(data)], *args, _state=state[key], **kwargs)
    return function(data, *args, _state=state[key], **kwargs)


def _learn_from_sums(function: Any, add_up: AddUp, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """What center() or scale() would learn on all rows. They run on a few numbers with the same mean and spread."""
    data = np.asarray(args[0], float)
    finite = data[np.isfinite(data)]
    count, total = add_up((len(finite), finite.sum()))
    spread = np.sqrt(add_up(np.sum((finite - total / count) ** 2)) / count)

    def learnt_from(n_pairs: int) -> dict[str, Any]:
        state: dict[str, Any] = {}
        function(np.tile([total / count - spread, total / count + spread], n_pairs), *args[1:], _state=state, **kwargs)
        return state

    state, of_more = learnt_from(2), learnt_from(4)
    if state["scale"] is not None and not np.isclose(state["scale"], of_more["scale"], rtol=1e-9, atol=0):
        ddof = state["ddof"]  # the scale is a standard deviation, whose divisor depends on the number of rows
        state["scale"] *= np.sqrt((4 - ddof) / 4 * count / (count - ddof))
    return state
