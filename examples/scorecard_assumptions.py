"""Score the estimators on panels with feedback or persistent shocks, and the checks that should find those.

    python examples/scorecard_assumptions.py [DESIGN ...]           # bias, coverage and doubts
    python examples/scorecard_assumptions.py exogenous --checks     # how often check_assumptions rejects

The estimators are those of scorecard.py. PRE is CorrelatedRandomEffects(predetermined=["x"]). "Advice" starts from FE
and fits what each warning names, until one names nothing new. A term passes if its 95 % intervals cover 88 % of the
time, for both its coefficient and its partial effect, or if 80 % of the fits doubt it.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from assumption_panels import DESIGNS, draw, formula, truth
from joblib import Parallel, delayed
from tqdm import tqdm

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects
from skfe.exceptions import SkfeWarning

ESTIMATORS = ["FE", "AFD", "CRE", "CL", "PRE"]
NAMED_BY = {"predetermined=['x']": "PRE", "bias_correction='afd'": "AFD"}  # words of a warning → the estimator


def estimators(name: str, link: str, chosen: list[str]) -> dict:
    design = DESIGNS[name]
    found = {
        "FE": BinaryChoiceFE(formula(design), link=link),
        "AFD": BinaryChoiceFE(formula(design), link=link, bias_correction="afd"),
        "CRE": CorrelatedRandomEffects(formula(design), link=link),
    }
    if link == "logit" and not design.second_lag:
        found["CL"] = ConditionalLogit(formula(design))
    found["PRE"] = CorrelatedRandomEffects(formula(design), link=link, predetermined=["x"])
    return {label: estimator for label, estimator in found.items() if label in chosen}


def draw_panel(name: str, link: str, number: int) -> pd.DataFrame:
    return draw(DESIGNS[name], link, np.random.default_rng([list(DESIGNS).index(name), number]))


def fit_all(name: str, link: str, panel: pd.DataFrame, chosen: list[str]) -> dict:
    models, advised = estimators(name, link, chosen), {}
    for label, model in models.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.fit(panel)
        text = " ".join(str(warning.message) for warning in caught)
        advised[label] = next((other for words, other in NAMED_BY.items() if words in text), label)
    if {"FE", "AFD", "PRE"} <= set(models):
        chain = ["FE"]
        while advised[chain[-1]] not in chain:
            chain.append(advised[chain[-1]])
        models["Advice"] = models[chain[-1]]
    return models


def score_estimates(name: str, link: str, number: int, chosen: list[str], true: dict) -> list[dict]:
    rows = []
    for label, model in fit_all(name, link, draw_panel(name, link, number), chosen).items():
        with warnings.catch_warnings(action="ignore", category=SkfeWarning):
            intervals = {kind: model.tidy(kind) for kind in ("coef", "ape")}
        for term in model.coef_.index:
            row = {"design": name, "estimator": label, "term": term}
            for kind, table in intervals.items():
                found, value = table.loc[term], true[kind][term]
                row[f"{kind} bias"] = 100 * (found.estimate / value - 1) if value else np.nan
                row[f"{kind} covers"] = found.conf_low <= value <= found.conf_high
            rows.append(row | {"doubted": term in model.doubtful_terms_})
    return rows


def score_checks(name: str, link: str, number: int, chosen: list[str]) -> list[dict]:
    panel, rows = draw_panel(name, link, number), []
    for label, estimator in estimators(name, link, chosen).items():
        with warnings.catch_warnings(action="ignore", category=SkfeWarning):
            p_values = estimator.fit(panel).check_assumptions(panel).to_frame().p_value
        rows.append({"design": name, "estimator": label, **(p_values < 0.05).astype(float)})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    parser.add_argument("--estimators", nargs="+", default=ESTIMATORS, choices=ESTIMATORS)
    parser.add_argument("--link", default="logit", choices=["logit", "probit"])
    parser.add_argument("--checks", action="store_true", help="count the checks that reject at 5 %%")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", help="also write the unrounded table to this file")
    args = parser.parse_args()
    if unknown := set(args.designs) - set(DESIGNS):
        parser.error(f"unknown designs: {', '.join(unknown)}")

    tasks = [
        delayed(score_checks)(name, args.link, number, args.estimators)
        if args.checks
        else delayed(score_estimates)(name, args.link, number, args.estimators, truth(name, args.link))
        for name, number in product(args.designs, range(args.draws))
    ]
    results = tqdm(Parallel(args.jobs, return_as="generator")(tasks), total=len(tasks), unit="panel")
    draws = pd.DataFrame([row for rows in results for row in rows])
    table = draws.groupby([name for name in ("design", "estimator", "term") if name in draws], sort=False).mean()
    if not args.checks:
        table["passes"] = (table[["coef covers", "ape covers"]].min(axis=1) >= 0.88) | (table.doubted >= 0.8)
    if args.csv:
        table.to_csv(args.csv)
    print("Bias is in per cent of the truth; the other columns are shares of the draws.\n")
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
