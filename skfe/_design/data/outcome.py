"""Reads an outcome: one with two values as 0 and 1, and any other as numbers within a range."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from skfe._core.codes import look_up
from skfe._core.messages import counted, in_full, listing
from skfe._core.shards import Shards
from skfe._design.data.labels import encode, encode_everywhere, match
from skfe._design.data.precision import snap_to
from skfe._design.data.schema import read_numbers
from skfe._design.data.values import Values, holds_numbers, read_vector
from skfe._families.family import Range
from skfe.exceptions import DataError

_SHARE_ROUNDING = 4 * 2.0**-23  # what a few operations in single precision may add to a share
_LIMIT_ROUNDING = 4 * 2.0**-52  # relative: 0.1 + 0.2 is at the limit 0.3


@dataclass(frozen=True)
class BinaryOutcome:
    """The outcome's name, and its two values: the one coded 0, then the event."""

    name: str
    values: np.ndarray

    @property
    def class_order(self) -> np.ndarray:
        """The codes in sorted order of their values, which scikit-learn's metrics assume of any classifier."""
        are_comparable = type(self.values[0]) is type(self.values[1])
        return np.argsort(self.values if are_comparable else self.values.astype(str))

    @property
    def classes(self) -> np.ndarray:
        return self.values[self.class_order]

    def code(self, column: Values) -> np.ndarray:
        """0, 1 or NaN for each row of new data."""
        codes, labels = encode(column, self.name)
        found = match(labels, pd.Index(self.values))
        if (found < 0).any():
            unseen = listing(labels[found < 0])
            raise DataError(f"The outcome {self.name!r} holds {unseen}, but its values are {listing(self.values)}.")
        return look_up(found, codes, missing=np.nan)

    def decode(self, coded: np.ndarray) -> np.ndarray:
        """The inverse of `code`. NaN stays NaN, in a type that can hold it."""
        known = ~np.isnan(coded)
        labels = self.values[np.where(known, coded, 0).astype(np.intp)]
        if known.all():
            return labels
        labels = labels.astype(float if labels.dtype.kind in "iuf" else object)
        labels[~known] = np.nan
        return labels

    def require_variation(self, coded: np.ndarray, shards: Shards) -> None:
        """Check the outcomes of the complete rows."""
        if shards.min(coded.min()) == shards.max(coded.max()):
            found = self.values[int(coded[0])]
            raise DataError(f"The outcome {self.name!r} has only one class in the complete rows: {found}.")


@dataclass(frozen=True)
class NumericOutcome:
    name: str
    range: Range

    def code(self, column: Values) -> np.ndarray:
        """The numbers, with NaN where they are missing."""
        y = read_numbers(column, self.name, complaint=f"The outcome {self.name!r} must be numbers, but holds")
        low, high, censors = self.range
        faults = {"infinite": np.isinf(y)}
        slack = _SHARE_ROUNDING * (high - low) if np.isfinite(high - low) else 0.0
        if not censors:
            faults["negative" if low == 0 else f"below {low:g}"] = y < low - slack
            faults[f"above {high:g}"] = y > high + slack
        for fault, rows in faults.items():
            if rows.any():
                raise DataError(
                    f"The outcome {self.name!r} is {fault} in {counted(np.count_nonzero(rows), 'row')}, the first at "
                    f"position {rows.argmax()} ({in_full(y[rows.argmax()])}). {self._advice}"
                )
        if censors:
            for limit in filter(np.isfinite, (low, high)):
                y = _snap_to_limit(y, limit, column.dtype)
        return np.clip(y, low, high) if censors or slack else y

    @property
    def _advice(self) -> str:
        missing = "Set codes for missing values to NaN."
        if self.range.censors:
            return missing
        if self.range.high == 1:
            return (
                "It must be a share between 0 and 1: divide per cent by 100, or successes by the trials, which then "
                f"are the sample_weight. {missing}"
            )
        return f"It must be a count or another amount of zero or more. {missing}" if self.range.low == 0 else missing

    def require_variation(self, coded: np.ndarray, shards: Shards) -> None:
        if shards.min(coded.min()) == shards.max(coded.max()):
            raise DataError(f"The outcome {self.name!r} has only one value in the complete rows: {in_full(coded[0])}.")


AnyOutcome = BinaryOutcome | NumericOutcome


def _snap_to_limit(y: np.ndarray, limit: float, stored_as: Any) -> np.ndarray:
    """An outcome that only rounding keeps from a limit is at it."""
    with np.errstate(over="ignore"):
        as_stored = float(stored_as.type(limit)) if stored_as.kind == "f" else limit
    is_at_limit = (y == as_stored) | (abs(y - limit) <= _LIMIT_ROUNDING * abs(limit))
    return np.where(is_at_limit, limit, snap_to(y, limit))


def read_y(y: Any, n_rows: int) -> Values:
    if not hasattr(y, "__len__"):
        y = np.asarray(y)
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = column_or_1d(y, warn=True)
    return read_vector(y, "y", n_rows)


def learn_outcome(column: Values, name: str, shards: Shards, *, is_y: bool = False) -> tuple[BinaryOutcome, np.ndarray]:
    """The outcome, and each row's 0, 1 or NaN. The later of the two values is the event.

    `is_y` says that it was passed as scikit-learn passes one, and not named in the formula.
    """
    codes, labels = encode_everywhere(column, name, shards)
    if len(labels) > 2:
        message = (
            f"Only binary classification is supported. The outcome {name!r} has {len(labels):,} values: "
            f"{listing(labels)}. Recode it to two, with NaN where it is missing."
        )
        if holds_numbers(labels):
            message += _other_estimators(labels)
        if is_y and labels.dtype.kind == "f":
            message += " Unknown label type: continuous."  # scikit-learn's checks look for these words
        raise DataError(message)
    if len(labels) < 2:
        found = f"only one class, {listing(labels)}" if len(labels) else "no values, so no row is complete"
        raise DataError(f"The outcome {name!r} has {found}. It needs two classes.")
    values = labels.to_numpy()
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise DataError(f"The outcome {name!r} holds infinity: its values are {listing(labels)}.")
    if isinstance(column, np.ndarray):
        values = values.astype(column.dtype)
    return BinaryOutcome(name, values), look_up(np.array([0.0, 1.0]), codes, missing=np.nan)


def _other_estimators(labels: pd.Index) -> str:
    if labels.min() >= 0 and labels.max() <= 1:
        return " For shares, use FractionalResponseFE."
    if labels.min() >= 0 and labels.dtype.kind != "f":
        return " For counts, use PoissonFE; for successes out of trials, FractionalResponseFE on their share."
    for_amounts = "PoissonFE, " if labels.min() >= 0 else ""
    return f" For amounts, use {for_amounts}TobitFE if they are censored, or DistributionRegression."
