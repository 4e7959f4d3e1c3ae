"""Several fits side by side."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from skfe._core.messages import listing
from skfe._results.doubted import among
from skfe._results.fit_statistics import find_fit_statistics
from skfe._results.report import plots, wording
from skfe._results.report.alignment import Bases, aligned, lines_in, lines_of
from skfe._results.report.cells import Cell, Marked, Page, Row, Section, frame_key, p_value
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
        shown: Mapping[Any, pd.DataFrame],
        fits: Mapping[Any, Results],
        by: str,
        label: str,
        display: Display,
    ) -> None:
        """The `tables` make the frame, whose level of fits `by` names. `shown` is plotted, on an axis with `label`."""
        doubts = {name: among(results.doubtful_terms, tables[name].index) for name, results in fits.items()}
        in_all = {f"{term} in {name}": reason for name, of_fit in doubts.items() for term, reason in of_fit.items()}
        frame = pd.concat(list(tables.values()), keys=[frame_key(name) for name in tables], names=[by, "term"])
        super().__init__(page, frame, in_all)
        self._tables = shown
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
        own = self._display
        given = Display(labels=labels).knowing(own.known)
        labels = {**(own.labels or {}), **(given.labels or {})}
        return replace(own, keep=own.keep if keep is None else keep, drop=drop, labels=labels)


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
    fits: Mapping[str, Results],
    bases: Mapping[str, Bases],
    kind: str,
    alpha: float,
    display: Display,
    statistics: Sequence[str],
    known: Iterable[str],
) -> Comparison:
    """`known` holds the names that the display's patterns and labels may refer to."""
    facts = [_facts(results, display) | _statistics(results, statistics) for results in fits.values()]
    display = display.knowing([*known, *facts[0]])
    tables = {
        name: display.scaled(results.estimates(kind).tidy(alpha), kind, results.description)
        for name, results in fits.items()
    }
    display.require_some(term for table in tables.values() for term in table.index)
    tables = {name: display.select(table) for name, table in tables.items()}
    shown = _shown(tables, fits, bases)
    fact_rows = [
        [display.label(label), *(of_fit[label] for of_fit in facts)]
        for label in facts[0]
        if any(of_fit[label] for of_fit in facts)
    ]
    sections = [
        Section(["", *map(str, fits)], _estimate_rows(shown, display)),
        Section([""] * (len(fits) + 1), fact_rows),
    ]
    title = _TITLES[kind]
    if display.exponentiate:
        names = dict.fromkeys(f"{ratio_name(kind, results.description).lower()}s" for results in fits.values())
        title = " and ".join(names).capitalize()
    notes = _notes(fits, tables.values())
    if any(line.base for table in shown.values() for line in lines_in(table)):
        notes.append("The models hold some categories against different bases, so these have separate rows.")
    return Comparison(Page(title, sections, notes=notes), tables, shown, fits, "model", title, display)


def by_bandwidth(fits: Mapping[int, Results], kind: str, alpha: float, known: Iterable[str]) -> Sensitivity:
    tables = {bandwidth: results.estimates(kind).tidy(alpha) for bandwidth, results in fits.items()}
    headed = {f"L = {bandwidth}": results for bandwidth, results in fits.items()}
    widest = fits[max(fits)]
    note = f"{wording.family(widest)} model; correction: {wording.correction(widest)}. L = 0 assumes strict exogeneity."
    if widest.description.named_event is not None:
        note += f" The event is {widest.description.outcome} = {widest.description.named_event}."
    shown, display = _shown(tables, fits, bases={}), Display().knowing(known)
    section = Section(["", *headed], _estimate_rows(shown, display))
    page = Page(f"{_TITLES[kind]} by bandwidth", [section], notes=[note, *_notes(headed, tables.values())])
    return Sensitivity(page, tables, shown, fits, "bandwidth", wording.AXIS_LABELS[kind], display)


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
    event = "" if description.named_event is None else f" = {display.label(description.named_event)}"
    return {
        "Outcome": display.label(description.outcome) + event,
        "Model": wording.family(results),
        "Unit effects": f"{display.label(str(description.unit))}, {description.estimator}"
        if description.estimator
        else "",
        "Correction": "" if description.estimator else wording.correction(results),
        "Bandwidth": str(results.bandwidth)
        if results.correction.uses_bandwidth and not results.has_idle_correction
        else "",
        "Fixed effects": ", ".join(map(display.label, results.fixed_effects))
        or ("" if description.estimator else "none"),
        "Standard errors": wording.covariance(results, brief=True, label=display.label),
        "Complete rows": f"{results.n_obs:,}",
        "Rows used": f"{results.n_obs_used:,}",
    }


def _shown(
    tables: Mapping[Any, pd.DataFrame], fits: Mapping[Any, Results], bases: Mapping[Any, Bases]
) -> dict[Any, pd.DataFrame]:
    """The tables as they are printed and plotted."""
    return aligned({name: plots.with_doubts(tables[name], fits[name].doubtful_terms) for name in fits}, bases)


def _estimate_rows(shown: Mapping[Any, pd.DataFrame], display: Display) -> list[Row]:
    """For each term, the starred estimates above their standard errors."""
    columns = [dict(zip(lines_in(table), table.itertuples())) for table in shown.values()]
    terms = display.chosen(term for table in shown.values() for term in table.index)
    rows: list[Row] = []
    for line in lines_of(terms, shown.values()):
        estimates: list[Cell] = [line.label(display)]
        errors: list[Cell] = [""]
        for column in columns:
            if line in column:
                row = column[line]
                mark = "".join("*" for level in _STARS if row.p_value < level)
                if row.is_doubtful:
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
