"""The report of a staggered design's mean effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skfe._results.estimates import Estimates
from skfe._results.report import plots, wording
from skfe._results.report.cells import Page, Section, row_label
from skfe._results.report.display import Display
from skfe._results.report.margins_report import Caption, MarginsReport
from skfe._results.report.summary import about_errors, estimate_cells, estimate_header
from skfe._results.results import Results

_EVENT = "Periods since adoption"
_HEADINGS = {"event": _EVENT, "cohort": "Cohort", "time": "Period", "term": "Treatment"}


class AggregateReport(MarginsReport):
    """A report of mean effects on the treated, which can also be plotted."""

    def plot(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the effects with their intervals, and return the matplotlib axes. `labels` may rename "event"."""
        table = self._frame
        if table.index.name != "event":
            return super().plot(ax, labels=labels)
        has_reference = table.index.min() < 0 and -1 not in table.index
        path = table.reindex(table.index.union([-1])) if has_reference else table.copy()
        is_reference = ~path.index.isin(table.index)
        path.loc[is_reference, "estimate"] = 0.0
        display = Display(labels={"event": _EVENT, "": ""} | dict(labels or {}))
        return plots.plot_events(
            [plots.EventPath("", "event", "", path, is_reference)], self._axis.shown(display), display, ax
        )


def report_aggregate(
    means: pd.DataFrame, results: Results, scale: str, alpha: float, fewest_units: int
) -> AggregateReport:
    description = results.description
    variances = pd.DataFrame(np.diag(means.std_error**2))
    table = Estimates(means.estimate, means.std_error, variances, df=description.test_df).tidy(alpha)
    is_doubtful = (means.n_units < fewest_units) | bool(results.doubtful_terms)

    header = [", ".join(_HEADINGS[name] for name in table.index.names), *estimate_header(description, alpha), "Rows"]
    rows = [
        [row_label(row.Index), *estimate_cells(row, Display()), f"{n_obs:,}"]
        for row, n_obs in zip(table.itertuples(), means.n_obs)
    ]
    notes = [] if results.converged else ["WARNING: the fit did not converge. Do not rely on these numbers."]
    if is_doubtful.any():
        header.append("")
        rows = [[*row, wording.DOUBT_MARK if doubtful else ""] for row, doubtful in zip(rows, is_doubtful)]
        few = f"{wording.DOUBT_MARK} Doubtful: under {fewest_units} treated units cannot show their variance."
        notes.append(wording.doubt_note(results, results.doubtful_terms) if results.doubtful_terms else few)
    notes.append(f"The effects are means over rows. {about_errors(description)}")
    if wording.has_incidental_bias(results) and results.bias_correction is None:
        notes.append(wording.UNCORRECTED)
    notes += wording.dropped_notes(results)

    outcome = description.outcome if scale == "response" else "the index"
    axis = Caption("Effect on ", outcome, f", with {100 * (1 - alpha):g}% interval")
    page = Page(f"Effect on {outcome}", [Section(header, rows)], notes=notes)
    return AggregateReport(page, table.assign(n_obs=means.n_obs), axis, reference=0.0, display=Display())
