"""The report of a simulation study."""

from typing import Any

import pandas as pd

from skfe._results.report import plots, wording
from skfe._results.report.cells import Page, Section, number
from skfe._results.report.table import Report
from skfe.exceptions import ParameterError


class StudyReport(Report):
    """A report of how several estimators fare on drawn outcomes, which can also be plotted."""

    def plot(self, ax: Any = None, *, kind: str | None = None) -> Any:
        """Plot each estimator's mean estimate ± 1.96 times its spread, against the truth.

        There is one axes for each term. `kind` is "coef" or "ape"; by default "ape", if there are any.
        """
        kinds = list(self._frame.index.unique("kind"))
        kind = kind or kinds[-1]
        if kind not in kinds:
            raise ParameterError(f"kind must be one of {kinds}, not {kind!r}.")
        return plots.plot_study(self._frame.xs(kind), wording.HEADINGS[kind], ax)


def report_study(table: pd.DataFrame, names: list[str], n_draws: int) -> StudyReport:
    sections = []
    for kind in table.index.unique("kind"):
        rows = []
        for (term, name), cell in table.xs(kind).iterrows():
            figures = [number(cell[column], 3) for column in ("truth", "bias", "spread", "mean_error")]
            rows.append([f"{term}: {name}", *figures, number(cell.coverage, 2), number(cell.doubted, 2)])
        header = [wording.HEADINGS[kind], "Truth", "Bias", "Spread", "Mean error", "Coverage", "Doubted"]
        sections.append(Section(header, rows))

    notes = [
        "Spread is the standard deviation of the estimates, and mean error the mean of their standard errors. "
        "Coverage is that of 95% intervals. Doubted is the share of fits with the term in doubtful_terms_."
    ]
    counts = table.n_draws.groupby("estimator").max()
    for name in names:
        if counts.get(name, 0) < n_draws:
            notes.append(f"WARNING: {name} failed on {n_draws - counts.get(name, 0):,} draws, which are left out.")
    return StudyReport(Page(f"Simulation study of {n_draws:,} draws", sections, notes=notes), table, doubts={})
