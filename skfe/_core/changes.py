"""How the columns change when one variable does, which is all that a partial effect needs to know of the formula."""

from dataclasses import dataclass, field, replace

import numpy as np

Counterfactual = dict[int, np.ndarray]  # column → values; an array of length one stands for a constant


@dataclass(frozen=True)
class Change:
    """One counterfactual for each of a variable's partial effects. The offsets are numbered after the regressors.

    For a derivative `base` is None, and the one counterfactual holds the columns' slopes. For discrete changes `base`
    holds the columns at the base level, and each counterfactual holds what another level adds to them.

    A margin is a level that starts from the observed outcome: Δ = y + F(η in the scenario) − F(η).
    """

    counterfactuals: tuple[Counterfactual, ...]
    base: Counterfactual | None = None
    is_level: bool = False  # Δ is then the mean itself in each counterfactual, and not its change
    is_margin: bool = False
    at: Counterfactual = field(default_factory=dict)  # the columns that a scenario sets, before any of this

    def on(self, rows: np.ndarray) -> "Change":
        base = None if self.base is None else select(self.base, rows)
        counterfactuals = tuple(select(counterfactual, rows) for counterfactual in self.counterfactuals)
        return replace(self, counterfactuals=counterfactuals, base=base, at=select(self.at, rows))


@dataclass(frozen=True)
class LongRun:
    """What long-run effects need of a lagged binary outcome, in each state of its lags.

    A state is the number whose binary digits are the lagged outcomes, with the latest as the highest.
    """

    states: tuple[Counterfactual, ...]  # the columns that use the lags
    changes: tuple[tuple[Change, ...], ...]  # by state and variable. The problem's own are those of the state 0.

    def on(self, rows: np.ndarray) -> "LongRun":
        states = tuple(select(state, rows) for state in self.states)
        return LongRun(states, tuple(tuple(change.on(rows) for change in in_state) for in_state in self.changes))


def select(counterfactual: Counterfactual, rows: np.ndarray) -> Counterfactual:
    """The counterfactual on some of the rows."""
    return {j: values if len(values) == 1 else values.take(rows) for j, values in counterfactual.items()}


def added(first: Counterfactual, second: Counterfactual) -> Counterfactual:
    """The sum of two shifts of the columns."""
    return first | {j: values + first.get(j, 0.0) for j, values in second.items()}
