"""Reads the columns that the terms use, and records what each was. Every later frame is read through that record.

Numbers become floats, and text becomes categories unless it spells numbers.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skfe._core.codes import look_up
from skfe._core.messages import listing
from skfe._core.shards import IN_MEMORY, Shards
from skfe._design.data.dates import as_dates, in_common_form, in_zone
from skfe._design.data.labels import LARGEST_EXACT, MISSING_MARKS, encode, encode_everywhere, match, text_of
from skfe._design.data.values import Values, as_floats, as_values, holds_numbers, take_or_missing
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
            f"{name!r} is text, but mostly spells numbers; it holds {_unreadable(labels)}. Convert it to numbers (see "
            f"decimal=, thousands= and na_values= of pandas.read_csv), or write C({name}) if categories were meant."
        )


def _unreadable(labels: pd.Index) -> str:
    """The labels that keep a column from being numeric, or some of them if none does."""
    offending = labels[pd.isna(pd.to_numeric(labels.astype(str).astype(object), errors="coerce"))]
    return listing(offending if len(offending) else labels)


@dataclass(frozen=True)
class ColumnKind:
    """The record of one column."""

    is_numeric: bool
    categories: pd.Index | None = None  # in their order. For dates, an empty index of their type and zone.
    is_ordered: bool = False

    def read(self, values: Values, name: str) -> Values:
        """The column of a later frame, in the form that it had at the fit."""
        if self.is_numeric:
            return read_numbers(values, name, complaint=f"{name!r} held numbers at the fit, but now holds")
        if self.categories is None:
            return read_regressor(values, name, as_numbers=False)
        if not len(self.categories):
            return _read_dates(values, name, like=self.categories)
        return self._read_categories(values, name, self.categories)

    def _read_categories(self, values: Values, name: str, categories: pd.Index) -> pd.Categorical:
        if self.is_ordered and isinstance(values, pd.Categorical) and values.ordered:
            places = match(categories, values.categories)
            if places.min() >= 0 and (np.diff(places) > 0).all():
                return values  # its own order agrees with the fit's, and also places the categories that are new
        codes, labels = encode(values, name)
        found = match(labels, categories)
        is_new = found < 0
        if is_new.any():
            if self.is_ordered:
                raise DataError(
                    f"{name!r} has the value {listing(labels[is_new])}, which the fit has not seen. Its categories are "
                    f"{listing(categories)}, in that order. Recode or drop these rows."
                )
            found[is_new] = len(categories) + np.arange(np.count_nonzero(is_new))
            categories = categories.append(labels[is_new])
        return pd.Categorical.from_codes(look_up(found, codes, missing=-1), categories, ordered=self.is_ordered)


Schema = dict[str, ColumnKind]


def kind_of(read: Values) -> ColumnKind:
    """The record of a column as `read_regressor` gave it."""
    if isinstance(read, pd.Categorical):
        return ColumnKind(is_numeric=False, categories=read.categories.copy(deep=True), is_ordered=read.ordered)
    if read.dtype.kind == "M" or isinstance(read.dtype, pd.PeriodDtype):
        return ColumnKind(is_numeric=False, categories=pd.Index(read[:0].copy()))
    return ColumnKind(is_numeric=read.dtype.kind == "f")


def read_numbers(values: Values, name: str, complaint: str) -> np.ndarray:
    """A column that must hold numbers, as floats. If it does not, the error opens with `complaint`."""
    if holds_numbers(values):
        return as_floats(values)
    codes, labels = encode(values, name)
    if len(labels) and not holds_numbers(labels):
        raise DataError(f"{complaint} {_unreadable(labels)}. Convert it.")
    return look_up(as_floats(as_values(labels)), codes, missing=np.nan)


def _read_dates(values: Values, name: str, like: pd.Index) -> Values:
    codes, labels = encode(values, name)
    dates = as_dates(labels) if len(labels) else like
    if dates is None:
        raise DataError(f"{name!r} held dates at the fit, but now holds {listing(labels)}. Convert it.")
    if isinstance(like, pd.PeriodIndex):
        dates, _ = in_common_form(dates, like)
    else:
        dates = in_zone(dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates, like.tz)
    return take_or_missing(dates.array, codes)
