"""Time skfe beside fereg and pyfixest, from DataFrame to result, and check that the estimates agree.

    pip install ".[benchmark]"
    python examples/benchmark.py [DESIGN ...]

Each job runs in a process of its own, after a warm-up. The jobs take turns, so that a slow spell of the machine hits
them alike, and each one's best time counts.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from multiprocessing.connection import Connection

import numpy as np
import pandas as pd
from benchmark_panels import LAYOUTS, make

JOBS = ("fereg logit", "skfe logit", "skfe logit, shuffled text ids", "skfe default probit", "pyfixest logit")
EXTRAS = ("jackknife", "small", "startup")
FIRST_FIT = """
import time, skfe
panel, model = skfe.datasets.make_dynamic_panel(), skfe.BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit")
start = time.perf_counter(); model.fit(panel); print(time.perf_counter() - start)
"""


def fit(job: str, panel: pd.DataFrame, formula: str) -> np.ndarray:
    package = __import__(job.split()[0])
    if package.__name__ != "skfe":
        return package.feglm(formula, data=panel, family="logit").coef().to_numpy()
    options = {"link": "probit"} if "default" in job else {"bias_correction": None, "ape": None}
    return package.BinaryChoiceFE(formula, **options).fit(panel).coef_.to_numpy()


def serve(job: str, design: str, pipe: Connection) -> None:
    """Fit whenever asked, and answer with the seconds, the peak memory in GB and the coefficients."""
    warnings.simplefilter("ignore")
    panel, formula = make(design)
    if "shuffled" in job:
        panel = panel.sample(frac=1, random_state=0, ignore_index=True)
        panel = panel.assign(**{name: "id" + panel[name].astype(str) for name in panel.filter(regex="^f")})
    fit(job, *make("survey"))
    pipe.send(None)
    while pipe.recv():
        start = time.perf_counter()
        coef = fit(job, panel, formula)
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        pipe.send((seconds, peak, coef))


def race(design: str, jobs: list[str], repeats: int, timeout: float) -> pd.DataFrame:
    context, pipes, processes = multiprocessing.get_context("spawn"), {}, {}
    results: dict[str, list] = {job: [] for job in jobs}
    for job in jobs:
        pipes[job], other_end = context.Pipe()
        processes[job] = context.Process(target=serve, args=(job, design, other_end), daemon=True)
        processes[job].start()
        other_end.close()
    for turn in range(repeats + 1):  # the first answer says that the job is ready
        for job in list(pipes):
            try:
                if turn:
                    pipes[job].send(True)
                if not pipes[job].poll(timeout if turn else None):
                    raise TimeoutError(f"over {timeout:g} s")
                results[job].append(pipes[job].recv())
            except (EOFError, OSError) as error:
                print(f"{design}, {job}: stopped ({str(error) or 'it failed'})")
                processes[job].kill()
                del pipes[job]
    for process in processes.values():
        process.kill()

    runs = {job: answers[1:] for job, answers in results.items() if answers[1:]}
    table = pd.DataFrame({"seconds": {job: min(run[0] for run in own) for job, own in runs.items()}})
    table["to fereg"] = table.seconds / table.seconds.get("fereg logit", np.nan)
    table["peak GB"] = [own[0][1] for own in runs.values()]
    ours = runs["skfe logit"][0][2]
    gaps = {job: abs(own[0][2] - ours).max() for job, own in runs.items() if "logit" in job}
    table["agrees"] = pd.Series({job: "yes" if gap < 1e-5 else f"NO, by {gap:.1e}" for job, gap in gaps.items()})
    return table


def best_time(estimator, panel: pd.DataFrame, repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        estimator.fit(panel)
        times.append(time.perf_counter() - start)
    return min(times)


def extra(name: str, repeats: int) -> str:
    import skfe

    if name == "small":
        model = skfe.BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit")
        seconds = best_time(model, skfe.datasets.make_dynamic_panel(random_state=0), 20 * repeats)
        return f"default probit on 200 units and 15 periods: {1000 * seconds:.1f} ms"
    if name == "jackknife":
        panel, formula = make("wide")
        plain = skfe.BinaryChoiceFE(formula, link="probit", bias_correction=None)
        ratio = best_time(skfe.SplitPanelJackknife(plain), panel, repeats) / best_time(plain, panel, repeats)
        return f"SPJ1 on wide costs {ratio:.1f} uncorrected fits"
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", FIRST_FIT], os.environ | {"NUMBA_CACHE_DIR": cache}
        ever, later = (float(subprocess.check_output(command, env=environment)) for _ in range(2))
    return f"first fit ever: {ever:.1f} s; first fit of a later process: {later:.2f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", default=[*LAYOUTS, *EXTRAS], help=", ".join([*LAYOUTS, *EXTRAS]))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--timeout", type=float, default=60, help="seconds for one fit")
    parser.add_argument("--peers", nargs="*", default=["fereg", "pyfixest"], choices=["fereg", "pyfixest"])
    args = parser.parse_args()
    if unknown := set(args.designs) - {*LAYOUTS, *EXTRAS}:
        parser.error(f"unknown designs: {', '.join(unknown)}")

    for design in args.designs:
        if design in EXTRAS:
            print(f"\n{extra(design, args.repeats)}")
            continue
        jobs = [job for job in JOBS if job.split()[0] in ("skfe", *args.peers)]
        if design == "big":  # five copies of ten million rows would need more memory than most machines have
            jobs = [job for job in jobs if "shuffled" not in job and "pyfixest" not in job]
        print(f"\n{design}\n{race(design, jobs, args.repeats, args.timeout).round(3).to_string(na_rep='')}")


if __name__ == "__main__":
    main()
