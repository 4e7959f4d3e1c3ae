"""Several fits side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from skfe._results.report import plots, wording
from skfe._results.report.cells import Cell, Marked, Page, Row, Section, number
from skfe._results.report.table import Report
from skfe._results.results import Results

_TITLES = {"coef": "Coefficients", "ape": "Average partial effects"}
_STARS = (0.10, 0.05, 0.01)


class Comparison(Report):
    """A report of several fits, which can also be plotted."""

    def plot(self, ax: Any = None) -> Any:
        """Plot each fit's estimates with their intervals, and return the matplotlib axes."""
        tables = {name: self._frame.xs(name) for name in self._frame.index.unique(0)}
        return plots.plot_estimates(tables, self._page.title, ax)


class Sensitivity(Comparison):
    """A report of one model at several bandwidths."""

    def plot(self, ax: Any = None) -> Any:
        """Plot each term's estimate against the bandwidth, on one axes for each term, and return those."""
        return plots.plot_path(self._frame, self._page.title, ax)


def side_by_side(fits: Mapping[str, Results], kind: str, alpha: float) -> Comparison:
    tables = {name: results.estimates(kind).tidy(alpha) for name, results in fits.items()}
    facts = [_facts(results) for results in fits.values()]
    fact_rows = [
        [label, *(of_fit[label] for of_fit in facts)] for label in facts[0] if any(of_fit[label] for of_fit in facts)
    ]
    sections = [
        Section(["", *map(str, fits)], _estimate_rows(list(tables.values()), list(fits.values()))),
        Section([""] * (len(fits) + 1), fact_rows),
    ]
    frame = pd.concat(tables, names=["model", "term"])
    return Comparison(Page(_TITLES[kind], sections, notes=_notes(fits, kind)), frame)


def by_bandwidth(fits: Mapping[int, Results], kind: str, alpha: float) -> Sensitivity:
    tables = {bandwidth: results.estimates(kind).tidy(alpha) for bandwidth, results in fits.items()}
    headed = {f"L = {bandwidth}": results for bandwidth, results in fits.items()}
    widest = fits[max(fits)]
    note = f"{wording.family(widest)} model; correction: {wording.correction(widest)}. L = 0 assumes strict exogeneity."
    section = Section(["", *headed], _estimate_rows(list(tables.values()), list(fits.values())))
    frame = pd.concat(tables, names=["bandwidth", "term"])
    return Sensitivity(Page(f"{_TITLES[kind]} by bandwidth", [section], notes=[note, *_notes(headed, kind)]), frame)


def _facts(results: Results) -> dict[str, str]:
    description = results.description
    return {
        "Outcome": description.outcome,
        "Model": wording.family(results),
        "Unit effects": f"{description.unit}, {description.estimator}" if description.estimator else "",
        "Correction": "" if description.estimator else wording.correction(results),
        "Bandwidth": str(results.bandwidth) if wording.uses_bandwidth(results) else "",
        "Fixed effects": ", ".join(results.fixed_effects) or ("" if description.estimator else "none"),
        "Standard errors": wording.covariance(results, brief=True),
        "Complete rows": f"{results.n_obs:,}",
        "Rows used": f"{results.n_obs_used:,}",
    }


def _estimate_rows(tables: list[pd.DataFrame], fits: list[Results]) -> list[Row]:
    """For each term, the starred estimates above their standard errors."""
    rows: list[Row] = []
    for term in dict.fromkeys(term for table in tables for term in table.index):
        estimates: list[Cell] = [term]
        errors: list[Cell] = [""]
        for table, results in zip(tables, fits):
            if term in table.index:
                row = table.loc[term]
                mark = "".join("*" for level in _STARS if row.p_value < level)
                if term in results.doubtful_terms:
                    mark = wording.DOUBT_MARK  # stars would claim what is in doubt
                estimates.append(Marked(number(row.estimate, 3), mark))
                errors.append(Marked(f"({number(row.std_error, 3)}", ")"))
            else:
                estimates.append("")
                errors.append("")
        rows += [estimates, errors]
    return rows


def _notes(fits: Mapping[str, Results], kind: str) -> list[str]:
    failed = [f"WARNING: {name} did not converge." for name, results in fits.items() if not results.converged]
    notes = ["Standard errors in parentheses. * p<0.10, ** p<0.05, *** p<0.01.", *failed]
    if any(wording.doubts(results, results.estimates(kind).values.index) for results in fits.values()):
        notes.append(f"{wording.DOUBT_MARK} Doubtful: do not trust the estimate or its error. See doubtful_terms_.")
    return notes
