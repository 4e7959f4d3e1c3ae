"""Numba's cache, for a copy of the package in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skfe

ONE_KERNEL = "import numpy, skfe._families.rows as r, skfe._families as f; r.terms_of(f.PILOT, *numpy.ones((2, 1)))"


@pytest.mark.slow
def test_a_damaged_or_outdated_cache_is_replaced(tmp_path):
    shutil.copytree(Path(skfe.__file__).parent, tmp_path / "skfe", ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}

    def loads_the_kernel():
        return b"data loaded" in subprocess.check_output(
            [sys.executable, "-c", ONE_KERNEL], cwd=tmp_path, env=environment
        )

    assert [loads_the_kernel(), loads_the_kernel()] == [False, True]
    for pattern in ("*.nbi", "*.nbc"):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(path.read_bytes()[:50])
        assert [loads_the_kernel(), loads_the_kernel()] == [False, True]
    for changed in ("__init__.py", "_families/elementary.py"):
        with (tmp_path / "skfe" / changed).open("a") as file:
            file.write("# as of a later release\n")
        assert not loads_the_kernel()
