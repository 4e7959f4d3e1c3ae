"""Reads the columns that the terms use: numbers become floats, and text becomes categories unless it spells numbers."""

import numpy as np
import pandas as pd

from skfe._core.codes import look_up
from skfe._core.messages import listing
from skfe._core.shards import IN_MEMORY, Shards
from skfe._design.data.labels import LARGEST_EXACT, MISSING_MARKS, encode, text_of
from skfe._design.data.shared_labels import encode_everywhere
from skfe._design.data.values import Values, as_floats, as_values, holds_numbers
from skfe.exceptions import DataError

# A number as people write it: with a currency, a sign, marks between its digits, an exponent or a per cent sign.
_NUMBER_LIKE = r"[-+−(]?[$€£]?\s*[-+−]?[.,]?\d[\d\s.,'’_]*([eE][-+]?\d+)?\s*[%$€£)-]?"


def read_regressor(values: Values, name: str, as_numbers: bool, shards: Shards = IN_MEMORY) -> Values:
    """A column as floats, as a categorical, or as dates. `as_numbers` says that the formula may compute with it."""
    if holds_numbers(values) and (as_numbers or not _are_long_ids(values, shards)):
        return as_floats(values)
    if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    codes, labels = encode_everywhere(values, name, shards)
    is_declared = isinstance(values, pd.Categorical)
    if as_numbers and (not is_declared or _mixes_numbers_and_text(labels)):
        _refuse_numbers_as_text(codes, labels, name, shards)
    if is_declared and values.ordered:
        return values  # comparisons need all of its categories
    return pd.Categorical.from_codes(codes, labels, validate=False)


def read_numbers(values: Values, name: str) -> np.ndarray:
    """A column of new data that held numbers at the fit."""
    if holds_numbers(values):
        return as_floats(values)
    codes, labels = encode(values, name)
    if len(labels) and not holds_numbers(labels):
        raise DataError(f"{name!r} held numbers at the fit, but now holds {unreadable(labels)}. Convert it.")
    return look_up(as_floats(as_values(labels)), codes, missing=np.nan)


def _are_long_ids(values: Values, shards: Shards) -> bool:
    """Whether these are integers that floats cannot tell apart."""
    return values.dtype.kind in "iu" and shards.any((abs(as_floats(values)) > LARGEST_EXACT).any())


def _mixes_numbers_and_text(labels: pd.Index) -> bool:
    """As read_stata's categoricals do, when only some values of a numeric variable have a label."""
    return labels.inferred_type in ("mixed", "mixed-integer")


def _refuse_numbers_as_text(codes: np.ndarray, labels: pd.Index, name: str, shards: Shards) -> None:
    text = text_of(labels)
    if text is None:
        return
    text = text.astype(object).str.strip()
    counts = shards.sum(np.bincount(codes[codes >= 0], minlength=len(labels)))
    is_number = np.asarray(text.str.fullmatch(_NUMBER_LIKE), bool)
    is_mark = text.str.lower().isin(MISSING_MARKS)
    most_rows = 2 * counts[is_number].sum() > counts[~is_mark].sum()
    most_labels = len(labels) > 10 and is_number.mean() > 0.5
    if most_rows or most_labels:
        raise DataError(
            f"{name!r} is text, but mostly spells numbers; it holds {unreadable(labels)}. Convert it to numbers (see "
            f"decimal=, thousands= and na_values= of pandas.read_csv), or write C({name}) if categories were meant."
        )


def unreadable(labels: pd.Index) -> str:
    """The labels that keep a column from being numeric, or some of them if none does."""
    offending = labels[pd.isna(pd.to_numeric(labels.astype(str).astype(object), errors="coerce"))]
    return listing(offending if len(offending) else labels)
