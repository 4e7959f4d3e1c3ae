"""Chooses the thresholds, and gives the binary model at each."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from skfe._core.arguments import Rule, whole
from skfe._core.messages import counted, in_full, listing, warn
from skfe._design.data.outcome import BinaryOutcome
from skfe._design.data.precision import snap_to
from skfe._design.design import Design
from skfe._models.fixed_effects import FixedEffectsModel
from skfe.exceptions import DataError, DataWarning, FormulaError


def _are_distinct_numbers(values: Any) -> bool:
    if isinstance(values, str | bytes | dict) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) != 1:
        return False
    are_numbers = all(isinstance(value, Real) and not isinstance(value, bool) for value in values)
    return are_numbers and 0 < len(set(values)) == len(values) and bool(np.isfinite(in_order(values)).all())


THRESHOLDS = Rule(
    "a number of quantiles, or a list of distinct finite values of the outcome",
    lambda value: whole(1).accepts(value) or _are_distinct_numbers(value),
)
QUANTILES = Rule(
    "a list of distinct numbers between 0 and 1",
    lambda values: _are_distinct_numbers(values) and all(0 < value < 1 for value in values),
)


def in_order(values: Iterable[Any]) -> np.ndarray:
    return np.sort(np.array(list(values), float)) + 0.0  # the sum turns −0.0, which rounding leaves, into 0.0


def shown(thresholds: Iterable[float], most: int = 6) -> str:
    """Thresholds, as a message names them."""
    return listing((float(f"{threshold:.6g}") for threshold in thresholds), most)


def choose_thresholds(wanted: Any, design: Design) -> np.ndarray:
    """Rising values, each with some outcomes at or below it and some above."""
    if whole(1).accepts(wanted):
        return _quantiles(int(wanted), design)
    thresholds = in_order(wanted)
    y = design.problem.y
    name = design.outcome.name
    counts = np.array([np.count_nonzero(_is_at_most(y, threshold)) for threshold in thresholds])
    is_outside = (counts == 0) | (counts == len(y))
    if is_outside.any():
        raise DataError(
            f"All rows are on one side of the threshold {listing(thresholds[is_outside])}, so nothing varies there. "
            f"Thresholds are values of {name!r}: at least its minimum, {in_full(y.min())}, and below its maximum, "
            f"{in_full(y.max())}."
        )
    repeats = thresholds[1:][np.diff(counts) == 0]
    if len(repeats):
        message = f"No value of {name!r} lies between the threshold {shown(repeats)} and the one before it."
        warn(f"{message} Their fits are the same.", DataWarning)
    return thresholds


def _is_at_most(y: np.ndarray, threshold: float) -> np.ndarray:
    return snap_to(y, threshold) <= threshold


def _quantiles(count: int, design: Design) -> np.ndarray:
    y = design.problem.y
    shares = np.arange(1, count + 1) / (count + 1)
    quantiles = np.quantile(y, shares, weights=design.problem.weights, method="inverted_cdf")
    thresholds = in_order(set(np.minimum(quantiles, y[y < y.max()].max())))  # nothing is above the maximum
    if len(thresholds) < count:
        warn(
            f"{design.outcome.name!r} has ties, so its {count:,} quantiles give only "
            f"{counted(len(thresholds), 'threshold')}: {shown(thresholds)}. To choose them, pass a list as thresholds.",
            DataWarning,
        )
    return thresholds


def require_static(design: Design) -> None:
    """The feedback from a lagged amount passes through all thresholds at once, and no correction for that is known."""
    reason = "Distribution regression needs strictly exogenous regressors"
    if design.is_dynamic or design.longest_feedback_lag:
        name = design.outcome.name
        raise FormulaError(f"{reason}, so the formula cannot use the outcome {name!r} of other periods.")
    if design.ready_made_lag:
        raise FormulaError(
            f"{reason}, but {design.ready_made_lag!r} looks like the lagged outcome. Drop it or, if it is none, set "
            "the estimator's bandwidth=0."
        )


def model_at(model: FixedEffectsModel, threshold: float) -> FixedEffectsModel:
    """The model of the event that the outcome is at most the threshold."""
    design = model.design
    event = BinaryOutcome(design.outcome.name, np.array([0, 1]))
    problem = replace(design.problem, y=_is_at_most(design.problem.y, threshold).astype(float))
    design = replace(design, problem=problem, fitted_design=replace(design.fitted_design, outcome=event))
    return replace(model, design=design, gives_advice=False)
