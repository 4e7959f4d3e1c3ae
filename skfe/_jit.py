"""Compiles a kernel on its first call, once, for the array types in its annotations."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Annotated, Any, ParamSpec, TypeVar

import numba
import numpy as np
from numba import types

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# Kernels write to the *Out types only. Codes are unsigned, which spares Numba a test for negative indices.
Vector = Annotated[np.ndarray, types.Array(types.float64, 1, "A", readonly=True)]
VectorOut = Annotated[np.ndarray, types.Array(types.float64, 1, "C")]
Run = Annotated[np.ndarray, types.Array(types.float64, 1, "C", readonly=True)]  # a contiguous vector
Table = Annotated[np.ndarray, types.Array(types.float64, 2, "A", readonly=True)]
TableOut = Annotated[np.ndarray, types.Array(types.float64, 2, "A")]
MatrixOut = Annotated[np.ndarray, types.Array(types.float64, 2, "C")]
Codes = Annotated[np.ndarray, types.Array(types.uint32, 1, "C", readonly=True)]
CodesOut = Annotated[np.ndarray, types.Array(types.uint32, 1, "C")]
CodeMatrix = Annotated[np.ndarray, types.Array(types.uint32, 2, "C", readonly=True)]
RowsOut = Annotated[np.ndarray, types.Array(types.intp, 1, "C")]
Flags = Annotated[np.ndarray, types.Array(types.boolean, 1, "C", readonly=True)]
FlagsOut = Annotated[np.ndarray, types.Array(types.boolean, 1, "C")]
BytesOut = Annotated[np.ndarray, types.Array(types.uint8, 1, "C")]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_compiling = threading.Lock()

scalar = numba.njit(forceinline=True, **_OPTIONS)  # for the functions that kernels call


def kernel(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Compile lazily, release the GIL, and cache on disk if any place is writable."""
    compiled: list[Callable[Arguments, Value]] = []

    def build() -> Callable[Arguments, Value]:
        hints = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
        signature = tuple(_SCALARS[hint] if hint in _SCALARS else hint.__metadata__[0] for hint in hints)
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        except (RuntimeError, OSError):  # nowhere to keep the cache
            return numba.njit(signature, **_OPTIONS)(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        if not compiled:
            with _compiling:
                compiled[:] = compiled or [build()]
        return compiled[0](*args, **kwargs)

    return call
