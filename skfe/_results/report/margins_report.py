"""The report of margins, and of their contrasts."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skfe._results.report import plots, wording
from skfe._results.report.cells import Page, Section, row_label
from skfe._results.report.display import Display
from skfe._results.report.summary import estimate_cells, estimate_header
from skfe._results.report.table import Report
from skfe._results.results import Results

_WITHOUT_CONTRAST = {None: None, "difference": 0.0, "ratio": 1.0}


class MarginsReport(Report):
    """A report of mean outcomes or their contrasts, which can also be plotted."""

    def __init__(self, page: Page, frame: pd.DataFrame, label: str, reference: float | None) -> None:
        super().__init__(page, frame)
        self._label = label
        self._reference = reference

    def plot(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the estimates with their intervals, as a curve for a numeric variable. Returns the matplotlib axes.

        `labels` maps the names of the variables and subgroups to the text to show for them.
        """
        display = Display(labels=labels)
        table = self._frame.rename_axis([display.label(str(name)) for name in self._frame.index.names])
        return plots.plot_margins(table, self._label, self._reference, ax)


def report_margins(
    table: pd.DataFrame,
    results: Results,
    alpha: float,
    *,
    contrast: str | None,
    first_scenario: pd.Index,
    doubtful_terms: list[str],
    has_choice_sets: bool,
) -> MarginsReport:
    description = results.description
    header = [", ".join(map(str, table.index.names)), *estimate_header(description, alpha)]
    rows = [[row_label(row.Index), *estimate_cells(row, Display())] for row in table.itertuples()]

    mean = f"mean of {description.outcome}"
    if description.event is not None:
        mean = f"probability of {description.outcome}" + f" = {description.event}" * (description.event != "1")
    notes = [
        "Each margin is the mean outcome over the complete rows, with the named variables set and all else as seen."
    ]
    if results.bias_correction:
        notes.append(f"Bias correction: {wording.correction(results)}.")
    elif wording.has_incidental_bias(results):
        notes.append(wording.UNCORRECTED)
    if contrast:
        mean = f"{'difference in' if contrast == 'difference' else 'ratio of'} the {mean}"
        first = f"{', '.join(map(str, first_scenario.names))} = {row_label(first_scenario[0])}"
        notes.append(
            f"Each is compared with the margin at {first}" + ", and tested against 1" * (contrast == "ratio") + "."
        )
    if has_choice_sets:
        notes.append("Each row is changed by itself, with the other rows of its choice set held.")
    if not results.converged:
        notes.insert(0, "WARNING: the fit did not converge. Do not rely on these numbers.")
    label = f"{mean[0].upper()}{mean[1:]}"
    axis_label = f"{label},\nwith {100 * (1 - alpha):g}% interval"
    if doubtful_terms:
        header.append("")
        rows = [[*row, wording.DOUBT_MARK] for row in rows]
        notes.insert(0, wording.doubt_note(results, doubtful_terms))
        axis_label += " (doubtful)"
    return MarginsReport(
        Page(label, [Section(header, rows)], notes=notes), table, axis_label, _WITHOUT_CONTRAST[contrast]
    )
