"""Do the intervals of long-run effects cover the population's?

python examples/long_run_coverage.py [DESIGN ...]    # dynamic designs of the scorecard, probit, 400 draws
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import ndtr
from scorecard_panels import DESIGNS, draw, formula, simulate
from tqdm import tqdm

from skfe import BinaryChoiceFE, CorrelatedRandomEffects

ESTIMATORS = {"FE": BinaryChoiceFE, "CRE": CorrelatedRandomEffects}


def true_effects(name: str) -> dict[str, float]:
    design = DESIGNS[name]
    rows = simulate(replace(design, n_units=200_000), "probit", np.random.default_rng(0)).query("is_complete")
    after_zero = rows.eta - design.rho * rows.lag

    def probability(added_to_x: float) -> float:
        index = after_zero + design.beta * added_to_x
        enters, leaves = ndtr(index), ndtr(-index - design.rho)
        return (enters / (enters + leaves)).mean()

    return {"x": (probability(1e-4) - probability(-1e-4)) / 2e-4, "long-run probability": probability(0)}


def one_draw(name: str, number: int, true: dict[str, float]) -> list[dict]:
    panel = draw(name, "probit", np.random.default_rng([2, number]))
    rows = []
    for label, estimator in ESTIMATORS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = estimator(formula(name), link="probit").fit(panel).long_run_effects(panel)
        warned = any("long-run effects" in str(warning.message) for warning in caught)
        for term, found in table.iterrows():
            scores = {"bias, %": 100 * (found.estimate / true[term] - 1), "warned": warned}
            scores["coverage"] = found.conf_low <= true[term] <= found.conf_high
            rows.append({"design": name, "estimator": label, "term": term} | scores)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", default=["long", "union"])
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    truths = {name: true_effects(name) for name in args.designs}
    tasks = [delayed(one_draw)(name, number, truths[name]) for name in args.designs for number in range(args.draws)]
    results = tqdm(Parallel(args.jobs, return_as="generator")(tasks), total=len(tasks), unit="panel")
    table = pd.DataFrame([row for rows in results for row in rows])
    print(table.groupby(["design", "estimator", "term"], sort=False).mean().round(3).to_string())


if __name__ == "__main__":
    main()
