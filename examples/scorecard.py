"""Score inference on panels like those that people have: bias, coverage, and how often a fit doubts its own terms.

    python examples/scorecard.py [DESIGN ...]    # 100 draws of each design

FE is the default BinaryChoiceFE, and AFD the same with bias_correction="afd". CRE is CorrelatedRandomEffects and CL is
ConditionalLogit. A term passes if its 95 % intervals cover 80 % of the time, for both its coefficient and its partial
effect, or if 90 % of the fits doubt it or warn that they did not converge.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scorecard_panels import DESIGNS, PAPER, draw, formula, truth
from tqdm import tqdm

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects
from skfe.exceptions import SkfeWarning

NAMES = [*DESIGNS, *PAPER]
LINKS = ["logit", "probit"]
ALSO_AS_LOGIT = ["union", "four-waves", "bimodal", "trend"]
ESTIMATORS = ["FE", "AFD", "CRE", "CL"]
CELL = ["design", "link", "estimator", "term"]


def estimators(name: str, link: str) -> dict:
    chosen = {"FE": BinaryChoiceFE(formula(name), link=link)}
    if name in DESIGNS:
        chosen["AFD"] = BinaryChoiceFE(formula(name), link=link, bias_correction="afd")
        chosen["CRE"] = CorrelatedRandomEffects(formula(name), link=link)
    if link == "logit":
        chosen["CL"] = ConditionalLogit(formula(name))
    return chosen


def one_draw(name: str, link: str, number: int, true: dict, chosen: list[str]) -> list[dict]:
    panel = draw(name, link, np.random.default_rng([NAMES.index(name), LINKS.index(link), number]))
    rows = []
    for label, estimator in estimators(name, link).items():
        if label not in chosen:
            continue
        with warnings.catch_warnings(action="ignore", category=SkfeWarning):
            model = estimator.fit(panel)
            intervals = {kind: model.tidy(kind) for kind in ("coef", "ape")}
        for term in model.coef_.index:
            row = dict(zip(CELL, [name, link, label, term]))
            for kind, table in intervals.items():
                found = table.loc[term]
                row[f"{kind} bias"] = 100 * (found.estimate / true[kind][term] - 1)
                row[f"{kind} bias, squared"] = row[f"{kind} bias"] ** 2
                row[f"{kind} covers"] = found.conf_low <= true[kind][term] <= found.conf_high
            row["doubted"] = term in model.doubtful_terms_
            row["any doubted"] = bool(model.doubtful_terms_)
            row["failed"] = not model.converged_
            rows.append(row)
    return rows


def plot(table: pd.DataFrame, path: str) -> None:
    """The coverage of the probit's partial effects. A hollow mark says that 90 % of the fits doubt the term or fail."""
    import matplotlib.pyplot as plt

    probit = table.xs("probit", level="link").reset_index()
    names = list(probit.design.unique())
    styles = {"FE": ("#D55E00", "^", -0.2), "AFD": ("#0072B2", "o", 0.0), "CRE": ("#009E73", "s", 0.2)}
    figure, axes = plt.subplots(1, 2, figsize=(8, 1.4 + 0.27 * len(names)), sharey=True, layout="constrained")
    for ax, (term, title) in zip(axes, {"lag(y)": "The lagged outcome", "x": "The regressor x"}.items()):
        ax.axvline(95, color="black", linewidth=0.6, linestyle=":")
        for estimator, (colour, marker, shift) in styles.items():
            rows = probit[(probit.term == term) & (probit.estimator == estimator)]
            fills = ["white" if warns else colour for warns in rows[["doubted", "failed"]].max(axis=1) >= 0.9]
            places = [names.index(name) + shift for name in rows.design]
            ax.scatter(100 * rows["ape covers"], places, s=24, marker=marker, c=fills, edgecolors=colour, zorder=2)
        ax.set(title=title, xlim=(-4, 104))
        ax.grid(axis="y", color="#eeeeee")
        ax.spines[["top", "right"]].set_visible(False)
    sizes = {name: (design.n_units, design.n_periods) for name, design in DESIGNS.items()}
    sizes |= {name: (200, n_periods) for name, n_periods in PAPER.items()}
    axes[0].set_yticks(range(len(names)), ["{} ({:,} × {})".format(name, *sizes[name]) for name in names])
    axes[0].invert_yaxis()
    figure.supxlabel("Coverage of the partial effect's 95 % interval, %", fontsize="medium")
    marks = [axes[0].scatter([], [], color=colour, marker=marker) for colour, marker, _ in styles.values()]
    marks.append(axes[0].scatter([], [], color="white", edgecolors="black"))
    figure.legend(marks, [*styles, "Hollow: the fit warns"], loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None} if path.endswith(".svg") else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", default=NAMES, help=", ".join(NAMES))
    parser.add_argument("--estimators", nargs="+", default=ESTIMATORS, choices=ESTIMATORS)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", type=Path, help="also write the unrounded table to this file")
    parser.add_argument("--plot", help="also draw the coverage in this file")
    args = parser.parse_args()
    if unknown := set(args.designs) - set(NAMES):
        parser.error(f"unknown designs: {', '.join(unknown)}")

    settings = [
        (name, link) for name, link in product(args.designs, LINKS) if name in ALSO_AS_LOGIT or link == "probit"
    ]
    tasks = [
        delayed(one_draw)(name, link, number, truth(name, link), args.estimators)
        for (name, link), number in product(settings, range(args.draws))
    ]
    results = tqdm(Parallel(args.jobs, return_as="generator")(tasks), total=len(tasks), unit="panel")
    table = pd.DataFrame([row for rows in results for row in rows]).groupby(CELL, sort=False).mean()
    for kind in ("coef", "ape"):
        variance = table.pop(f"{kind} bias, squared") - table[f"{kind} bias"] ** 2
        table[f"error of {kind} bias"] = np.sqrt(variance / args.draws)
    table["passes"] = (table[["coef covers", "ape covers"]].min(axis=1) >= 0.8) | (
        table[["doubted", "failed"]].max(axis=1) >= 0.9
    )
    if args.csv:
        table.to_csv(args.csv)
    if args.plot:
        plot(table, args.plot)
    print("Bias is in per cent of the truth; the other columns are shares of the draws.\n")
    print(table.round(2).to_string())
    print(f"\n{table.passes.sum()} of {len(table)} terms pass.")


if __name__ == "__main__":
    main()
