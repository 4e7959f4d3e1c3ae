"""Time a fit from Parquet on a Dask cluster of two workers, beside the local fit.

    pip install ".[dask]"
    python examples/benchmark_cluster.py [static:50 dynamic:5 ...]

Each file holds one of 20 periods, so every unit is in all files. The local fit takes at most ten million rows, which
are in memory before its clock starts. The cluster's time includes reading and shuffling the files. Each fit runs in a
process of its own, after a warm-up. The default run needs 16 GB.
"""

import argparse
import contextlib
import io
import logging
import multiprocessing
import os
import re
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client

from skfe import BinaryChoiceFE

N_PERIODS = 20
MOST_LOCAL_MILLIONS = 10
FORMULAS = {
    "static": "y ~ x0 + x1 + x2 + x3 + x4 | id + time",
    "dynamic": "y ~ lag(y) + x0 + x1 + x2 + x3 | id + time",
}


def write_panel(folder: Path, n_units: int) -> None:
    folder.mkdir()
    rng = np.random.default_rng(0)
    effects = 0.5 * rng.standard_normal(n_units)
    y = np.zeros(n_units, np.int8)
    for period in range(N_PERIODS):
        latent = effects + 0.5 * y + 0.5 * rng.standard_normal() - 1.3 * rng.standard_normal(n_units)
        regressors = {f"x{j}": rng.standard_normal(n_units) + 0.3 * effects for j in range(5)}
        latent += sum(0.5 * (-1) ** j * x for j, x in enumerate(regressors.values()))
        y = (latent >= 0).astype(np.int8)
        rows = pd.DataFrame({"id": np.arange(n_units), "time": period, "y": y} | regressors)
        rows.to_parquet(folder / f"{period:02}.parquet", index=False)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def timed_fit(formula: str, data: pd.DataFrame | dd.DataFrame) -> tuple[BinaryChoiceFE, float, str]:
    """The default probit, its seconds, and its lines of progress."""
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()) as progress, warnings.catch_warnings(action="ignore"):
        model = BinaryChoiceFE(formula, link="probit", verbose=1).fit(data)
    return model, time.perf_counter() - start, progress.getvalue()


def locally(formula: str, folder: Path) -> tuple[pd.DataFrame, float]:
    timed_fit(formula, pd.read_parquet(folder.with_name("warm-up")))
    model, seconds, _ = timed_fit(formula, pd.read_parquet(folder))
    return model.tidy(), seconds


def on_cluster(formula: str, folder: Path) -> tuple[pd.DataFrame, dict[str, float]]:
    os.environ.update(MALLOC_TRIM_THRESHOLD_=str(2**26), MALLOC_MMAP_THRESHOLD_=str(2**25))  # see docs/dask.md
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with Client(n_workers=2, **options) as client:
        timed_fit(formula, dd.read_parquet(folder.with_name("warm-up")))
        model, seconds, progress = timed_fit(formula, dd.read_parquet(folder))
        workers = client.run(peak_gb)
    steps = re.findall(r"step [23]:.*\[([\d,.]+) kB sent", progress)  # the first line also counts what came before it
    return model.tidy(), {
        "seconds": seconds,
        "client, GB": peak_gb(),
        "a worker, GB": max(workers.values()),
        "a Newton step, kB": np.median([float(size.replace(",", "")) for size in steps]),
    }


def in_own_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(model: str, millions: float) -> dict[str, float]:
    local_millions = min(millions, MOST_LOCAL_MILLIONS)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_panel(folder / "warm-up", 500)
        for size in {millions, local_millions}:
            in_own_process(write_panel, folder / str(size), int(1e6 * size / N_PERIODS))
        want, local_seconds = in_own_process(locally, FORMULAS[model], folder / str(local_millions))
        got, figures = in_own_process(on_cluster, FORMULAS[model], folder / str(millions))
    figures["time per row, to local"] = figures["seconds"] / millions / (local_seconds / local_millions)
    if millions == local_millions:
        figures["largest gap, in errors"] = ((got.estimate - want.estimate) / want.std_error).abs().max()
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="*", default=["static:5", "static:50", "dynamic:20"], metavar="MODEL:MILLIONS")
    table = {}
    for run in parser.parse_args().runs:
        model, millions = run.split(":")
        table[run] = measure(model, float(millions))
    print(pd.DataFrame(table).to_string(float_format="{:.3g}".format, na_rep=""))


if __name__ == "__main__":
    main()
