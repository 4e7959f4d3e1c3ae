"""What each regressor's column was at the fit. Every later frame is read through that record."""

from dataclasses import dataclass

from skfe._data.regressors import read_numbers, read_regressor
from skfe._data.values import Values


@dataclass(frozen=True)
class ColumnKind:
    """The record of one column."""

    is_numeric: bool

    def read(self, values: Values, name: str) -> Values:
        """The column of a later frame, in the form that it had at the fit."""
        if self.is_numeric:
            return read_numbers(values, name)
        return read_regressor(values, name, as_numbers=False)


Schema = dict[str, ColumnKind]


def kind_of(read: Values) -> ColumnKind:
    """The record of a column as `read_regressor` gave it."""
    return ColumnKind(is_numeric=read.dtype.kind == "f")
