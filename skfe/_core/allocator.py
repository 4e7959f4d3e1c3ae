"""Lets the blocks of rows reuse each other's memory on a Dask worker.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set low. Linux's allocator then hands each block's temporaries back
to the system and asks for them again, which makes a fit about three times as slow.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM, _MMAP = -1, -3  # mallopt's numbers for the two thresholds
_MEGABYTE = 2**20


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise the thresholds to where the allocator would itself have moved them, and put them back afterwards."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or int(trim) >= _MEGABYTE or "MALLOC_MMAP_THRESHOLD_" in os.environ or not _is_glibc():
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_TRIM, 64 * _MEGABYTE)
    libc.mallopt(_MMAP, 32 * _MEGABYTE)
    try:
        yield
    finally:
        libc.mallopt(_TRIM, int(trim))
        libc.mallopt(_MMAP, _MEGABYTE // 8)
        libc.malloc_trim(0)


def _is_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"
