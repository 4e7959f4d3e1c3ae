"""The derivative of a factor in one of its inputs, by differences whose step each row finds for itself."""

import numpy as np

from skfe._core.shards import Shards
from skfe._design.formula.expressions import Input, Inputs
from skfe._design.formula.spec import Arrays, Spec
from skfe.exceptions import SkfeError

_FIRST_STEP = 1e-3  # of a standard deviation
_SHRINK = 16
_ROUNDS = 9
_AGREEMENT = 1e-3  # if the two sides agree this well, their mean errs by about the square of it


def factor_slopes(spec: Spec, f: int, key: Input, inputs: Inputs, fields: Arrays, shards: Shards) -> Arrays:
    """The slope of each of the factor's fields; infinite in a row where it has none, as the root has at zero.

    A row's step shrinks until its differences to both sides agree and stand still, which takes longest where the factor
    bends sharply. At a kink each side must stand still by itself; one that leaves the domain or jumps does not count.
    """
    x = inputs[key]
    rows = np.flatnonzero(~np.isnan(x))  # a missing value that the factor fills in does not move
    spread = float(shards.std(x[rows])) or 1.0
    bounds = shards.min(x[rows].min(initial=np.inf)), shards.max(x[rows].max(initial=-np.inf))
    step = _FIRST_STEP * (np.minimum(x[rows], spread) if bounds[0] > 0 else np.full(len(rows), spread))
    values = np.array(fields)
    small_slope = 0.01 * shards.std(values)[:, None] / spread

    def differences(step: np.ndarray) -> np.ndarray:
        own = {other: inputs[other][rows] for other in spec.expressions[f].inputs}
        moved = x[rows] + step
        try:
            at_moved = spec.factor_arrays(f, own | {key: moved})
        except SkfeError:  # a spline that refuses to extrapolate
            moved = np.clip(moved, *bounds)
            at_moved = spec.factor_arrays(f, own | {key: moved})
        return (np.array(at_moved) - values[:, rows]) / (moved - x[rows])

    def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return abs(first - second) <= _AGREEMENT * (np.minimum(abs(first), abs(second)) + small_slope)

    slopes = np.zeros_like(values)
    before = np.full((2, len(fields), len(rows)), np.nan)
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            sides = np.array([differences(step), differences(-step)])
            is_smooth = agree(*sides) & agree(sides.mean(axis=0), before.mean(axis=0))
            is_still = agree(sides, before)
            is_blocked = np.isnan(sides) | (abs(sides) > 0.95 * _SHRINK * abs(before))  # a jump grows as 1/step
            limits = sides + (sides - before) / (_SHRINK - 1)  # one side's error is proportional to the step
            found = np.select(
                [is_smooth, is_still.all(axis=0), is_still[0] & is_blocked[1], is_still[1] & is_blocked[0]],
                [sides.mean(axis=0), limits.mean(axis=0), limits[0], limits[1]],
                default=np.inf,
            )
            slopes[:, rows] = found
            unsettled = np.isinf(found).any(axis=0)
            if not unsettled.any():
                break
            rows = rows[unsettled]
            step = step[unsettled] / _SHRINK
            before = sides[:, :, unsettled]
    return list(slopes)
