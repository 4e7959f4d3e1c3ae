"""The panels of the scorecard: short ones, with many units that never change, and one long one to compare with.

In each, y = 1[c (ρ lag(y) + β x + α + 0.3 sin 1.7t) > ε], with c = 1 for the probit and 1.7 for the logit. The process
runs for 20 periods before it is observed, so the initial outcome depends on the unit's effect α.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

from skfe.datasets import make_dynamic_panel

RUN_IN = 20
INDEX_SCALE = {"probit": 1.0, "logit": 1.7}


@dataclass(frozen=True)
class Design:
    n_units: int = 1000
    n_periods: int = 8  # after the initial one
    rho: float = 0.7
    beta: float = 0.5
    mean: float = -0.3  # of the effects
    sd: float = 1.3
    shape: str = "normal"  # of their distribution
    dependence: str = "level"  # the feature of x that goes with the effect
    attrition: bool = False


DESIGNS = {
    "long": Design(n_units=200, n_periods=30, mean=0, sd=0.5),
    "psid": Design(n_periods=9, rho=0.5, mean=0.5, sd=1.5),
    "union": Design(n_units=545, n_periods=7, rho=0.9, beta=0.3, mean=-1.7, sd=1.4),
    "four-waves": Design(n_units=2000, n_periods=4),
    "skewed": Design(shape="skewed", mean=-0.6),
    "bimodal": Design(shape="bimodal", mean=-0.5, sd=1.5),
    "stayers": Design(shape="stayers", sd=0.6),
    "trend": Design(dependence="trend"),
    "variance": Design(dependence="variance"),
    "adoption": Design(dependence="adoption", mean=-0.6),
    "attrition": Design(n_units=2000, n_periods=10, attrition=True),
    "static": Design(rho=0),
    "static-strong": Design(n_periods=6, rho=0, beta=2.2),
    "static-pairs": Design(n_units=3000, n_periods=2, rho=0, beta=1),
    "three-waves": Design(n_units=3000, n_periods=3),
    "dynamic-pairs": Design(n_units=3000, n_periods=2),
    "fifteen": Design(n_periods=15, dependence="adoption", mean=-0.6),
    "few": Design(n_units=100, n_periods=6),
}
PAPER = {"paper-25": 25, "paper-30": 30}  # the paper's balanced probit designs, by their periods


def formula(name: str) -> str:
    is_static = name in DESIGNS and DESIGNS[name].rho == 0
    return "y ~ x | id + time" if is_static else "y ~ lag(y) + x | id + time"


def draw(name: str, link: str, rng: np.random.Generator) -> pd.DataFrame:
    if name in PAPER:
        panel = make_dynamic_panel(200, PAPER[name], random_state=rng)
        panel.attrs = {}  # pandas would copy them at every step
        return panel
    rows = simulate(DESIGNS[name], link, rng)
    return rows[["id", "time", "y", "x"]]


@cache
def truth(name: str, link: str) -> dict[str, dict[str, float]]:
    """The coefficients, and the average partial effects in a population of 200,000 units."""
    if name in PAPER:
        return make_dynamic_panel(200, PAPER[name]).attrs
    design = DESIGNS[name]
    rows = simulate(replace(design, n_units=200_000), link, np.random.default_rng(0)).query("is_complete")
    rho, beta = INDEX_SCALE[link] * design.rho, INDEX_SCALE[link] * design.beta

    def change(coef: float, observed: pd.Series) -> float:
        without = rows.eta - coef * observed
        return (cdf(link, without + coef) - cdf(link, without)).mean()

    slope = (cdf(link, rows.eta + 1e-5) - cdf(link, rows.eta - 1e-5)).mean() / 2e-5
    ape_of_x = change(beta, rows.x) if design.dependence == "adoption" else beta * slope
    return {"coef": {"lag(y)": rho, "x": beta}, "ape": {"lag(y)": change(rho, rows.lag), "x": ape_of_x}}


def cdf(link: str, index: np.ndarray) -> np.ndarray:
    return special.ndtr(index) if link == "probit" else special.expit(index)


def simulate(design: Design, link: str, rng: np.random.Generator) -> pd.DataFrame:
    """The observed rows, with their true index and lag. The arrays here have a row for each period."""
    time = np.arange(-RUN_IN, design.n_periods + 1)[:, None]
    effects = draw_effects(design, rng)
    standing = np.clip((effects - effects.mean()) / effects.std(), -2, 2)
    x = draw_regressor(design, time, standing, rng)

    eta = INDEX_SCALE[link] * (design.beta * x + effects + 0.3 * np.sin(1.7 * time))
    y, lag = np.zeros((2, *x.shape), int)
    for t in range(1, len(time)):
        lag[t] = y[t - 1]
        eta[t] += INDEX_SCALE[link] * design.rho * lag[t]
        y[t] = rng.random(design.n_units) < cdf(link, eta[t])

    is_seen = np.broadcast_to(time >= (0 if design.rho else 1), x.shape)
    if design.attrition:  # units with a high effect enter later and leave sooner, and 7 % of the waves are skipped
        entry = np.maximum(rng.normal(standing, 2), 0)
        last = entry + np.maximum(rng.normal(7 - standing, 2), 2)
        is_seen = is_seen & (entry.round() <= time) & (time <= last) & (rng.random(x.shape) >= 0.07)
    is_complete = is_seen.copy()
    if design.rho:
        is_complete[1:] &= is_seen[:-1]

    period, unit = np.nonzero(is_seen)
    columns = {"y": y, "x": x, "lag": lag, "eta": eta, "is_complete": is_complete}
    return pd.DataFrame({"id": unit, "time": time[period, 0]} | {name: v[is_seen] for name, v in columns.items()})


def draw_effects(design: Design, rng: np.random.Generator) -> np.ndarray:
    n = design.n_units
    if design.shape == "skewed":
        deviations = rng.exponential(size=n) - 1
    elif design.shape == "bimodal":
        deviations = rng.normal(rng.choice([-1, 1], n), 1 / 3)
    else:
        deviations = rng.normal(size=n)
    effects = design.mean + design.sd * deviations
    if design.shape == "stayers":
        kind = rng.choice(["never", "mover", "always"], n, p=[0.3, 0.6, 0.1])
        effects[kind == "never"] = -8
        effects[kind == "always"] = 8
    return effects


def draw_regressor(design: Design, time: np.ndarray, standing: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`standing` is each unit's effect in standard deviations, within ±2."""
    if design.dependence == "adoption":
        return (time >= rng.normal(design.n_periods / 2 - 1.5 * standing, 2)).astype(float)
    noise = rng.normal(0, np.sqrt(0.5), (len(time), design.n_units))
    for t in range(1, len(time)):
        noise[t] += noise[t - 1] / 2
    if design.dependence == "trend":
        return noise + 1.5 * standing * (time.clip(0) / design.n_periods - 0.5)
    if design.dependence == "variance":
        return noise * np.exp(standing / 2)
    return noise + standing / 2
