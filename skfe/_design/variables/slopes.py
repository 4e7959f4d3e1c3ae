"""The derivative of a factor in one of its inputs, by finite differences whose step shrinks until a row converges."""

import numpy as np

from skfe._core.shards import Shards
from skfe._design.formula.expressions import Input, Inputs
from skfe._design.formula.spec import Arrays, Spec
from skfe._design.variables.chosen_values import Scenario, of_one_length
from skfe.exceptions import SkfeError

_FIRST_STEP = 1e-3  # of a standard deviation
_SHRINK = 16  # each round divides the step by this
_ROUNDS = 9
_AGREEMENT = 1e-3  # if the two sides agree this well, their mean errs by about the square of it
_SMALL_SLOPE = 0.01  # in standard deviations of the factor and the input; below it, agreement is absolute
_JUMP_GROWTH = 0.95 * _SHRINK  # across a jump, the difference quotient grows as 1/step


def factor_slopes(spec: Spec, f: int, key: Input, observed: Inputs, scenario: Scenario, shards: Shards) -> Arrays:
    """The slope of each of the factor's fields in the scenario; infinite where it has none, as a square root at zero.

    The observed rows give the scales, since a scenario may hold one value only.
    """
    inputs = of_one_length({**observed, **scenario.inputs}, len(observed[key]))
    x = inputs[key]
    rows = np.flatnonzero(~np.isnan(x))  # a missing value that the factor fills in has slope zero
    known = observed[key][~np.isnan(observed[key])]
    spread = float(shards.std(known)) or 1.0
    seen = np.append(known, x[rows]) if key in scenario.inputs else known
    bounds = shards.min(seen.min(initial=np.inf)), shards.max(seen.max(initial=-np.inf))
    step = _FIRST_STEP * (np.minimum(x[rows], spread) if bounds[0] > 0 else np.full(len(rows), spread))
    values = np.array(spec.factor_arrays(f, inputs))
    typical = np.array(spec.factor_arrays(f, observed)) if scenario.inputs else values
    small_slope = _SMALL_SLOPE * shards.std(typical)[:, None] / spread

    def differences(step: np.ndarray) -> np.ndarray:
        of_rows = {other: inputs[other][rows] for other in spec.expressions[f].inputs}
        stepped = x[rows] + step
        try:
            counterfactual = spec.factor_arrays(f, of_rows | {key: stepped})
        except SkfeError:  # a spline that refuses to extrapolate
            stepped = np.clip(stepped, *bounds)
            counterfactual = spec.factor_arrays(f, of_rows | {key: stepped})
        return (np.array(counterfactual) - values[:, rows]) / (stepped - x[rows])

    slopes = np.zeros_like(values)
    before = np.full((2, len(values), len(rows)), np.nan)
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            sides = np.array([differences(step), differences(-step)])
            found = _converged_slopes(sides, before, small_slope)
            slopes[:, rows] = found
            pending = np.isinf(found).any(axis=0)
            if not pending.any():
                break
            rows = rows[pending]
            step = step[pending] / _SHRINK
            before = sides[:, :, pending]
    return list(slopes)


def _converged_slopes(sides: np.ndarray, before: np.ndarray, small_slope: np.ndarray) -> np.ndarray:
    """The slopes from the right and left difference quotients of two rounds; infinite where they have not converged.

    Where the factor is smooth, the two sides agree. At a kink each must converge by itself, and the slope is their
    mean. A side that leaves the domain or crosses a jump does not count.
    """

    def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return abs(first - second) <= _AGREEMENT * (np.minimum(abs(first), abs(second)) + small_slope)

    is_smooth = agree(*sides) & agree(sides.mean(axis=0), before.mean(axis=0))
    converged = agree(sides, before)
    is_blocked = np.isnan(sides) | (abs(sides) > _JUMP_GROWTH * abs(before))
    limits = sides + (sides - before) / (_SHRINK - 1)  # one side's error is proportional to the step
    return np.select(
        [is_smooth, converged.all(axis=0), converged[0] & is_blocked[1], converged[1] & is_blocked[0]],
        [sides.mean(axis=0), limits.mean(axis=0), limits[0], limits[1]],
        default=np.inf,
    )
