"""Compiles a kernel on its first call, once, for the array types in its annotations."""

import functools
import inspect
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, ParamSpec, TypeVar

import numba
import numpy as np
from numba import types
from numba.extending import register_jitable

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# Kernels write to the *Out types only. Codes are unsigned, which spares Numba a test for negative indices.
Vector = Annotated[np.ndarray, types.Array(types.float64, 1, "A", readonly=True)]
VectorOut = Annotated[np.ndarray, types.Array(types.float64, 1, "C")]
Run = Annotated[np.ndarray, types.Array(types.float64, 1, "C", readonly=True)]  # a contiguous vector
Table = Annotated[np.ndarray, types.Array(types.float64, 2, "A", readonly=True)]
Matrix = Annotated[np.ndarray, types.Array(types.float64, 2, "C", readonly=True)]
TableOut = Annotated[np.ndarray, types.Array(types.float64, 2, "A")]
MatrixOut = Annotated[np.ndarray, types.Array(types.float64, 2, "C")]
Cube = Annotated[np.ndarray, types.Array(types.float64, 3, "C", readonly=True)]
CubeOut = Annotated[np.ndarray, types.Array(types.float64, 3, "C")]
Codes = Annotated[np.ndarray, types.Array(types.uint32, 1, "C", readonly=True)]
CodesOut = Annotated[np.ndarray, types.Array(types.uint32, 1, "C")]
CodeMatrix = Annotated[np.ndarray, types.Array(types.uint32, 2, "C", readonly=True)]
Rows = Annotated[np.ndarray, types.Array(types.intp, 1, "C", readonly=True)]
RowsOut = Annotated[np.ndarray, types.Array(types.intp, 1, "C")]
Flags = Annotated[np.ndarray, types.Array(types.boolean, 1, "C", readonly=True)]
FlagsOut = Annotated[np.ndarray, types.Array(types.boolean, 1, "C")]
Bytes = Annotated[np.ndarray, types.Array(types.uint8, 1, "C", readonly=True)]
BytesOut = Annotated[np.ndarray, types.Array(types.uint8, 1, "C")]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_compiling = threading.Lock()


def scalar(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Mark a function of a few numbers that kernels may call. It is compiled into each of them."""
    return register_jitable(forceinline=True, error_model="numpy", fastmath={"contract"})(function)


def kernel(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Compile lazily, release the GIL, and cache on disk if any place is writable."""
    return _lazily(function, _OPTIONS)


def summing_kernel(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """A kernel whose sums the compiler may take in an order of its own, and so several terms at a time."""
    return _lazily(function, _OPTIONS | {"fastmath": {"reassoc", "contract"}})


def _lazily(function: Callable[Arguments, Value], options: dict[str, Any]) -> Callable[Arguments, Value]:
    compiled: Callable[Arguments, Value] | None = None

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        nonlocal compiled
        if compiled is None:
            with _compiling:
                compiled = compiled or _compile(function, options)
        return compiled(*args, **kwargs)

    return call


def _compile(function: Callable[Arguments, Value], options: dict[str, Any]) -> Callable[Arguments, Value]:
    hints = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = tuple(_SCALARS[hint] if hint in _SCALARS else hint.__metadata__[0] for hint in hints)
    _name_after_sources(function)
    for is_second_try in (False, True):
        with suppress(Exception):  # there may be nowhere to keep the cache, and a damaged file raises any kind
            if is_second_try:
                numba.njit(cache=True)(function).recompile()  # this empties the kernel's cache
            return numba.njit(signature, cache=True, **options)(function)
    return numba.njit(signature, **options)(function)


def _name_after_sources(function: Callable[..., Any]) -> None:
    """Numba names a cache file after the kernel, and checks only the kernel's own file for changes.

    So the name gets the function that the kernel is built around, if any, and a checksum of all that it may use.
    """
    for cell in function.__closure__ or ():
        function.__qualname__ += f"_{Path(inspect.getfile(cell.cell_contents)).stem}_{cell.cell_contents.__name__}"
    function.__qualname__ += f"_{_checksum():x}"


@functools.cache
def _checksum() -> int:
    """Of the release's number and the numerical code."""
    package = Path(__file__).parents[1]
    paths = [path for part in ("_core", "_families", "_numerics") for path in sorted((package / part).rglob("*.py"))]
    return zlib.crc32(b"".join(path.read_bytes() for path in [*package.glob("__init__.py"), *paths]))
