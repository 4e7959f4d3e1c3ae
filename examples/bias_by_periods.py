"""How the bias of a lagged outcome's coefficient, and the coverage of its interval, change with the panel's length.

    python examples/bias_by_periods.py --plot docs/bias.svg

The model is the scorecard's dynamic probit, with 500 units whose normal effects have a standard deviation of 1.3.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scorecard_panels import Design, simulate

from skfe import BinaryChoiceFE
from skfe.exceptions import SkfeWarning

CORRECTIONS = {"Maximum likelihood": None, "ABC1, the default": "abc1", 'bias_correction="afd"': "afd"}
STYLES = [("#777777", "s"), ("#D55E00", "^"), ("#0072B2", "o")]


def one_draw(n_periods: int, number: int) -> list[dict]:
    design = Design(n_units=500, n_periods=n_periods)
    panel = simulate(design, "probit", np.random.default_rng([n_periods, number]))
    rows = []
    for name, correction in CORRECTIONS.items():
        model = BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit", bias_correction=correction, ape=None)
        with warnings.catch_warnings(action="ignore", category=SkfeWarning):
            lag = model.fit(panel).tidy().loc["lag(y)"]
        bias, covers = 100 * (lag.estimate / design.rho - 1), lag.conf_low <= design.rho <= lag.conf_high
        rows.append({"estimator": name, "periods": n_periods, "bias": bias, "coverage": 100.0 * covers})
    return rows


def plot(table: pd.DataFrame, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    panels = [("bias", "Bias of the lag's coefficient, %", 0), ("coverage", "Coverage of its 95 % interval, %", 95)]
    for ax, (column, title, target) in zip(axes, panels):
        ax.axhline(target, color="black", linewidth=0.6, linestyle=":")
        for name, (colour, marker) in zip(CORRECTIONS, STYLES):
            ax.plot(table.loc[name, column], marker=marker, markersize=4, color=colour, label=name)
        ax.set(title=title, xlabel="Periods, T", xticks=table.index.unique("periods"))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False, loc="lower right")
    figure.savefig(path, metadata={"Date": None, "Creator": None} if path.endswith(".svg") else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--periods", type=int, nargs="+", default=[4, 6, 8, 10, 15, 20])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--plot", help="the file to draw in")
    args = parser.parse_args()

    draws = Parallel(args.jobs)(delayed(one_draw)(*task) for task in product(args.periods, range(args.draws)))
    table = pd.DataFrame([row for rows in draws for row in rows]).groupby(["estimator", "periods"]).mean()
    print(table.round(1).to_string())
    if args.plot:
        plot(table, args.plot)


if __name__ == "__main__":
    main()
