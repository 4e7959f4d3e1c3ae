"""Threads change nothing but the time."""

import _thread
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from skfe import BinaryChoiceFE
from skfe._numerics.solve import steps
from tests.support import DYNAMIC, GLM_LINKS, make_panel


@pytest.fixture(scope="module")
def large():
    df = make_panel(7000, 10)
    return df.assign(firm=(df.id // 9 + (df.t > 2004) * (df.id % 7)) % 700)


@pytest.mark.parametrize("effects", ["id + t", "id + firm", "id + t + firm"])
def test_results_do_not_depend_on_the_thread_count(large, effects):
    first, *others = (
        BinaryChoiceFE(f"y ~ lag(y) + x | {effects}", panel=("id", "t"), n_threads=n).fit(large) for n in (1, 2, 5)
    )
    assert first.converged_
    for other in others:
        for name in ("coef_", "vcov_", "ape_", "ape_vcov_"):
            np.testing.assert_array_equal(getattr(other, name), getattr(first, name))
    used = large[first.sample_mask_]
    np.testing.assert_array_equal(others[-1].predict_proba(used), first.predict_proba(used))
    residual = used.y - first.set_params(shrink_effects=False).fit(large).predict_proba(used)[:, 1]
    assert max(residual.groupby(used[name]).sum().abs().max() for name in first.fixed_effects_) < 1e-5


def test_fits_from_several_threads_at_once(large, monkeypatch):
    def fit(link):
        return BinaryChoiceFE(DYNAMIC, link=link).fit(large[:25_000]).tidy("ape")[["estimate", "std_error"]]

    def wait_for_the_others(matrix, root=steps.inverse_root):
        """Hold each fit at its first Newton step, so that the overlap is not left to chance."""
        if threading.get_ident() not in arrived:
            arrived.add(threading.get_ident())
            all_under_way.wait(timeout=120)
        return root(matrix)

    links = list(GLM_LINKS)[:3]
    alone = list(map(fit, links))
    arrived, all_under_way = set(), threading.Barrier(2 * len(links))
    monkeypatch.setattr(steps, "inverse_root", wait_for_the_others)
    with ThreadPoolExecutor(all_under_way.parties) as pool:
        together = list(pool.map(fit, 2 * links))
    assert len(arrived) == all_under_way.parties
    np.testing.assert_array_equal(together, 2 * alone)


OVERLAPPING_FITS = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from skfe._core.threads import threads

def limits():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

before = limits()
first, second = threads(1, n_rows=1), threads(1, n_rows=1)
with ThreadPoolExecutor(1) as other:
    first.__enter__()
    other.submit(second.__enter__).result()
    first.__exit__(None, None, None)
    assert other.submit(limits).result() == {1}
    other.submit(second.__exit__, None, None, None).result()
assert limits() == before
"""


@pytest.mark.slow
def test_blas_stays_limited_until_the_last_of_two_overlapping_fits_ends():
    """In a new process, since the tests' own limit would hide the fault."""
    subprocess.run([sys.executable, "-c", OVERLAPPING_FITS], env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}, check=True)


def test_ctrl_c_stops_a_fit_and_its_threads(large, monkeypatch):
    monkeypatch.setattr(steps, "inverse_root", lambda A, root=steps.inverse_root: _thread.interrupt_main() or root(A))
    model = BinaryChoiceFE(DYNAMIC, n_threads=2)
    with pytest.raises(KeyboardInterrupt):
        model.fit(large)
    assert not hasattr(model, "coef_")
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("skfe")]


def test_verbose_shows_progress(panel, capsys):
    BinaryChoiceFE(DYNAMIC).fit(panel)
    assert not capsys.readouterr().out
    BinaryChoiceFE(DYNAMIC, verbose=1).fit(panel)
    printed = capsys.readouterr().out
    assert "step 3: log-likelihood" in printed and "Correcting" in printed


@pytest.mark.slow
def test_kernels_work_with_nowhere_to_cache_them():
    """As in a read-only install with no home directory: Numba is left with no cache locator that applies."""
    code = (
        "import numpy as np; from skfe._families import LINKS;"
        "from skfe._numerics.solve.likelihood import evaluate_rows;"
        "one, score = np.ones(1), np.empty(1);"
        "evaluate_rows(LINKS['logit'], one, 0 * one, one, expected=True, score=score, curvature=np.empty(1));"
        "print(score[0])"
    )
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip() == "0.5"
