"""The report of margins, and of their contrasts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from skfe._results.report import plots, wording
from skfe._results.report.cells import Page, row_label
from skfe._results.report.display import Display
from skfe._results.report.estimate_tables import by_level, caveats, estimate_section
from skfe._results.report.table import Report
from skfe._results.results import Results

_WITHOUT_CONTRAST = {None: None, "difference": 0.0, "ratio": 1.0}


class Caption(NamedTuple):
    """A text around the outcome's name, which may get a label."""

    before: str
    outcome: str
    after: str

    def shown(self, display: Display) -> str:
        return f"{self.before}{display.label(self.outcome)}{self.after}"


class MarginsReport(Report):
    """A report of mean outcomes or their contrasts, which can also be plotted."""

    def __init__(
        self,
        page: Page,
        frame: pd.DataFrame,
        doubts: Mapping[str, str],
        is_doubtful: Sequence[bool],
        axis: Caption,
        reference: float | None,
        display: Display,
    ) -> None:
        super().__init__(page, frame, doubts)
        self._to_plot = frame.assign(is_doubtful=is_doubtful)
        self._axis = axis
        self._reference = reference
        self._display = display

    def plot(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the estimates with their intervals, as a curve for a numeric variable. Returns the matplotlib axes.

        `labels` maps the outcome, variables and categories to the text to show for them. By default it is the table's.
        """
        display = self._display if labels is None else Display(labels=labels).knowing(self._display.known)
        return plots.plot_margins(_labelled(self._to_plot, display), self._axis.shown(display), self._reference, ax)


def _labelled(table: pd.DataFrame, display: Display) -> pd.DataFrame:
    """With labels for the variables of its index, and for their values that are text."""
    table = table.rename(index=lambda value: display.label(value) if isinstance(value, str) else value)
    return table.rename_axis([display.label(str(name)) for name in table.index.names])


def report_margins(
    table: pd.DataFrame,
    results: Results,
    alpha: float,
    display: Display,
    *,
    contrast: str | None,
    first_scenario: pd.Index,
    inherited: Mapping[str, str],
    reasons: Sequence[str],
    has_choice_sets: bool,
) -> MarginsReport:
    """`inherited` has the fit's doubts that concern all rows, and `reasons` each row's own doubt, or else nothing."""
    description = results.description
    shown = _labelled(table, display)
    doubts = {**inherited, **{row_label(label): reason for label, reason in zip(table.index, reasons) if reason}}
    is_doubtful = [bool(inherited or reason) for reason in reasons]
    (heading, *headings), (labels, *others) = shown.index.names, by_level(shown.index)
    marks = is_doubtful if doubts else None
    section = estimate_section(heading, labels, table, description, alpha, display, marks, dict(zip(headings, others)))
    own_notes = [f"{wording.DOUBT_MARK} Doubtful: {reason}." for reason in dict.fromkeys(reasons) if reason]
    mean = "mean of " if description.event is None else "probability of "
    event = "" if description.event in (None, "1") else f" = {description.event}"
    notes = [
        *caveats(results, inherited),
        *own_notes,
        "Each margin is the mean outcome over the complete rows, with the named variables set and all else as seen.",
    ]
    if results.bias_correction:
        notes.append(f"Bias correction: {wording.correction(results)}.")
    if contrast:
        mean = f"{'difference in' if contrast == 'difference' else 'ratio of'} the {mean}"
        base = _labelled(pd.DataFrame(index=first_scenario), display).index
        first = " and ".join(f"{name} = {row_label(base.get_level_values(k)[0])}" for k, name in enumerate(base.names))
        notes.append(
            f"Each is compared with the margin at {first}" + ", and tested against 1" * (contrast == "ratio") + "."
        )
    if has_choice_sets:
        notes.append("Each row is changed by itself, with the other rows of its choice set held.")

    title = Caption(mean.capitalize(), description.outcome, event)
    axis = title._replace(after=f"{event},\nwith {100 * (1 - alpha):g}% interval")
    page = Page(title.shown(display), [section], notes=notes)
    return MarginsReport(page, table, doubts, is_doubtful, axis, _WITHOUT_CONTRAST[contrast], display)
