"""Reads an outcome with two values as 0 and 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from skfe._arrays.codes import look_up
from skfe._data.labels import encode, match
from skfe._data.values import Values, read_vector
from skfe._messages import listing
from skfe.exceptions import DataError


@dataclass(frozen=True)
class Outcome:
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

    def require_variation(self, coded: np.ndarray) -> None:
        """Check the outcomes of the complete rows."""
        if coded.min() == coded.max():
            found = self.values[int(coded[0])]
            raise DataError(f"The outcome {self.name!r} has only one class in the complete rows: {found}.")


def read_y(y: Any, n_rows: int) -> Values:
    if not hasattr(y, "__len__"):
        y = np.asarray(y)
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = column_or_1d(y, warn=True)
    return read_vector(y, "y", n_rows)


def learn_outcome(column: Values, name: str) -> tuple[Outcome, np.ndarray]:
    """The outcome, and each row's 0, 1 or NaN. The later of the two values is the event."""
    codes, labels = encode(column, name)
    if len(labels) > 2:
        message = (
            f"Only binary classification is supported. The outcome {name!r} has {len(labels):,} values: "
            f"{listing(labels)}. Recode it to two, with NaN where it is missing."
        )
        if labels.dtype.kind == "f":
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
    return Outcome(name, values), look_up(np.array([0.0, 1.0]), codes, missing=np.nan)
