"""Panels and independent calculations that several tests use."""

import warnings
from contextlib import contextmanager
from itertools import cycle

import numpy as np
import pandas as pd
import statsmodels.api as sm

from skfe import (
    BinaryChoiceFE,
    ConditionalLogit,
    CorrelatedRandomEffects,
    LinearProbabilityFE,
    ParametricBootstrap,
    SplitPanelJackknife,
)

STATIC = "y ~ x + d | id + t"
DYNAMIC = "y ~ lag(y) + x + d | id + t"
QUICKSTART = "union ~ lag(union) + married + lwage | nr + year"

GLM_LINKS = {
    "logit": sm.families.links.Logit(),
    "probit": sm.families.links.Probit(),
    "cloglog": sm.families.links.CLogLog(),
    "cauchit": sm.families.links.Cauchy(),
}

ESTIMATORS = {
    "binary": BinaryChoiceFE,
    "linear": lambda formula, **params: LinearProbabilityFE(formula, **{"vcov": "robust"} | params),
    "jackknife": lambda formula, **params: SplitPanelJackknife(BinaryChoiceFE(formula, **params)),
    "bootstrap": lambda formula, **params: ParametricBootstrap(
        BinaryChoiceFE(formula, **params), n_draws=5, random_state=0
    ),
}
SHORT_PANEL = {"conditional": ConditionalLogit, "random": CorrelatedRandomEffects}
DYNAMIC_BINARY = ESTIMATORS | SHORT_PANEL  # those that take any two labels for the outcome, and its lag


def in_turn(names, variants):
    """Parameters for code that the estimators share: the first gets every variant, and the others take turns."""
    first, *others = names
    variants = [variant if isinstance(variant, tuple) else (variant,) for variant in variants]
    turns = zip(cycle(others), variants) if len(variants) > len(others) else zip(others, cycle(variants))
    return [(name, *variant) for name, variant in [*zip(cycle([first]), variants), *turns]]


def make_panel(n_units=60, n_periods=12, seed=0, rho=0.5):
    """A balanced dynamic logit panel: x and z continuous, d a dummy, g three categories, firm a third grouping."""
    rng = np.random.default_rng(seed)
    shape = n_units, n_periods
    effects = rng.normal(0, 0.6, (n_units, 1)) + rng.normal(0, 0.3, n_periods)
    x, z, d = rng.normal(size=shape) + 0.4 * effects, rng.gamma(4, 0.5, shape), rng.integers(0, 2, shape)
    g = rng.choice(["a", "b", "c"], shape)
    latent = 0.8 * x - 0.5 * d + 0.4 * (g == "c") + effects + rng.logistic(size=shape)
    y = np.zeros(shape, int)
    for t in range(n_periods):
        y[:, t] = latent[:, t] + (rho * y[:, t - 1] if t else 0) > 0
    unit, time = np.indices(shape)
    columns = {"id": unit + 1, "t": time + 2000, "y": y, "x": x, "z": z, "d": d, "g": g}
    columns |= {"firm": rng.integers(0, 5, shape), "w": rng.integers(1, 4, shape)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def lagged(df, column, k=1):
    """The column k periods earlier, by a merge."""
    earlier = df[["id", "t", column]].assign(t=df.t + k)
    return df[["id", "t"]].merge(earlier, how="left")[column].to_numpy()


def dummies(df, effects):
    """Linearly independent dummies for the effects."""
    D = np.hstack([np.empty((len(df), 0)), *(pd.get_dummies(df[name], dtype=float) for name in effects)])
    if not D.size:
        return D
    left, values, _ = np.linalg.svd(D, full_matrices=False)
    return left[:, values > 1e-9]


def dummy_glm(df, columns, effects, link="logit", weights=None, offset=None):
    X = np.hstack([df[columns].to_numpy(float), dummies(df, effects)])
    family = sm.families.Binomial(GLM_LINKS[link])
    with warnings.catch_warnings(action="ignore"):
        model = sm.GLM(df.y.to_numpy(), X, family, offset=offset, freq_weights=weights)
        return model.fit(tol=1e-11, tol_criterion="params", maxiter=500)


def fitted_index(model, df, columns):
    """x′β plus the effects, from the public attributes."""
    effects = sum(df[name].map(levels).to_numpy() for name, levels in model.fixed_effects_.items())
    return df[columns].to_numpy(float) @ model.coef_.to_numpy() + effects


def assert_same_fit(got, want, rtol=1e-6):
    assert got.n_obs_ == want.n_obs_ and np.array_equal(got.n_obs_used_, want.n_obs_used_)
    for name in ("coef_", "std_errors_", "ape_", "ape_std_errors_"):
        np.testing.assert_allclose(getattr(got, name), getattr(want, name), rtol=rtol, atol=rtol / 100, err_msg=name)


@contextmanager
def recorded():
    """All warnings, as a list."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
