"""The simulation designs of Czarnowske and Stammann."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skfe._core.arguments import check, draw_seed, one_of, require, whole
from skfe.exceptions import ParameterError

__all__ = ["make_dynamic_panel"]

_RHO = 0.5
_BETA = 1.0
_PERSISTENCE = 0.5
_SHOCK_VARIANCE = 0.5
_EFFECT_SD = 0.25
_MOST_PERIODS, _MOST_ROWS = 10_000, 200_000_000
_SHORT, _LONG = 10, 30  # the periods of the two types of unit in the unbalanced designs


def make_dynamic_panel(
    n_units: int = 200, n_periods: int = 15, *, pattern: str = "balanced", random_state: Any = None
) -> pd.DataFrame:
    """Draw a panel from the dynamic probit of Czarnowske and Stammann (2019).

    It is meant for the formula ``"y ~ lag(y) + x | id + time"``.

    y = 1[0.5 lag(y) + x + α + γ ≥ ε] and x = 0.5 lag(x) + α + γ + ν, where α and γ have variance 1/16, ν has
    variance 1/2 and ε is standard normal. Each unit has one more row, before its first, that holds its initial values.

    Parameters
    ----------
    n_units : int, default 200
        The number of units or, in an unbalanced panel, their mean number in a period.
    n_periods : int, default 15
        The number of periods or, in an unbalanced panel, their mean number in a unit. That must lie between 10 and 30.
    pattern : {"balanced", "dropout", "rotating"}, default "balanced"
        In the unbalanced patterns some units stay for all 30 periods and the others for 10, which start in the first
        period ("dropout", the paper's pattern 1) or in a random one ("rotating", its pattern 2).
    random_state : int or NumPy generator, default None
        The seed.

    Returns
    -------
    DataFrame
        With the columns id, time, y and x. ``attrs["coef"]`` and ``attrs["ape"]`` map the terms to their true
        coefficients and to the population's average partial effects.

    Examples
    --------
    >>> from skfe.datasets import make_dynamic_panel
    >>> panel = make_dynamic_panel(n_units=100, n_periods=10, random_state=0)
    >>> panel.shape
    (1100, 4)
    >>> panel.attrs["coef"]
    {'lag(y)': 0.5, 'x': 1.0}
    """
    require("n_periods", n_periods, whole(1, _MOST_PERIODS))
    require("n_units", n_units, whole(1, _MOST_ROWS // int(n_periods)))
    require("pattern", pattern, one_of("balanced", "dropout", "rotating"))
    check(random_state=random_state)
    rng = np.random.default_rng(draw_seed(random_state))
    lengths = np.full(n_units, n_periods) if pattern == "balanced" else rng.permutation(_mix(n_units, n_periods))
    horizon = int(lengths.max())
    starts = rng.integers(0, horizon - lengths + 1) if pattern == "rotating" else np.zeros_like(lengths)

    time = starts[:, None] + np.arange(horizon + 1)
    effects = rng.normal(0, _EFFECT_SD, (len(lengths), 1)) + rng.normal(0, _EFFECT_SD, time.max() + 1)[time]
    x = rng.normal(size=time.shape)  # the initial values, and the shocks of later periods
    y = np.zeros(time.shape, np.int64)
    noise = rng.normal(size=time.shape)
    y[:, 0] = _BETA * x[:, 0] + effects[:, 0] >= noise[:, 0]
    for t in range(1, horizon + 1):
        x[:, t] = _PERSISTENCE * x[:, t - 1] + effects[:, t] + np.sqrt(_SHOCK_VARIANCE) * x[:, t]
        y[:, t] = _RHO * y[:, t - 1] + _BETA * x[:, t] + effects[:, t] >= noise[:, t]

    seen = np.arange(horizon + 1) <= lengths[:, None]
    panel = pd.DataFrame({"id": np.nonzero(seen)[0] + 1, "time": time[seen], "y": y[seen], "x": x[seen]})
    apes = seen[:, 1:].sum(axis=0) @ _population_effects(horizon) / lengths.sum()
    panel.attrs = {"coef": {"lag(y)": _RHO, "x": _BETA}, "ape": {"lag(y)": float(apes[0]), "x": float(apes[1])}}
    return panel


def _mix(n_units: int, n_periods: int) -> np.ndarray:
    """The lengths of short and long units that give these means."""
    if not _SHORT <= n_periods <= _LONG:
        raise ParameterError(
            f"n_periods must lie between {_SHORT} and {_LONG} in an unbalanced panel, not {n_periods}."
        )
    total = round(n_units * _LONG / n_periods)
    n_long = round(total * (n_periods - _SHORT) / (_LONG - _SHORT))
    return np.repeat([_SHORT, _LONG], [total - n_long, n_long])


@cache
def _population_effects(horizon: int) -> np.ndarray:
    """The mean partial effects of lag(y) and x in each period after the initial one, shape (horizon, 2).

    The joint distribution of α, x and y is carried forward by quadrature, over the axes (y, α, γ, x).
    """
    nodes, masses = np.polynomial.hermite_e.hermegauss(11)
    masses /= masses.sum()
    x = np.linspace(-8, 8, 65)
    effects = _EFFECT_SD * np.add.outer(nodes, nodes)[:, :, None]
    index = np.stack([_BETA * x + effects, _RHO + _BETA * x + effects])
    change = ndtr(index[1]) - ndtr(index[0])
    slope = _BETA * _normal_density(index)
    shocks = (x - effects)[..., None] - _PERSISTENCE * x
    transition = _normal_density(shocks / np.sqrt(_SHOCK_VARIANCE)) * (x[1] - x[0]) / np.sqrt(_SHOCK_VARIANCE)

    joint = np.zeros_like(index)  # y is the lagged outcome, which the initial period goes without
    joint[0] = np.outer(masses, masses)[:, :, None] * _normal_density(x) * (x[1] - x[0])
    means = []
    for _ in range(horizon):
        state = np.stack([(joint * ndtr(sign * index)).sum(axis=(0, 2)) for sign in (-1, 1)])
        joint = np.einsum("agxz,yaz->yagx", transition, state) * masses[:, None]
        means.append([(joint * change).sum(), (joint * slope).sum()])
    return np.array(means)


def _normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
