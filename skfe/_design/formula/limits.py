"""The limits on a formula's size."""

from skfe.exceptions import FormulaError

MAX_COLUMNS = 2_000
MAX_LENGTH = 100_000
MAX_DEPTH = 100


def too_many_columns(cause: str) -> FormulaError:
    return FormulaError(
        f"The formula makes more than {MAX_COLUMNS:,} columns: {cause}. "
        "If these are dummies for the levels of a variable, move it right of the bar, as in 'y ~ x | id'."
    )
