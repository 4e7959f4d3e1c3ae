"""What each regressor's column was at the fit. Every later frame is read through that record."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skfe._core.codes import look_up
from skfe._core.messages import listing
from skfe._design.data.dates import as_dates, in_common_form, in_zone
from skfe._design.data.labels import encode, match
from skfe._design.data.regressors import read_numbers, read_regressor
from skfe._design.data.values import Values, take_or_missing
from skfe.exceptions import DataError


@dataclass(frozen=True)
class ColumnKind:
    """The record of one column."""

    is_numeric: bool
    categories: pd.Index | None = None  # in their order. For dates, an empty index of their type and zone.
    is_ordered: bool = False

    def read(self, values: Values, name: str) -> Values:
        """The column of a later frame, in the form that it had at the fit."""
        if self.is_numeric:
            return read_numbers(values, name)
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
        return ColumnKind(is_numeric=False, categories=read.categories, is_ordered=read.ordered)
    if read.dtype.kind == "M" or isinstance(read.dtype, pd.PeriodDtype):
        return ColumnKind(is_numeric=False, categories=pd.Index(read[:0]))
    return ColumnKind(is_numeric=read.dtype.kind == "f")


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
