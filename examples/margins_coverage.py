"""Do the intervals of margins cover the population's? For levels, a contrast, and both within one period.

    python examples/margins_coverage.py [SETTING ...]    # 400 draws of each

Each draw is a random sample of units from a population of 100,000, which also gives the truth. The binary populations
are the scorecard's. x is set to 0 and to 1.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import ndtr
from scorecard_panels import DESIGNS, Design, simulate
from tqdm import tqdm

from skfe import BinaryChoiceFE, PoissonFE
from skfe.exceptions import SkfeWarning

POPULATION = 100_000
BETA = 0.3  # of x in the counts
PERIOD = 4


def binary(design: Design) -> pd.DataFrame:
    rows = simulate(replace(design, n_units=POPULATION), "probit", np.random.default_rng(0))
    without_x = rows.eta - design.beta * rows.x
    return rows.assign(mean_0=ndtr(without_x), mean_1=ndtr(without_x + design.beta))


def counts() -> pd.DataFrame:
    """Overdispersed, in five cohorts. x goes with the cohort, and the units differ beyond it."""
    rng = np.random.default_rng(0)
    time, unit = np.indices((8, POPULATION)).reshape(2, -1)
    cohort = unit % 5
    x = rng.normal(0.2 * cohort, 0.7)
    mean_0 = np.exp(0.2 * cohort + rng.normal(0, 0.4, POPULATION)[unit] + 0.2 * np.sin(time))
    y = rng.poisson(mean_0 * np.exp(BETA * x) * rng.gamma(4, 1 / 4, len(x)))
    columns = {"id": unit, "time": time, "cohort": cohort, "x": x, "y": y, "is_complete": True}
    return pd.DataFrame(columns).assign(mean_0=mean_0, mean_1=mean_0 * np.exp(BETA))


class Setting(NamedTuple):
    population: Callable[[], pd.DataFrame]
    n_units: int
    estimator: BinaryChoiceFE | PoissonFE


STATIC, DYNAMIC = "y ~ x | id + time", "y ~ lag(y) + x | id + time"
SETTINGS = {
    "static": Setting(lambda: binary(replace(DESIGNS["long"], rho=0)), 200, BinaryChoiceFE(STATIC, link="probit")),
    "dynamic": Setting(lambda: binary(DESIGNS["long"]), 200, BinaryChoiceFE(DYNAMIC, link="probit")),
    "afd": Setting(
        lambda: binary(DESIGNS["union"]), 545, BinaryChoiceFE(DYNAMIC, link="probit", bias_correction="afd")
    ),
    "poisson": Setting(counts, 400, PoissonFE(STATIC)),
    "cohorts": Setting(counts, 400, PoissonFE("y ~ x | cohort + time", cluster="id")),
}


def true_margins(population: pd.DataFrame) -> dict[str, float]:
    rows = population[population.is_complete]
    return by_name(*(part[["mean_0", "mean_1"]].mean().tolist() for part in (rows, rows[rows.time == PERIOD])))


def by_name(of_all: list, of_period: list) -> dict:
    """Each list has the margins at 0 and at 1, and perhaps their difference."""
    named = {}
    for where, (at_0, at_1, *difference) in {"": of_all, ", one period": of_period}.items():
        named[f"level at 0{where}"], named[f"level at 1{where}"] = at_0, at_1
        named[f"contrast{where}"] = difference[0] if difference else at_1 - at_0
    return named


def sample(population: pd.DataFrame, n_units: int, number: int) -> pd.DataFrame:
    """The population's rows are sorted by period, and then by unit."""
    units = np.random.default_rng([3, number]).choice(POPULATION, n_units, replace=False)
    return population.iloc[np.add.outer(np.arange(0, len(population), POPULATION), units).ravel()]


def one_draw(estimator: BinaryChoiceFE | PoissonFE, panel: pd.DataFrame, true: dict[str, float]) -> list[dict]:
    with warnings.catch_warnings(action="ignore", category=SkfeWarning):
        model = estimator.fit(panel)
    found = []
    for by in (None, panel.time == PERIOD):
        tables = [model.margins(panel, {"x": [0, 1]}, by, contrast=kind).to_frame() for kind in (None, "difference")]
        found.append([row for table in tables for row in (table if by is None else table.xs(True)).itertuples()])
    return [
        {
            "mean": name,
            "bias, %": 100 * (row.estimate / true[name] - 1),
            "covers": row.conf_low <= true[name] <= row.conf_high,
        }
        for name, row in by_name(*found).items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("settings", nargs="*", default=list(SETTINGS), help=", ".join(SETTINGS))
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    tables = {}
    for name in args.settings:
        setting = SETTINGS[name]
        population = setting.population()
        true = true_margins(population)
        panels = (sample(population, setting.n_units, number) for number in range(args.draws))
        found = Parallel(args.jobs, return_as="generator")(
            delayed(one_draw)(setting.estimator, panel, true) for panel in panels
        )
        rows = [row for of_draw in tqdm(found, name, args.draws, unit="panel") for row in of_draw]
        tables[name] = pd.DataFrame(rows).groupby("mean", sort=False).mean()
    print(pd.concat(tables).round(3).to_string())


if __name__ == "__main__":
    main()
