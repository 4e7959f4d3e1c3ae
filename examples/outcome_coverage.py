"""Do the corrected Poisson, tobit and fractional models cover a known truth?

    python examples/outcome_coverage.py [DESIGN ...]    # 400 draws of 100 units and 15 periods

The index is 0.5 x plus a unit's and a period's effect, and in a dynamic design a term in the lagged outcome. x is
persistent and goes with the unit's effect. As in the scorecard, the periods' effects are the same in every draw. The
true partial effect is the mean of the draws' own. In the gravity design the
units are the pairs of 30 countries, and the variance of a flow is its mean squared.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from sklearn.base import clone
from tqdm import tqdm

from skfe import FractionalResponseFE, PoissonFE, TobitFE
from skfe.exceptions import SkfeWarning

BETA = 0.5
RUN_IN = 10
STATIC, DYNAMIC = "y ~ x | id + time", "y ~ lag(y) + x | id + time"
TRIALS = 5
N_COUNTRIES = 30


def counts(index, rng):
    return rng.poisson(np.exp(index) * rng.gamma(4, 1 / 4, index.shape))


def censored(index, rng):
    return np.maximum(index + rng.normal(size=index.shape), 0)


def shares(index, rng):
    return rng.beta(5 * stats.norm.cdf(index) + 1e-9, 5 * stats.norm.sf(index) + 1e-9)


def successes(index, rng):
    return rng.binomial(TRIALS, stats.norm.cdf(index)) / TRIALS


@dataclass(frozen=True)
class Design:
    estimator: PoissonFE | TobitFE | FractionalResponseFE
    draw: Callable  # outcomes, from the index
    slope: Callable  # of the outcome's mean in the index
    rho: float = 0.0
    lag: Callable = np.asarray  # what the index takes of the lagged outcome


DESIGNS = {
    "poisson": Design(PoissonFE(STATIC), counts, np.exp),
    "poisson-dynamic": Design(PoissonFE("y ~ log1p(lag(y)) + x | id + time"), counts, np.exp, 0.3, np.log1p),
    "poisson-persistent": Design(PoissonFE("y ~ log1p(lag(y)) + x | id + time"), counts, np.exp, 0.7, np.log1p),
    "tobit": Design(TobitFE(STATIC), censored, stats.norm.cdf),
    "tobit-dynamic": Design(TobitFE(DYNAMIC), censored, stats.norm.cdf, 0.3),
    "shares": Design(FractionalResponseFE(STATIC, link="probit"), shares, stats.norm.pdf),
    "shares-dynamic": Design(FractionalResponseFE(DYNAMIC, link="probit"), shares, stats.norm.pdf, 0.5),
    "binomial": Design(FractionalResponseFE(STATIC, link="probit"), successes, stats.norm.pdf),
}
GRAVITY = PoissonFE("y ~ x | i^time + j^time + i^j", panel=("i^j", "time"), vcov="leverage")


def draw_panel(
    design: Design, n_units: int, n_periods: int, period_sd: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, list]:
    """The panel, and each term's true coefficient and partial effect in it."""
    effects = rng.normal(0, 0.5, n_units)
    x, y = np.zeros((2, n_units))
    periods, slopes = [], []
    for time in range(-RUN_IN, n_periods + 1):
        x = x / 2 + effects / 2 + rng.normal(0, np.sqrt(0.5), n_units)
        index = design.rho * design.lag(y) + BETA * x + effects + 0.3 * np.sin(1.7 * time) + rng.normal(0, period_sd)
        if time > 0:
            slopes.append(design.slope(index))
        y = design.draw(index, rng).astype(float)
        if time >= (0 if design.rho else 1):
            periods.append(pd.DataFrame({"id": range(n_units), "time": time, "x": x, "y": y}))
    coefs = [design.rho, BETA] if design.rho else [BETA]
    return pd.concat(periods), [(coef, coef * np.mean(slopes)) for coef in coefs]


def draw_network(n_periods: int, rng: np.random.Generator) -> tuple[pd.DataFrame, list]:
    i, j, time = np.indices((N_COUNTRIES, N_COUNTRIES, n_periods)).reshape(3, -1)
    sends, receives = rng.normal(0, 0.25, (2, N_COUNTRIES, n_periods))
    effects = sends[i, time] + receives[j, time] + rng.normal(0, 0.25, (N_COUNTRIES, N_COUNTRIES))[i, j]
    x = effects + rng.normal(size=len(i))
    mean = np.exp(BETA * x + effects)
    panel = pd.DataFrame({"i": i, "j": j, "time": time, "x": x, "y": mean * rng.exponential(size=len(i))})
    return panel[i != j], [(BETA, BETA * mean[i != j].mean())]


def one_draw(name: str, n_units: int, n_periods: int, period_sd: float, number: int) -> list[dict]:
    rng = np.random.default_rng([3, number])
    if name == "gravity":
        estimator, (panel, truth) = GRAVITY, draw_network(n_periods, rng)
    else:
        estimator, (panel, truth) = (
            DESIGNS[name].estimator,
            draw_panel(DESIGNS[name], n_units, n_periods, period_sd, rng),
        )
    with warnings.catch_warnings(action="ignore", category=SkfeWarning):
        model = clone(estimator).fit(panel)
    rows = []
    with warnings.catch_warnings(action="ignore", category=SkfeWarning):
        tables = {kind: model.tidy(kind) for kind in ("coef", "ape")}
    for k, term in enumerate(model.coef_.index):
        for kind, true in zip(["coef", "ape"], truth[k]):
            row = {"design": name, "term": term, "kind": kind, "truth": true, "doubted": term in model.doubtful_terms_}
            rows.append(row | dict(tables[kind].iloc[k]) | {"mle": model.mle_coef_[term] if kind == "coef" else None})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", default=[*DESIGNS, "gravity"], help=", ".join([*DESIGNS, "gravity"]))
    parser.add_argument("--units", type=int, default=100)
    parser.add_argument("--periods", type=int, default=15)
    parser.add_argument("--period-sd", type=float, default=0, help="of shocks that each draw adds to the periods")
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    tasks = [
        delayed(one_draw)(name, args.units, args.periods, args.period_sd, n)
        for name in args.designs
        for n in range(args.draws)
    ]
    results = tqdm(Parallel(args.jobs, return_as="generator")(tasks), total=len(tasks), unit="panel")
    draws = pd.DataFrame([row for rows in results for row in rows])
    cell = ["design", "term", "kind"]
    truth = draws.groupby(cell).truth.transform("mean")
    draws["MLE's bias, %"] = 100 * (draws.mle / truth - 1)
    draws["bias, %"] = 100 * (draws.estimate / truth - 1)
    draws["coverage"] = truth.between(draws.conf_low, draws.conf_high)
    table = draws.groupby(cell, sort=False)[["MLE's bias, %", "bias, %", "coverage", "doubted"]].mean()
    print(table.round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
