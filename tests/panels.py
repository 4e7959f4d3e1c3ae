"""Panels with counts, censored amounts and shares."""

import numpy as np
import pandas as pd
from scipy import special

from skfe import FractionalResponseFE, PoissonFE, TobitFE
from tests.support import make_panel

REGRESSORS = {"poisson": PoissonFE, "tobit": TobitFE, "fraction": FractionalResponseFE}


def make_outcomes(kind, n_units=40, n_periods=10, seed=0):
    """The columns of `make_panel`, with another y. The first two units are zero throughout."""
    df = make_panel(n_units, n_periods, seed)
    rng = np.random.default_rng([seed, 1])
    index = 0.5 * df.x - 0.4 * df.d + rng.normal(0, 0.5, n_units + 1)[df.id] + 0.2 * np.sin(df.t)
    y = {
        "poisson": rng.poisson(np.exp(index) * rng.gamma(3, 1 / 3, len(df))),
        "tobit": np.maximum(index + rng.normal(0.4, 1, len(df)), 0),
        "fraction": rng.binomial(df.w + 2, special.expit(index + rng.normal(0, 0.5, len(df)))) / (df.w + 2),
    }[kind]
    return df.assign(y=np.where(df.id > 2, y, 0))


def make_trade(n_countries=12, n_years=4, seed=0):
    """An unbalanced network with zeros."""
    rng = np.random.default_rng(seed)
    i, j, t = np.indices((n_countries, n_countries, n_years)).reshape(3, -1)
    x, z = rng.normal(size=(2, len(i)))
    sizes = rng.normal(size=(2, n_countries, n_years))
    mean = np.exp(0.4 * x + sizes[0, i, t] + sizes[1, j, t] + rng.normal(size=(n_countries, n_countries))[i, j])
    y = mean * rng.gamma(2, 0.5, len(i)) * (rng.random(len(i)) > 0.1)
    df = pd.DataFrame({"i": i, "j": j, "t": 2000 + t, "x": x, "z": z, "y": y})
    return df[(i != j) & (rng.random(len(i)) > 0.05)].reset_index(drop=True)
