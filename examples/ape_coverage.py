"""Do the default intervals of formula-aware partial effects cover the population's?

A probit with 200 units and 25 periods, a quadratic, an interaction and a category with three levels.
"""

import argparse

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm
from tqdm import tqdm

from skfe import BinaryChoiceFE

FORMULA = "y ~ x + I(x**2) + z * d + g | id + time"
CATEGORY = {"a": 0.0, "b": 0.3, "c": -0.4}


def index(x, z, d, category, effects):
    return 0.7 * x - 0.2 * x**2 + 0.4 * z + 0.5 * d - 0.3 * z * d + category + effects


def draw_regressors(effects: np.ndarray, rng: np.random.Generator) -> dict:
    """x and d are correlated with the effects, which is what calls for fixed effects."""
    x, z, u = rng.normal(size=(3, len(effects)))
    return {"x": x + effects, "z": z, "d": 1.0 * (u + effects > 0), "effects": effects}


def true_effects(n: int = 4_000_000) -> pd.Series:
    rng = np.random.default_rng(0)
    rows = draw_regressors(rng.normal(0, 0.5, n) + rng.normal(0, 0.25, n), rng)
    rows["category"] = rng.choice(list(CATEGORY.values()), n)

    def change(name: str, low, high) -> float:
        return np.mean(norm.cdf(index(**rows | {name: high})) - norm.cdf(index(**rows | {name: low})))

    slopes = {name: change(name, rows[name] - 1e-4, rows[name] + 1e-4) / 2e-4 for name in "xz"}
    levels = {f"g[T.{level}]": change("category", 0.0, CATEGORY[level]) for level in "bc"}
    return pd.Series(slopes | {"d": change("d", 0, 1)} | levels)


def one_draw(draw: int, n_units: int = 200, n_periods: int = 25) -> pd.DataFrame:
    rng = np.random.default_rng([1, draw])
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    rows = draw_regressors(rng.normal(0, 0.5, n_units)[unit] + rng.normal(0, 0.25, n_periods)[time], rng)
    g = pd.Series(rng.choice(list(CATEGORY), len(unit)))
    y = index(**rows, category=g.map(CATEGORY)) > rng.normal(size=len(unit))
    panel = pd.DataFrame(rows | {"id": unit, "time": time, "g": g, "y": y})
    return BinaryChoiceFE(FORMULA, link="probit").fit(panel).tidy("ape")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    results = Parallel(args.jobs, return_as="generator")(delayed(one_draw)(draw) for draw in range(args.draws))
    draws = pd.concat(tqdm(results, total=args.draws, unit="panel")).join(true_effects().rename("truth"), on="term")
    terms = draws.eval("covers = conf_low <= truth <= conf_high").groupby("term", sort=False)
    table = {
        "truth": terms.truth.first(),
        "bias, %": 100 * (terms.estimate.mean() / terms.truth.first() - 1),
        "error / spread": terms.std_error.mean() / terms.estimate.std(),
        "coverage": terms.covers.mean(),
    }
    print(pd.DataFrame(table).round(3))


if __name__ == "__main__":
    main()
