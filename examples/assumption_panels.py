"""Short panels that break an assumption: the regressor responds to past outcomes, or the shocks persist."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scorecard_panels import INDEX_SCALE, RUN_IN

ERRORS = {"probit": stats.norm, "logit": stats.logistic}


@dataclass(frozen=True)
class Design:
    n_units: int = 1000
    n_periods: int = 8  # after the initial one
    lag: float = 0.6
    second_lag: float = 0.0
    regressor: str = "continuous"  # or persistent, binary, absorbing or children
    response: float = 0.0  # of x to the last outcome
    late_response: float = 0.0  # of x to the outcome before that
    serial_correlation: float = 0.0
    has_skewed_effects: bool = False
    loses_units: bool = False

    @property
    def slope(self) -> float:
        return 0.7 if self.regressor in ("continuous", "persistent") else -0.7

    @property
    def is_dynamic(self) -> bool:
        """Whether a user would put the lag into the model."""
        return bool(self.lag or self.serial_correlation)


DESIGNS = {
    "exogenous": Design(),
    "feedback": Design(response=0.6),
    "feedback-negative": Design(response=-0.6),
    "feedback-static": Design(response=0.6, lag=0),
    "feedback-four-waves": Design(2000, 4, response=0.6),
    "feedback-persistent": Design(response=0.3, regressor="persistent"),
    "feedback-binary": Design(response=-0.8, regressor="binary"),
    "feedback-absorbing": Design(response=-0.6, regressor="absorbing"),
    "feedback-children": Design(response=-0.6, regressor="children"),
    "feedback-attrition": Design(1500, response=0.6, loses_units=True),
    "feedback-delayed": Design(response=0.3, late_response=0.4),
    "serial": Design(serial_correlation=0.4),
    "serial-only": Design(serial_correlation=0.5, lag=0),
    "two-lags": Design(second_lag=0.4, has_skewed_effects=True),
}


def formula(design: Design) -> str:
    lags = ["lag(y)"] * design.is_dynamic + ["lag(y, 2)"] * bool(design.second_lag)
    return f"y ~ {' + '.join([*lags, 'x'])} | id + t"


class Regressor:
    """Moves x from period to period. The pull is what the unit and its past outcomes bring to it."""

    def __init__(self, kind: str, home: np.ndarray) -> None:
        self.kind = kind
        self.home = home
        self.x = np.zeros(len(home))
        self.births = [self.x] * 3  # the latest first

    def step(self, t: int, response: np.ndarray, noise: np.ndarray) -> np.ndarray:
        pull = self.home + response
        match self.kind:
            case "continuous":
                self.x = 0.5 * self.x + pull + 0.7 * noise
            case "persistent":
                self.x = 0.85 * self.x + 0.3 * self.home + response + 0.5 * noise
            case "binary":
                self.x = np.where(1.5 * self.x + pull + noise > 1.2, 1.0, 0.0)
            case "absorbing" if t > -3:
                self.x = np.where(pull + noise > 1.5, 1.0, self.x)
            case "children":
                born = np.where(pull + noise - 0.5 * self.births[0] > 1.2, 1.0, 0.0)
                self.births = [born, *self.births[:2]]
                self.x = np.sum(self.births, axis=0)
        return self.x


def draw(design: Design, link: str, rng: np.random.Generator) -> pd.DataFrame:
    """The columns id, t, y and x, and each row's true partial effects under the names of their terms."""
    n, cdf, scale = design.n_units, ERRORS[link].cdf, INDEX_SCALE[link]
    effect = 0.9 * (rng.exponential(size=n) - 1 if design.has_skewed_effects else rng.normal(size=n))
    regressor = Regressor(design.regressor, home=0.3 * (effect + rng.normal(size=n)))
    last, second_last, shock = np.zeros(n), np.zeros(n), rng.normal(size=n)
    periods = []
    for t in range(-RUN_IN, design.n_periods + 1):
        response = design.response * (last - 0.5) + design.late_response * (second_last - 0.5)
        x = regressor.step(t, response, rng.normal(size=n))
        constant = 0.2 * np.sin(1.7 * t) - 0.3 * np.sign(design.slope) - design.second_lag / 2
        terms = {"lag(y)": last, "lag(y, 2)": second_last, "x": x}
        coef = true_coefficients(design, link)
        index = scale * (effect + constant) + sum(coef[term] * values for term, values in terms.items())
        partial_effects = {}
        for term, values in terms.items():
            at_zero = index - coef[term] * values
            partial_effects[f"effect of {term}"] = cdf(at_zero + coef[term]) - cdf(at_zero)
        if design.regressor not in ("binary", "absorbing"):
            partial_effects["effect of x"] = coef["x"] * ERRORS[link].pdf(index)

        persistence = design.serial_correlation
        shock = persistence * shock + np.sqrt(1 - persistence**2) * rng.normal(size=n)
        last, second_last = np.where(stats.norm.cdf(shock) < cdf(index), 1.0, 0.0), last
        if t >= (0 if design.is_dynamic else 1):
            periods.append(pd.DataFrame({"id": np.arange(n), "t": t, "y": last, "x": x, **partial_effects}))
    panel = pd.concat(periods, ignore_index=True)
    if design.loses_units:
        last_periods = rng.integers(2, design.n_periods + 4, n)
        panel = panel[panel.t <= last_periods[panel.id]]
    return panel


def true_coefficients(design: Design, link: str) -> dict[str, float]:
    coef = {"lag(y)": design.lag, "lag(y, 2)": design.second_lag, "x": design.slope}
    return {term: INDEX_SCALE[link] * value for term, value in coef.items()}


@cache
def truth(name: str, link: str) -> dict[str, dict[str, float]]:
    """The coefficients, and the mean partial effects of a large population in the rows that a fit uses."""
    design = DESIGNS[name]
    population = draw(replace(design, n_units=100_000), link, np.random.default_rng(0))
    used = population[population.t >= (2 if design.second_lag else 1)]
    coef = true_coefficients(design, link)
    return {"coef": coef, "ape": {term: used[f"effect of {term}"].mean() for term in coef}}
