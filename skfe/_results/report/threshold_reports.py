"""The reports of a distribution regression: its summary, its distributions and its quantile effects."""

from typing import Any

import pandas as pd

from skfe._results.by_threshold import Bands, ThresholdResults
from skfe._results.doubted import among
from skfe._results.report import plots, wording
from skfe._results.report.cells import Page, Section, number
from skfe._results.report.display import Display, ratio_name
from skfe._results.report.estimate_tables import estimate_section
from skfe._results.report.table import Report


class _BandReport(Report):
    def __init__(self, page: Page, frame: pd.DataFrame, outcome: str, bands: Bands) -> None:
        super().__init__(page, frame, bands.doubts)
        self._outcome = outcome
        self._band = _band_name(bands.alpha) + " (doubtful)" * bool(bands.doubts)


class DistributionReport(_BandReport):
    """A report of the outcome's distribution under scenarios, which can also be plotted."""

    def plot(self, ax: Any = None) -> Any:
        """Plot each distribution function within its band, and return the matplotlib axes."""
        return plots.plot_distributions(self._frame, self._outcome, self._band, ax)


class QuantileReport(_BandReport):
    """A report of quantile effects, which can also be plotted."""

    def plot(self, ax: Any = None) -> Any:
        """Plot the effect and its band at each quantile, and return the matplotlib axes."""
        return plots.plot_quantile_effects(self._frame, self._outcome, self._band, ax)


def shown_by_threshold(results: ThresholdResults, kind: str, alpha: float, display: Display) -> pd.DataFrame:
    table = display.scaled(results.tidy(kind, alpha), kind, results.description)
    terms = table.index.get_level_values("term")
    display.require_some(terms)
    return table[terms.isin(display.chosen(terms))]


def summarise_thresholds(results: ThresholdResults, kind: str, alpha: float, display: Display) -> Report:
    description = results.description
    table = shown_by_threshold(results, kind, alpha, display)
    terms = display.chosen(table.index.unique("term"))
    doubts = among(results.doubtful_terms, terms)
    heading = ratio_name(kind, description) if display.exponentiate else wording.HEADINGS[kind]
    sections = []
    for term in terms:
        path = table.xs(term, level="term")
        title = f"{heading} of {wording.marked(display.label(term), term in doubts)}"
        sections.append(estimate_section(title, map(_place, path.index), path, description, alpha, display))
    sections = sections or [estimate_section("", [], table, description, alpha, display)]
    below = "a ratio under 1" if display.exponentiate else "a negative estimate"
    notes = [
        f"At each threshold c the event is that {display.label(description.outcome)} is at most c, so {below} "
        "means higher outcomes. Each interval holds for its own threshold, not for all at once."
    ]
    notes += [
        *wording.doubt_notes(doubts),
        *wording.dropped_notes(results),
        *_about_the_fit(results),
        *description.remarks,
    ]
    return Report(Page(description.title, sections, _facts(results, display), notes), table, doubts)


def report_distributions(results: ThresholdResults, bands: Bands) -> DistributionReport:
    columns = {"estimate": bands.values, "std_error": bands.std_errors, "conf_low": bands.low, "conf_high": bands.high}
    index = pd.MultiIndex.from_product([bands.names, bands.thresholds], names=["scenario", "threshold"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    sections = []
    for name in bands.names:
        rows = [[_place(threshold), *map(number, row)] for threshold, *row in table.xs(name).itertuples()]
        sections.append(Section([name, "Share at most c", "Std. error", "Band, low", "Band, high"], rows))
    outcome = results.description.outcome
    page = Page(f"Distribution of {outcome}", sections, notes=_about_bands(results, bands, "scenarios and thresholds"))
    return DistributionReport(page, table, outcome, bands)


def report_quantile_effects(results: ThresholdResults, bands: Bands, table: pd.DataFrame) -> QuantileReport:
    rows = []
    for level, *values, is_beyond in table.itertuples():
        rows.append([f"{level:g}", *map(number, values), wording.DOUBT_MARK if is_beyond else ""])
    section = Section(["Quantile", "Baseline", "Changed", "Effect", "Band, low", "Band, high", ""], rows)
    notes = [f"Each quantile is rounded up to one of the {len(bands.thresholds):,} thresholds. The band allows for it."]
    if table.beyond_thresholds.any():
        notes.append(f"{wording.DOUBT_MARK} Doubtful: the quantile may lie beyond the first or the last threshold.")
    outcome = results.description.outcome
    page = Page(f"Quantile effects on {outcome}", [section], notes=notes + _about_bands(results, bands, "quantiles"))
    return QuantileReport(page, table, outcome, bands)


def _place(threshold: float) -> str:
    return f"c = {threshold:.6g}"


def _band_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% uniform band"


def _facts(results: ThresholdResults, display: Display) -> list[tuple[str, str]]:
    used = results.n_obs_used
    rows = f"{results.n_obs:,} complete, {used.min():,} to {used.max():,} used at a threshold"
    if results.description.is_weighted:
        rows += ", weighted"
    effects = [f"{display.label(name)} ({levels.shape[1]:,} levels)" for name, levels in results.fixed_effects.items()]
    facts = {
        "Outcome": display.label(results.description.outcome),
        "Thresholds": f"{len(used):,}, from {used.index[0]:.6g} to {used.index[-1]:.6g}",
        "Bias correction": wording.correction(results),
        "Fixed effects": ", ".join(effects),
        "Rows": rows,
        "Rows dropped": wording.dropped_rows(results),
        "Standard errors": wording.covariance(results, label=display.label),
    }
    return [(name, value) for name, value in facts.items() if value]


def _about_the_fit(results: ThresholdResults) -> list[str]:
    notes = [f"WARNING: left out {_place(c)}: {reason}." for c, reason in results.dropped_thresholds.items()]
    if results.bias_correction:
        notes.append("The correction assumes strict exogeneity of the regressors.")
    elif results.fixed_effects:
        notes.append(wording.UNCORRECTED)
    return notes


def _about_bands(results: ThresholdResults, bands: Bands, over: str) -> list[str]:
    target = "counts the sampling of the clusters" if bands.samples_clusters else "holds the units and periods fixed"
    note = f"The {_band_name(bands.alpha)} covers all {over} at once, and {target}."
    note += f" Its critical value is {bands.critical_value:.2f}."
    if results.description.clusters:
        note += f" Errors are {wording.covariance(results)}."
    return [note, *wording.doubt_notes(bands.doubts), *_about_the_fit(results)]
