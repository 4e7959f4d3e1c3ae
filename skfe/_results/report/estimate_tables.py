"""The one layout of estimates with their tests and intervals, and the caveats that go under any of them."""

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from skfe._results.report import wording
from skfe._results.report.cells import Section, p_value, row_label
from skfe._results.report.display import Display
from skfe._results.results import Description, Results


def estimate_section(
    heading: str,
    labels: Iterable[str],
    table: pd.DataFrame,
    description: Description,
    alpha: float,
    display: Display,
    is_doubtful: Sequence[bool] | None = None,
    further_labels: Mapping[str, Iterable[str]] | None = None,
) -> Section:
    """A row for each of a tidy table's, with its ``n_obs`` if it has them.

    `is_doubtful` adds a column of marks, and `further_labels` has more columns to follow the first, by their headings.
    """
    further_labels = further_labels or {}
    bounds = [f"{100 * share:.4g}%" for share in (alpha / 2, 1 - alpha / 2)]
    header = [
        heading,
        *further_labels,
        "Estimate",
        "Std. error",
        "z" if description.test_df is None else "t",
        "p",
        *bounds,
    ]
    columns = [
        labels,
        *further_labels.values(),
        map(display.number, table.estimate),
        map(display.number, table.std_error),
        ("NaN" if pd.isna(statistic) else f"{statistic:.2f}" for statistic in table.statistic),
        map(p_value, table.p_value),
        map(display.number, table.conf_low),
        map(display.number, table.conf_high),
    ]
    if "n_obs" in table:
        header.append("Rows")
        columns.append(f"{count:,}" for count in table.n_obs)
    if is_doubtful is not None:
        header.append("")
        columns.append(wording.DOUBT_MARK if doubtful else "" for doubtful in is_doubtful)
    return Section(header, [list(row) for row in zip(*columns)])


def by_level(index: pd.Index) -> list[list[str]]:
    """A column of labels for each level."""
    return [[row_label(label) for label in index.get_level_values(k)] for k in range(index.nlevels)]


def caveats(results: Results, doubts: Mapping[str, str]) -> list[str]:
    """The notes that a reader of any of the fit's estimates needs first."""
    notes = wording.not_converged(results) + wording.doubt_notes(doubts)
    if results.bias_correction is None and wording.has_incidental_bias(results):
        notes.append(wording.UNCORRECTED)
    return notes + wording.associations(results)
