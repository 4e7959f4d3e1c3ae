"""Seeded frames of every layout, with every kind of outcome.

All have the regressors x and d, a subgroup s, and weights w and towns that are constant within a unit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit


class Layout(NamedTuple):
    sizes: dict[str, int]  # the columns that tell the rows apart. Others than the effects' are left out of the frame.
    effects: str
    unit: tuple[str, ...]
    time: str | None = None


LAYOUTS = {
    "panel": Layout({"id": 30, "t": 10}, "id + t", ("id",), "t"),
    "adoption": Layout({"id": 90, "t": 5}, "id + t", ("id",), "t"),
    "cross-section": Layout({"region": 12, "row": 20}, "region", ("region",)),
    "matched sets": Layout({"stratum": 70, "row": 3}, "stratum", ("stratum",)),
    "network": Layout({"i": 16, "j": 16}, "i + j", ("i",)),
    "gravity": Layout({"i": 10, "j": 10, "t": 6}, "i^t + j^t + i^j", ("i", "j"), "t"),
}
LABELS = ["id", "region", "stratum", "i", "j", "town"]

OUTCOMES = {
    "binary": lambda index, rng: 1 * (index + rng.logistic(size=len(index)) > 0),
    "count": lambda index, rng: rng.poisson(np.exp(0.5 + index) * rng.gamma(4, 1 / 4, len(index))),
    "amount": lambda index, rng: (0.5 + index + rng.normal(size=len(index))).round(3).clip(0),
    "capped amount": lambda index, rng: (1 + index + rng.normal(size=len(index))).round(3).clip(0.1, 2.3),
    "share": lambda index, rng: rng.binomial(5, expit(index)) / 5,
    "continuous": lambda index, rng: (index + rng.logistic(size=len(index))).round(3),
}
# A level whose outcomes all lie at one of these has an infinite effect.
BOUNDS = {"binary": [0, 1], "count": [0], "amount": [0], "capped amount": [0.1, 2.3], "share": [0, 1], "continuous": []}


def make_frame(layout, outcome, seed, sizes=None, share=0.95):
    """Sorted rows, of which a random `share` is kept. Matched sets stay whole, with one case each."""
    rng = np.random.default_rng(seed)
    sizes = dict(zip(LAYOUTS[layout].sizes, sizes or LAYOUTS[layout].sizes.values()))
    df = pd.DataFrame(dict(zip(sizes, np.indices(list(sizes.values())).reshape(len(sizes), -1))))
    effects = sum(rng.normal(0, 0.7 / k, sizes[name])[df[name]] for k, name in enumerate(sizes, 1) if name != "row")
    unit = df.groupby(list(LAYOUTS[layout].unit)).ngroup()
    df["x"] = (rng.normal(size=len(df)) + 0.3 * effects).round(3)
    df["d"], df["s"] = rng.integers(2, size=(2, len(df)))
    if layout == "adoption":  # two cohorts, and the never treated
        df["d"] = 1 * ((unit % 3 > 0) & (df.t >= sizes["t"] - unit % 3))
    df["w"], df["town"] = 1.0 + unit % 3, unit // 2
    index = 0.6 * df.x - 0.4 * df.d + effects
    if layout == "matched sets":
        utility = index + rng.gumbel(size=len(df))
        return df.assign(y=1 * (utility == utility.groupby(unit).transform("max"))).drop(columns="row")
    df["y"] = OUTCOMES[outcome](index, rng)
    if "t" in df:
        df["t"] += 2000
    is_kept = rng.random(len(df)) < share
    if "i" in df:
        is_kept &= df.i != df.j
    return df[is_kept].drop(columns="row", errors="ignore").reset_index(drop=True)


def with_new_units(df, layout, outcomes, n_rows):
    """Add a unit for each of these outcomes, in a town of its own. It has that outcome in all of its `n_rows` rows."""
    unit = LAYOUTS[layout].unit
    if layout == "gravity":  # the pairs of a country with itself are new, and bring no new country
        labels = [{"i": k, "j": k} for k in range(len(outcomes))]
    else:
        labels = [{unit[0]: 1000 + k} for k in range(len(outcomes))]
    longest = max((rows for _, rows in df.groupby(list(unit))), key=len)
    units = [longest[:n_rows].assign(**new, town=1000 + k, y=outcomes[k]) for k, new in enumerate(labels)]
    return pd.concat([df, *units], ignore_index=True)


def codes(df, grouping):
    """The level of each row in a grouping such as 'i^t'."""
    return df.groupby(grouping.split("^")).ngroup()
