"""Reads the columns that the terms use: numbers become floats, and text becomes categories unless it spells numbers."""

import numpy as np
import pandas as pd

from skfe._data.frames import Values, as_values
from skfe._data.labels import MISSING_MARKS, encode, text_of
from skfe._formula.evaluation import as_floats
from skfe._messages import listing
from skfe.exceptions import DataError

# A number as people write it: with a currency, a sign, marks between its digits, an exponent or a per cent sign.
_NUMBER_LIKE = r"[-+−(]?[$€£]?\s*[-+−]?[.,]?\d[\d\s.,'’_]*([eE][-+]?\d+)?\s*[%$€£)-]?"


def read_regressor(values: Values, name: str, as_numbers: bool) -> Values:
    """A column as floats, as a categorical, or as dates. `as_numbers` says that the formula may compute with it."""
    kind = values.dtype.kind
    if (
        kind in "iu"
        and not as_numbers
        and len(values)
        and abs(as_floats(values)[~pd.isna(values)]).max(initial=0) > 2**53
    ):
        kind = "O"  # ids that floats cannot tell apart
    if kind in "biuf":
        return as_floats(values)
    if kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    codes, labels = encode(values, name)
    declared = isinstance(values, pd.Categorical)
    if as_numbers and (not declared or _mixes_numbers_and_text(labels)):
        _refuse_numbers_as_text(codes, labels, name)
    if declared and values.ordered:
        return values  # comparisons need all of its categories
    return pd.Categorical.from_codes(codes, labels, validate=False)


def read_numbers(values: Values, name: str) -> np.ndarray:
    """A column of new data that held numbers at the fit."""
    if values.dtype.kind not in "biuf":
        codes, labels = encode(values, name)
        if len(labels) and labels.dtype.kind not in "biuf":
            raise DataError(f"{name!r} held numbers at the fit, but now holds {_unreadable(labels)}. Convert it.")
        return np.append(as_floats(as_values(labels)), np.nan)[codes]
    return as_floats(values)


def _mixes_numbers_and_text(labels: pd.Index) -> bool:
    """As read_stata's categoricals do, when only some values of a numeric variable have a label."""
    return labels.inferred_type in ("mixed", "mixed-integer")


def _refuse_numbers_as_text(codes: np.ndarray, labels: pd.Index, name: str) -> None:
    text = text_of(labels)
    if text is None:
        return
    text, counts = text.astype(object).str.strip(), np.bincount(codes[codes >= 0], minlength=len(labels))
    numeric, marks = np.asarray(text.str.fullmatch(_NUMBER_LIKE), bool), text.str.lower().isin(MISSING_MARKS)
    if 2 * counts[numeric].sum() > counts[~marks].sum() or (len(labels) > 10 and numeric.mean() > 0.5):
        raise DataError(
            f"{name!r} is text, but mostly spells numbers; it holds {_unreadable(labels)}. Convert it to numbers (see "
            f"decimal=, thousands= and na_values= of pandas.read_csv), or write C({name}) if categories were meant."
        )


def _unreadable(labels: pd.Index) -> str:
    """The labels that keep a column from being numeric, or some of them if none does."""
    offending = labels[pd.isna(pd.to_numeric(labels.astype(str).astype(object), errors="coerce"))]
    return listing(offending if len(offending) else labels)
