"""Do the uniform bands of distribution regression cover the truth?

python examples/distribution_coverage.py [DESIGN ...]    # by default "square" and "long", 200 draws of each
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import brentq
from scipy.special import expit
from tqdm import tqdm

from skfe import BinaryChoiceFE, DistributionRegression


class Design(NamedTuple):
    n_units: int
    n_periods: int
    n_thresholds: int
    settings: dict  # of BinaryChoiceFE


DESIGNS = {
    "square": Design(40, 40, 9, {}),
    "long": Design(200, 15, 19, {}),
    "long-clustered": Design(200, 15, 19, {"cluster": "id"}),
    "long-uncorrected": Design(200, 15, 19, {"bias_correction": None}),
    "short": Design(500, 8, 19, {}),
}
QUANTILES = [0.25, 0.5, 0.75]


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """The treatment d shifts and widens the outcome. Both regressors go with the effects."""
    shape = design.n_units, design.n_periods
    effects = rng.normal(0, 0.7, (design.n_units, 1)) + rng.normal(0, 0.3, design.n_periods)
    x = 0.5 * effects + rng.normal(size=shape)
    d = (0.5 * effects + rng.normal(size=shape) > 0).astype(float)
    rest = 0.5 * x + effects
    y = (0.5 * d + rest + rng.logistic(size=shape)) / (1 - 0.2 * d)
    unit, time = np.indices(shape)
    columns = {"id": unit, "t": time, "y": y, "x": x, "d": d, "rest": rest}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def true_coefficients(threshold: float) -> dict[str, float]:
    return {"d": -0.5 - 0.2 * threshold, "x": -0.5}


def true_distribution(panel: pd.DataFrame, d: int, threshold: float) -> float:
    """Of this panel's units and periods, if all had this treatment."""
    return expit(threshold + true_coefficients(threshold)["d"] * d - panel.rest.to_numpy()).mean()


def true_quantile_effect(panel: pd.DataFrame, level: float) -> float:
    """Exact, and so not rounded to a threshold as the estimate is."""
    untreated, treated = (brentq(lambda c, d=d: true_distribution(panel, d, c) - level, -50, 50) for d in (0, 1))
    return treated - untreated


def covers(table: pd.DataFrame, truth: list[float]) -> pd.Series:
    return (table.conf_low <= truth) & (table.conf_high >= truth)


def one_draw(name: str, number: int) -> dict:
    design = DESIGNS[name]
    panel = draw(design, np.random.default_rng([0, number]))
    binary = BinaryChoiceFE("y ~ d + x | id + t", ape=None, **design.settings)
    model = DistributionRegression(binary, thresholds=design.n_thresholds, random_state=number)
    scenarios = {"0": panel.assign(d=0), "1": panel.assign(d=1)}
    with warnings.catch_warnings(action="ignore"):
        coefficients = model.fit(panel).tidy()
        distributions = model.distributions(panel, scenarios).to_frame()
        effects = model.quantile_effects(panel, *scenarios.values(), QUANTILES).to_frame()
    covered = covers(coefficients, [true_coefficients(c)[term] for c, term in coefficients.index])
    in_band = covers(distributions, [true_distribution(panel, int(d), c) for d, c in distributions.index])
    return {
        "design": name,
        "distributions": in_band.all(),
        "quantile effects": covers(effects, [true_quantile_effect(panel, level) for level in QUANTILES]).all(),
        "doubted": bool(model.doubtful_terms_),
        "coefficients": covered.to_numpy(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", default=["square", "long"])
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    tasks = [delayed(one_draw)(name, number) for name in args.designs for number in range(args.draws)]
    draws = pd.DataFrame(tqdm(Parallel(args.jobs, return_as="generator")(tasks), total=len(tasks), unit="panel"))
    by_design = draws.groupby("design", sort=False)
    table = by_design[["distributions", "quantile effects", "doubted"]].mean()
    by_coefficient = {name: pd.DataFrame(list(own), dtype=float).mean() for name, own in by_design.coefficients}
    table["coefficients"] = [shares.mean() for shares in by_coefficient.values()]
    table["worst coefficient"] = [shares.min() for shares in by_coefficient.values()]
    print("Coverage of the 95 % uniform bands, and of the coefficients' 95 % intervals")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
