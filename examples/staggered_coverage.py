"""Staggered adoption with effects that grow: the bias of one coefficient, and the coverage of StaggeredDiD.

    python examples/staggered_coverage.py    # 400 draws of a logit and of a Poisson model

Of 1,000 units seen in 10 periods, 30 % each adopt in the periods 3, 5 and 7, and 10 % never. The effect on the index
starts at 0.1 and grows by 0.15 a period. With cohort effects the model has nothing else; in the second population each
unit also has an effect of its own.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from tqdm import tqdm

from skfe import BinaryChoiceFE, PoissonFE, StaggeredDiD
from skfe.exceptions import SkfeWarning

N_UNITS, N_PERIODS = 1000, 10
COHORTS = {3: 0.3, 5: 0.3, 7: 0.3, 99: 0.1}  # the first treated period, and its share of the units
MODELS = {"logit": (BinaryChoiceFE, special.expit), "poisson": (PoissonFE, np.exp)}
SPREAD = {"cohort": 0.0, "unit": 0.7}  # of the units' own effects


def simulate(model: str, effects: str, n_units: int, rng: np.random.Generator) -> pd.DataFrame:
    unit, time = np.indices((n_units, N_PERIODS)).reshape(2, -1)
    cohort = rng.choice(list(COHORTS), n_units, p=list(COHORTS.values()))[unit]
    event = time - cohort
    untreated = rng.normal(0, SPREAD[effects], n_units)[unit] - 1.5 / cohort + 0.2 * np.sin(time)
    mean_of = MODELS[model][1]
    mean = mean_of(untreated + np.where(event >= 0, 0.1 + 0.15 * event, 0))
    y = rng.binomial(1, mean) if model == "logit" else rng.poisson(mean * rng.gamma(4, 1 / 4, len(mean)))
    columns = {"id": unit, "time": time, "event": event, "D": 1 * (event >= 0), "y": y}
    return pd.DataFrame(columns).assign(effect=mean - mean_of(untreated))


def true_effects(model: str, effects: str) -> pd.Series:
    treated = simulate(model, effects, 300_000, np.random.default_rng(0)).query("D == 1")
    return pd.concat([pd.Series({"all": treated.effect.mean()}), treated.groupby("event").effect.mean()])


def one_draw(model: str, effects: str, number: int, true: pd.Series) -> list[dict]:
    panel = simulate(model, effects, N_UNITS, np.random.default_rng([1, number]))
    estimator = MODELS[model][0]
    with warnings.catch_warnings(action="ignore", category=SkfeWarning):
        single = estimator("y ~ D | id + time", cluster="id").fit(panel).partial_effects(panel, by="D").loc[1, "D"]
        did = StaggeredDiD(estimator("y ~ 1 | id + time"), treatment="D", effects=effects).fit(panel)
        found = {("one coefficient", "all"): single, ("cells", "all"): did.aggregate().to_frame().iloc[0]}
        found |= {("cells", event): row for event, row in did.aggregate("event").to_frame().iterrows()}
        doubted = bool(did.doubtful_terms_)
        rejects = did.set_params(control="never").fit(panel).pre_trend_test().p_value < 0.05
    rows = [
        {
            "estimator": name,
            "event": event,
            "bias, %": 100 * (row.estimate / true[event] - 1),
            "covers": row.conf_low <= true[event] <= row.conf_high,
        }
        for (name, event), row in found.items()
    ]
    rows[1] |= {"doubted": float(doubted), "pre-trend test rejects": float(rejects)}
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    tables = {}
    for model, effects in product(MODELS, SPREAD):
        true = true_effects(model, effects)
        tasks = (delayed(one_draw)(model, effects, number, true) for number in range(args.draws))
        found = tqdm(Parallel(args.jobs, return_as="generator")(tasks), f"{model}, {effects}", args.draws, unit="panel")
        rows = pd.DataFrame([row for of_draw in found for row in of_draw])
        tables[model, effects] = rows.groupby(["estimator", "event"], sort=False).mean()
    print(pd.concat(tables, names=["model", "effects"]).round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
