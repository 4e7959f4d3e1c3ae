"""Rerun the simulation tables of Czarnowske and Stammann, and print our figures beside theirs.

    python examples/replicate_paper.py            # 1,000 draws of each of the nine designs
    python examples/replicate_paper.py --quick    # 20 draws

A star marks a figure more than 3.5 standard errors from the paper's. The error is that of the difference of two runs.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from skfe import BinaryChoiceFE, LinearProbabilityFE, SplitPanelJackknife
from skfe.datasets import make_dynamic_panel
from skfe.exceptions import InferenceWarning

FORMULA = "y ~ lag(y) + x | id + time"
PATTERNS, PERIODS = ("balanced", "dropout", "rotating"), (15, 20, 25)
LPM_BANDWIDTHS = {15: 4, 20: 7, 25: 13}
PAPER_DRAWS, LIMIT = 1000, 3.5
CELL = ["pattern", "T", "estimator", "kind", "term"]


def estimators(pattern: str, periods: int) -> dict:
    def probit(correction: str | None) -> BinaryChoiceFE:
        return BinaryChoiceFE(FORMULA, link="probit", bias_correction=correction, bandwidth=2)

    chosen = {
        "MLE": probit(None),
        "ABC1": probit("abc1"),
        "SPJ1": SplitPanelJackknife(probit(None), time_split="calendar"),
        "LPM": LinearProbabilityFE(FORMULA, bandwidth=LPM_BANDWIDTHS[periods]),
    }
    if pattern != "balanced":
        return chosen | {"SPJ1 spell": SplitPanelJackknife(probit(None), time_split="spell")}
    iterated = {name.upper(): probit(name) for name in ("abc2", "abc3", "abc4")}
    return chosen | iterated | {"SPJ2": SplitPanelJackknife(probit(None), method="spj2")}


def one_draw(pattern: str, periods: int, draw: int) -> list[tuple]:
    """For each cell: the error in per cent of the truth, whether the interval covers it, and whether the fit failed."""
    seed = np.random.default_rng([PATTERNS.index(pattern), periods, draw])
    panel, rows = make_dynamic_panel(200, periods, pattern=pattern, random_state=seed), []
    truths, panel.attrs = panel.attrs, {}  # pandas would copy them at every step
    for name, estimator in estimators(pattern, periods).items():
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):  # the calendar split is on trial
            model = estimator.fit(panel)
            tables = {kind: model.tidy(kind) for kind in (("ape",) if name == "LPM" else ("coef", "ape"))}
        for kind, table in tables.items():
            for row in table.itertuples():
                truth = truths[kind][row.Index]
                outcome = 100 * (row.estimate / truth - 1), row.conf_low <= truth <= row.conf_high, not model.converged_
                rows.append((pattern, periods, name, kind, row.Index, *outcome))
    return rows


def beside_the_paper(draws: pd.DataFrame) -> pd.DataFrame:
    cells = draws.groupby(CELL)
    table = cells.agg(bias=("error", "mean"), coverage=("covers", "mean"), failed=("failed", "sum"))
    paper = pd.read_csv(Path(__file__).with_name("paper_tables.csv"), comment="#", index_col=CELL)
    table, n = table.join(paper.add_suffix("_paper")), cells.size()
    pooled = (n * table.coverage + PAPER_DRAWS * table.coverage_paper) / (n + PAPER_DRAWS)
    for name, spread in (("bias", cells.error.std()), ("coverage", np.sqrt(pooled * (1 - pooled)))):
        table[f"{name}_z"] = (table[name] - table[f"{name}_paper"]) / (spread * np.sqrt(1 / n + 1 / PAPER_DRAWS))
    return table


def markdown(table: pd.DataFrame, kind: str) -> str:
    def cell(row: pd.Series, name: str, digits: int) -> str:
        paper = row[f"{name}_paper"]
        beside = "" if np.isnan(paper) else f" ({paper:.{digits}f})" + "*" * bool(abs(row[f"{name}_z"]) > LIMIT)
        return f"{row[name]:.{digits}f}{beside}"

    lines = [["Panel", "T", "Estimator", "Bias, lag(y)", "Coverage, lag(y)", "Bias, x", "Coverage, x"]]
    for key, rows in table.xs(kind, level="kind").groupby(level=CELL[:3]):
        figures = [cell(row, *how) for _, row in rows.iterrows() for how in (("bias", 1), ("coverage", 3))]
        lines.append([*map(str, key), *figures])
    widths = [max(map(len, column)) for column in zip(*lines)]
    lines.insert(1, ["-" * (width - 1) + ("-" if j < 3 else ":") for j, width in enumerate(widths)])
    return "\n".join("| " + " | ".join(map(str.rjust, line, widths)) + " |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=PAPER_DRAWS)
    parser.add_argument("--quick", action="store_const", dest="draws", const=20)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", type=Path, help="also write the unrounded table to this file")
    args = parser.parse_args()

    tasks = list(product(PATTERNS, PERIODS, range(args.draws)))
    results = Parallel(args.jobs, return_as="generator")(delayed(one_draw)(*task) for task in tasks)
    rows = [row for result in tqdm(results, total=len(tasks), unit="panel") for row in result]
    table = beside_the_paper(pd.DataFrame(rows, columns=[*CELL, "error", "covers", "failed"]))
    if args.csv:
        table.to_csv(args.csv)
    for kind, title in (("coef", "Coefficients"), ("ape", "Average partial effects")):
        print(f"\n{title}: bias in per cent and coverage of 95 % intervals, ours (the paper's)\n")
        print(markdown(table, kind))
    distances = table[["bias_z", "coverage_z"]].stack().dropna()
    far = distances[distances.abs() > LIMIT]
    print(f"\n{len(distances) - len(far)} of {len(distances)} cells lie within {LIMIT} standard errors of the paper's.")
    print(f"Fits that did not converge: {table.failed.groupby(level=CELL[:3]).max().sum()}.")
    if len(far):
        print(far.round(1).to_string())


if __name__ == "__main__":
    main()
