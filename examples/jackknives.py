"""Bias and coverage of the delete-one jackknife and of the three-way split, beside the MLE and ABC1.

Every design is a static probit with one regressor, whose coefficient is 1 and which is correlated with the effects.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

from skfe import BinaryChoiceFE, DeleteOneJackknife, SplitPanelJackknife
from skfe.exceptions import SkfeWarning

EFFECTS_VARIANCE = 0.25  # of their sum
PULL = 0.5  # of the effects on the regressor
INDEX_VARIANCE = 1 + (1 + PULL) ** 2 * EFFECTS_VARIANCE
TRUTH = {"coef": 1.0, "ape": norm.pdf(0, scale=np.sqrt(1 + INDEX_VARIANCE))}  # the latter is E φ(index)


class Design(NamedTuple):
    sizes: dict[str, int]  # i and j are nodes
    effects: str
    jackknife: type
    n_draws: int


THREE_WAY = "i^t + j^t + i^j"
DESIGNS = {
    "panel-50x6": Design({"id": 50, "t": 6}, "id + t", DeleteOneJackknife, 200),
    "panel-50x10": Design({"id": 50, "t": 10}, "id + t", DeleteOneJackknife, 200),
    "panel-50x30": Design({"id": 50, "t": 30}, "id + t", DeleteOneJackknife, 200),
    "network-25": Design({"i": 25, "j": 25}, "i + j", DeleteOneJackknife, 200),
    "three-way-24x16": Design({"i": 24, "j": 24, "t": 16}, THREE_WAY, SplitPanelJackknife, 50),
    "three-way-60x40": Design({"i": 60, "j": 60, "t": 40}, THREE_WAY, SplitPanelJackknife, 20),
}


def draw_data(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    df = pd.MultiIndex.from_product(map(range, design.sizes.values()), names=list(design.sizes)).to_frame(index=False)
    if "j" in df:
        df = df[df.i != df.j]
    names = design.effects.split(" + ")
    effects = np.zeros(len(df))
    for name in names:
        level = df.groupby(name.split("^")).ngroup().to_numpy()
        effects += rng.normal(0, np.sqrt(EFFECTS_VARIANCE / len(names)), level.max() + 1)[level]
    x = rng.normal(size=len(df)) + PULL * effects
    return df.assign(x=x, y=x + effects > rng.normal(size=len(df)))


def one_draw(design: Design, draw: int) -> list[dict]:
    df = draw_data(design, np.random.default_rng([1, draw]))
    formula = f"y ~ x | {design.effects}"
    models = {
        "MLE": BinaryChoiceFE(formula, link="probit", bias_correction=None, n_threads=1),
        "ABC1": BinaryChoiceFE(formula, link="probit", bias_correction="abc1", n_threads=1),
        "jackknife": design.jackknife(BinaryChoiceFE(formula, link="probit", n_threads=1)),
    }
    records = []
    for name, model in models.items():
        with warnings.catch_warnings(action="ignore", category=SkfeWarning):
            model.fit(df)
            tables = {kind: model.tidy(kind) for kind in TRUTH}
        for kind, truth in TRUTH.items():
            row = tables[kind].loc["x"]
            records.append(
                {
                    "estimator": name,
                    "kind": kind,
                    "bias": 100 * (row.estimate / truth - 1),
                    "covers": row.conf_low <= truth <= row.conf_high,
                    "doubted": "x" in model.doubtful_terms_,
                }
            )
    return records


def tabulate(draws: pd.DataFrame) -> pd.DataFrame:
    """A draw without an estimate counts as failed, and not for the bias or the coverage."""
    cells = ["kind", "estimator"]
    fitted = draws.dropna(subset="bias")
    table = fitted.groupby(cells, sort=False).agg(
        bias=("bias", "mean"), bias_error=("bias", "sem"), coverage=("covers", "mean"), doubted=("doubted", "mean")
    )
    table["coverage_undoubted"] = fitted[~fitted.doubted].groupby(cells).covers.mean()
    table["failed"] = draws.groupby(cells).size() - fitted.groupby(cells).size()
    return table.loc[list(TRUTH)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help=", ".join(DESIGNS))
    parser.add_argument("--draws", type=int, help="by default each design's own number")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    for name in args.designs:
        design = DESIGNS[name]
        n_draws = args.draws or design.n_draws
        results = Parallel(args.jobs)(delayed(one_draw)(design, draw) for draw in range(n_draws))
        print(f"\n{name}, {n_draws} draws; bias in % of the truth")
        print(tabulate(pd.DataFrame([record for result in results for record in result])).round(2).to_string())


if __name__ == "__main__":
    main()
