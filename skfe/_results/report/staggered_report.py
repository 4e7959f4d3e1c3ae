"""The report of a staggered design's mean effects."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from skfe._results.estimates import Estimates
from skfe._results.report import plots, wording
from skfe._results.report.cells import Page, row_label
from skfe._results.report.display import Display, names_in
from skfe._results.report.estimate_tables import caveats, estimate_section
from skfe._results.report.margins_report import Caption, MarginsReport
from skfe._results.report.summary import about_errors
from skfe._results.results import Results

_EVENT = "Periods since adoption"
_HEADINGS = {"event": _EVENT, "cohort": "Cohort", "time": "Period", "term": "Treatment"}


class AggregateReport(MarginsReport):
    """A report of mean effects on the treated, which can also be plotted."""

    def plot(self, ax: Any = None, *, labels: Mapping[str, str] | None = None) -> Any:
        """Plot the effects with their intervals, and return the matplotlib axes. `labels` may rename "event"."""
        table = self._to_plot
        if table.index.name != "event":
            return super().plot(ax, labels=labels)
        has_reference = table.index.min() < 0 and -1 not in table.index
        path = table.reindex(table.index.union([-1])) if has_reference else table.copy()
        is_reference = ~path.index.isin(table.index)
        path.loc[is_reference, "estimate"] = 0.0
        given = Display(labels=labels).knowing(self._display.known)
        display = Display(labels={"event": _EVENT, "": ""} | dict(given.labels or {}))
        return plots.plot_events(
            [plots.EventPath("", "event", "", path, is_reference)], self._axis.shown(display), display, ax
        )


def report_aggregate(
    means: pd.DataFrame, results: Results, scale: str, alpha: float, fewest_behind: int, known: Iterable[str] = ()
) -> AggregateReport:
    """`known` holds further names that a plot's labels may refer to."""
    description = results.description
    table = Estimates.without_covariances(means.estimate, means.std_error, description.test_df).tidy(alpha)
    table["n_obs"] = means.n_obs.astype(int)
    labels = [row_label(label) for label in table.index]
    are_few = (means.n_behind < fewest_behind).tolist()
    too_few = f"under {fewest_behind} units or clusters cannot show their variance"
    doubts = results.doubtful_terms or {label: too_few for label, few in zip(labels, are_few) if few}
    is_doubtful = [few or bool(results.doubtful_terms) for few in are_few]
    heading = ", ".join(_HEADINGS[name] for name in table.index.names)
    section = estimate_section(heading, labels, table, description, alpha, Display(), is_doubtful if doubts else None)

    in_notes = results.doubtful_terms or ({"Marked rows": too_few} if doubts else {})
    notes = [*caveats(results, in_notes), f"The effects are means over rows. {about_errors(description)}"]
    notes += wording.dropped_notes(results)
    outcome = description.outcome if scale == "response" else "the index"
    axis = Caption("Effect on ", outcome, f", with {100 * (1 - alpha):g}% interval")
    page = Page(f"Effect on {outcome}", [section], notes=notes)
    display = Display().knowing([*known, *names_in(results), *_HEADINGS, *labels, outcome])
    return AggregateReport(page, table, doubts, is_doubtful, axis, reference=0.0, display=display)
