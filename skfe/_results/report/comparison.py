"""Several fits side by side."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from skfe._core.arguments import check
from skfe._core.messages import listing
from skfe._results.doubted import among
from skfe._results.fit_statistics import find_fit_statistics
from skfe._results.report import plots, wording
from skfe._results.report.cells import Cell, Marked, Page, Row, Section, p_value
from skfe._results.report.display import Display, Patterns, ratio_name
from skfe._results.report.table import Report
from skfe._results.results import Results
from skfe.exceptions import ParameterError

_TITLES = {"coef": "Coefficients", "ape": "Average partial effects", "ancillary": "Ancillary parameters"}
_STARS = (0.10, 0.05, 0.01)
_STATISTICS = {  # name → label, and decimals
    "n_obs": ("Observations", 0),
    "loglik": ("Log-likelihood", 1),
    "loglik_null": ("Null log-likelihood", 1),
    "pseudo_r2": ("Pseudo R²", 3),
    "deviance": ("Deviance", 1),
    "aic": ("AIC", 1),
    "bic": ("BIC", 1),
    "wald": ("Wald χ²", 2),
    "wald_df": ("Wald df", 0),
    "wald_p_value": ("Wald p", 3),
}


class Comparison(Report):
    """A report of several fits, which can also be plotted."""

    def __init__(
        self,
        page: Page,
        tables: Mapping[Any, pd.DataFrame],
        fits: Mapping[Any, Results],
        by: str,
        label: str,
        display: Display,
    ) -> None:
        """`by` names the fits' level of the frame, and `label` the estimates' axis."""
        doubts = {name: among(results.doubtful_terms, tables[name].index) for name, results in fits.items()}
        in_all = {f"{term} in {name}": reason for name, of_fit in doubts.items() for term, reason in of_fit.items()}
        super().__init__(page, pd.concat(tables, names=[by, "term"]), in_all)
        self._tables = {name: plots.with_doubts(table, doubts[name]) for name, table in tables.items()}
        self._label = label
        self._display = display

    def plot(
        self, ax: Any = None, *, keep: Patterns = None, drop: Patterns = None, labels: Mapping[str, Any] | None = None
    ) -> Any:
        """Plot each fit's estimates with their intervals, and return the matplotlib axes.

        `keep`, `drop` and `labels` are as in :func:`compare`, and come on top of the table's. An intercept is left out,
        unless `keep` asks for it.
        """
        return plots.plot_estimates(self._tables, self._label, self._narrowed(keep, drop, labels), ax)

    def _narrowed(self, keep: Patterns, drop: Patterns, labels: Mapping[str, Any] | None) -> Display:
        check(labels=labels)
        own = self._display
        return Display(
            own.exponentiate, own.keep if keep is None else keep, drop, {**(own.labels or {}), **(labels or {})}
        )


class Sensitivity(Comparison):
    """A report of one model at several bandwidths."""

    def plot(
        self, ax: Any = None, *, keep: Patterns = None, drop: Patterns = None, labels: Mapping[str, Any] | None = None
    ) -> Any:
        """Plot each term's estimate against the bandwidth, on one axes for each term, and return those."""
        return plots.plot_path(
            pd.concat(self._tables, names=["bandwidth", "term"]), self._label, self._narrowed(keep, drop, labels), ax
        )


def side_by_side(
    fits: Mapping[str, Results], kind: str, alpha: float, display: Display, statistics: Sequence[str]
) -> Comparison:
    tables = {
        name: display.scaled(results.estimates(kind).tidy(alpha), kind, results.description)
        for name, results in fits.items()
    }
    display.require_some(term for table in tables.values() for term in table.index)
    tables = {name: display.select(table) for name, table in tables.items()}
    facts = [_facts(results, display) | _statistics(results, statistics) for results in fits.values()]
    fact_rows = [
        [display.label(label), *(of_fit[label] for of_fit in facts)]
        for label in facts[0]
        if any(of_fit[label] for of_fit in facts)
    ]
    sections = [
        Section(["", *map(str, fits)], _estimate_rows(list(tables.values()), list(fits.values()), display)),
        Section([""] * (len(fits) + 1), fact_rows),
    ]
    title = _TITLES[kind]
    if display.exponentiate:
        names = dict.fromkeys(f"{ratio_name(kind, results.description).lower()}s" for results in fits.values())
        title = " and ".join(names).capitalize()
    page = Page(title, sections, notes=_notes(fits, tables.values()))
    return Comparison(page, tables, fits, "model", title, display)


def by_bandwidth(fits: Mapping[int, Results], kind: str, alpha: float) -> Sensitivity:
    tables = {bandwidth: results.estimates(kind).tidy(alpha) for bandwidth, results in fits.items()}
    headed = {f"L = {bandwidth}": results for bandwidth, results in fits.items()}
    widest = fits[max(fits)]
    note = f"{wording.family(widest)} model; correction: {wording.correction(widest)}. L = 0 assumes strict exogeneity."
    section = Section(["", *headed], _estimate_rows(list(tables.values()), list(fits.values()), Display()))
    page = Page(f"{_TITLES[kind]} by bandwidth", [section], notes=[note, *_notes(headed, tables.values())])
    return Sensitivity(page, tables, fits, "bandwidth", wording.AXIS_LABELS[kind], Display())


def _statistics(results: Results, names: Sequence[str]) -> dict[str, str]:
    unknown = [name for name in names if name not in _STATISTICS]
    if unknown:
        raise ParameterError(f"statistics holds {listing(unknown)}, but may hold only {listing(_STATISTICS, 10)}.")
    cells = {}
    for name, value in find_fit_statistics(results)[list(names)].items() if names else ():
        label, decimals = _STATISTICS[name]
        cells[label] = "" if pd.isna(value) else p_value(value) if name == "wald_p_value" else f"{value:,.{decimals}f}"
    return cells


def _facts(results: Results, display: Display) -> dict[str, str]:
    description = results.description
    return {
        "Outcome": display.label(description.outcome),
        "Model": wording.family(results),
        "Unit effects": f"{description.unit}, {description.estimator}" if description.estimator else "",
        "Correction": "" if description.estimator else wording.correction(results),
        "Bandwidth": str(results.bandwidth)
        if results.correction.uses_bandwidth and not results.has_idle_correction
        else "",
        "Fixed effects": ", ".join(map(display.label, results.fixed_effects))
        or ("" if description.estimator else "none"),
        "Standard errors": wording.covariance(results, brief=True),
        "Complete rows": f"{results.n_obs:,}",
        "Rows used": f"{results.n_obs_used:,}",
    }


def _estimate_rows(tables: list[pd.DataFrame], fits: list[Results], display: Display) -> list[Row]:
    """For each term, the starred estimates above their standard errors."""
    rows: list[Row] = []
    for term in display.chosen(term for table in tables for term in table.index):
        estimates: list[Cell] = [display.label(term)]
        errors: list[Cell] = [""]
        for table, results in zip(tables, fits):
            if term in table.index:
                row = table.loc[term]
                mark = "".join("*" for level in _STARS if row.p_value < level)
                if term in results.doubtful_terms:
                    mark = wording.DOUBT_MARK  # stars would claim what is in doubt
                estimates.append(Marked(display.number(row.estimate, 3), mark))
                errors.append(Marked(f"({display.number(row.std_error, 3)}", ")"))
            else:
                estimates.append("")
                errors.append("")
        rows += [estimates, errors]
    return rows


def _notes(fits: Mapping[str, Results], tables: Iterable[pd.DataFrame]) -> list[str]:
    failed = [note for name, results in fits.items() for note in wording.not_converged(results, name)]
    notes = ["Standard errors in parentheses. * p<0.10, ** p<0.05, *** p<0.01.", *failed]
    if any(among(results.doubtful_terms, table.index) for results, table in zip(fits.values(), tables)):
        notes.append(f"{wording.DOUBT_MARK} Doubtful: do not trust the estimate or its error. See doubtful_terms_.")
    notes += [f"{name}: {note}" for name, results in fits.items() for note in wording.associations(results)]
    return notes
