"""Plots, through matplotlib. A table of estimates has a column `is_doubtful`, and its plot shows that."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._results.report.alignment import lines_in, lines_of
from skfe._results.report.axes import for_ratios, lay_out_periods, legend_above, literal, make_axes, spread_out
from skfe._results.report.display import Display
from skfe._results.report.wording import DOUBT_MARK

# Okabe and Ito's colours, each with a marker of its own, so that the plots work in grey too
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P")
_GUIDE = {"color": "0.6", "linewidth": 0.8}  # a grey line at zero, at the truth or at a reference period
_HOLLOW = {"s": 9, "color": "white", "linewidths": 0, "zorder": 3}  # laid over a dot


class EventPath(NamedTuple):
    """The estimates of an event study."""

    label: str
    variable: str
    treatment: str  # the term's second variable, if it has one
    table: pd.DataFrame  # tidy, by period
    is_reference: np.ndarray


def with_doubts(table: pd.DataFrame, doubts: Iterable[str]) -> pd.DataFrame:
    """A tidy table by term, ready to be plotted."""
    return table.assign(is_doubtful=table.index.get_level_values(-1).isin(list(doubts)))


def _mark_doubts(ax: Any, places: Any, table: pd.DataFrame) -> str:
    """Put the mark beside each doubtful estimate. Gives what the axis' label must then say of it."""
    is_doubtful = table.is_doubtful.eq(True).to_numpy()
    for point in zip(np.asarray(places)[is_doubtful], table.estimate[is_doubtful]):
        ax.annotate(DOUBT_MARK, point, xytext=(3, 3), textcoords="offset points", fontsize="x-small")
    return f"\n{DOUBT_MARK}: doubtful" if is_doubtful.any() else ""


def plot_estimates(tables: Mapping[Any, pd.DataFrame], label: str, display: Display, ax: Any) -> Any:
    """A dot and an interval for each term and model. The dot of a doubtful term is hollow."""
    terms = _terms_to_plot([term for table in tables.values() for term in table.index], display)
    lines = lines_of(terms, tables.values())
    height = 1.1 + len(lines) * (0.28 + 0.12 * len(tables))
    (ax,) = make_axes(ax, count=1 if terms else 0, width=6.0, height=height)
    offsets = (np.arange(len(tables)) - (len(tables) - 1) / 2) * min(0.2, 0.7 / len(tables))
    ax.axvline(1 if display.exponentiate else 0, **_GUIDE)
    dots = []
    note = ""
    for table, offset, colour, marker in zip(tables.values(), offsets, cycle(_COLOURS), cycle(_MARKERS)):
        table = table[table.index.isin(terms)]
        heights = np.array([lines.index(line) for line in lines_in(table)]) + offset
        ax.hlines(heights, table.conf_low, table.conf_high, color=colour, linewidth=1.5)
        dots += ax.plot(table.estimate, heights, marker, color=colour, markersize=5)
        is_doubtful = table.is_doubtful.to_numpy()
        if is_doubtful.any():
            ax.scatter(table.estimate[is_doubtful], heights[is_doubtful], marker=marker, **_HOLLOW)
            note = " (hollow: doubtful)"
    ax.set_yticks(range(len(lines)), [literal(line.label(display)) for line in lines])
    ax.set(ylim=(len(lines) - 0.5, -0.5), xlabel=label + note)
    if display.exponentiate:
        for_ratios(ax, "x")
    if len(tables) > 1:
        legend_above(ax, dots, list(tables))
    return ax


def _terms_to_plot(terms: Iterable[str], display: Display) -> list[str]:
    """An intercept would flatten the slopes."""
    terms = list(terms)
    display.require_some(terms)
    chosen = display.chosen(terms)
    return chosen if display.keep is not None else [term for term in chosen if term != "Intercept"] or chosen


def plot_margins(table: pd.DataFrame, label: str, reference: float | None, ax: Any) -> Any:
    """Estimates along the index's level that has the most values, and a colour for each combination of the others.

    They make a curve in a band if that level holds more than two numbers.
    """
    (ax,) = make_axes(ax, count=1, width=6.0, height=3.8)
    index = table.index
    keys = pd.concat([pd.Series(index.get_level_values(k)) for k in range(index.nlevels)], axis=1)
    along = max(reversed(range(keys.shape[1])), key=lambda k: _rank_as_axis(keys.iloc[:, k]))
    values = pd.Index(keys.iloc[:, along])
    is_curve = _rank_as_axis(keys.iloc[:, along])[0]
    categories = values.unique()
    places = values.to_numpy() if is_curve else categories.get_indexer(values)
    others = keys.iloc[:, [k for k in range(keys.shape[1]) if k != along]]
    series = np.array(
        [", ".join(f"{name} = {value}" for name, value in zip(others, row)) for row in others.to_numpy(object)]
    )
    names = list(dict.fromkeys(series))

    if reference is not None:
        ax.axhline(reference, **_GUIDE)
    lines, note = [], ""
    for number, (name, colour, marker) in enumerate(zip(names, cycle(_COLOURS), cycle(_MARKERS))):
        rows = np.flatnonzero(series == name)
        rows = rows[np.argsort(places[rows], kind="stable")]
        part, x = table.iloc[rows], places[rows]
        if is_curve:
            ax.fill_between(x, part.conf_low, part.conf_high, color=colour, alpha=0.15, linewidth=0)
            lines += ax.plot(x, part.estimate, marker + "-", color=colour, markersize=4)
        else:
            x = x + (number - (len(names) - 1) / 2) * min(0.15, 0.6 / len(names))
            ax.vlines(x, part.conf_low, part.conf_high, color=colour, linewidth=1.5)
            lines += ax.plot(x, part.estimate, marker, color=colour, markersize=5)
        note = _mark_doubts(ax, x, part) or note
    if not is_curve:
        ax.set_xticks(range(len(categories)), map(literal, categories))
        ax.set_xlim(-0.5, len(categories) - 0.5)
    elif values.dtype.kind in "iu":
        lay_out_periods(ax, values)
    ax.set(xlabel=literal(values.name) + note, ylabel=literal(label))
    if len(names) > 1:
        legend_above(ax, lines, names)
    return ax


def _rank_as_axis(values: pd.Series) -> tuple[bool, int]:
    """Whether they make a curve, and their number."""
    return values.dtype.kind in "iufM" and values.nunique() > 2 and not values.hasnans, values.nunique()


def plot_path(frame: pd.DataFrame, label: str, display: Display, ax: Any) -> np.ndarray:
    """Each term's estimate and interval against the bandwidth."""
    terms = _terms_to_plot(frame.index.unique("term"), display)
    axes = make_axes(ax, count=len(terms), width=2.7, height=2.5)
    for panel, term in zip(axes, terms):
        path = frame.xs(term, level="term").sort_index()
        panel.fill_between(path.index, path.conf_low, path.conf_high, color=_COLOURS[0], alpha=0.15, linewidth=0)
        panel.plot(path.index, path.estimate, "o-", color=_COLOURS[0], markersize=4)
        if path.conf_low.min() < 0 < path.conf_high.max():
            panel.axhline(0, **_GUIDE)
        xlabel = "Bandwidth L" + _mark_doubts(panel, path.index, path)
        panel.set(title=literal(display.label(term)), xlabel=xlabel, xticks=path.index[:: math.ceil(len(path) / 8)])
    axes[0].set_ylabel(label)
    return axes


def plot_thresholds(table: pd.DataFrame, outcome: str, label: str, display: Display, ax: Any) -> np.ndarray:
    """Each term's estimate and interval against the threshold."""
    terms = display.chosen(table.index.unique("term"))
    axes = make_axes(ax, count=len(terms), width=3.4, height=3.0)
    for panel, term in zip(axes, terms):
        path = table.xs(term, level="term")
        panel.axhline(1 if display.exponentiate else 0, **_GUIDE)
        panel.fill_between(path.index, path.conf_low, path.conf_high, color=_COLOURS[0], alpha=0.15, linewidth=0)
        panel.plot(path.index, path.estimate, "o-", color=_COLOURS[0], markersize=3)
        title = literal(display.label(term)) + " (doubtful)" * bool(path.is_doubtful.any())
        panel.set(title=title, xlabel=f"Threshold c of {literal(display.label(outcome))}")
        spread_out(panel, path.index.to_numpy())
        if display.exponentiate:
            for_ratios(panel, "y")
    axes[0].set_ylabel(literal(label))
    return axes


def plot_distributions(table: pd.DataFrame, outcome: str, band: str, ax: Any) -> Any:
    """Each scenario's distribution function within its band."""
    (ax,) = make_axes(ax, count=1, width=6.0, height=3.8)
    names = table.index.unique("scenario")
    lines = []
    for name, colour, marker in zip(names, cycle(_COLOURS), cycle(_MARKERS)):
        path = table.xs(name)
        ax.fill_between(path.index, path.conf_low, path.conf_high, color=colour, alpha=0.2, linewidth=0)
        lines += ax.plot(path.index, path.estimate, marker + "-", color=colour, markersize=3, linewidth=1.2)
    ax.set(xlabel="Threshold c", ylabel=f"P({literal(outcome)} ≤ c), with {band}", ylim=(0, 1))
    spread_out(ax, table.index.unique("threshold").to_numpy())
    legend_above(ax, lines, list(names))
    return ax


def plot_quantile_effects(table: pd.DataFrame, outcome: str, band: str, ax: Any) -> Any:
    """A dot and the band at each quantile. The dot is hollow where it may lie beyond the thresholds."""
    (ax,) = make_axes(ax, count=1, width=6.0, height=3.8)
    ax.axhline(0, **_GUIDE)
    ax.vlines(table.index, table.conf_low, table.conf_high, color=_COLOURS[0], linewidth=1.5)
    ax.plot(table.index, table.estimate, "o", color=_COLOURS[0], markersize=5)
    beyond = table[table.beyond_thresholds]
    ax.plot(beyond.index, beyond.estimate, "o", color=_COLOURS[0], markersize=5, markerfacecolor="white")
    note = " (hollow: may lie beyond the thresholds)" if len(beyond) else ""
    ax.set(xlabel="Quantile" + note, ylabel=f"Effect on {literal(outcome)}, with {band}")
    return ax


def plot_study(table: pd.DataFrame, label: str, ax: Any) -> np.ndarray:
    """For each term, where each estimator's estimates fall, against the truth."""
    terms = table.index.unique("term")
    names = list(table.index.unique("estimator"))
    axes = make_axes(ax, count=len(terms), width=3.2, height=1.3 + 0.35 * len(names))
    for panel, term in zip(axes, terms):
        cells = table.xs(term)
        for height, name, colour, marker in zip(range(len(names)), names, cycle(_COLOURS), cycle(_MARKERS)):
            if name in cells.index:
                cell = cells.loc[name]
                mean = cell.truth + cell.bias
                panel.hlines(height, mean - 1.96 * cell.spread, mean + 1.96 * cell.spread, color=colour, linewidth=1.5)
                panel.plot(mean, height, marker, color=colour, markersize=5)
                above = {"xytext": (0, 7), "textcoords": "offset points", "ha": "center"}
                style = {"fontsize": "small", "color": colour, "backgroundcolor": "white", "zorder": 1}
                panel.annotate(f"covers {cell.coverage:.0%}", (mean, height), **above, **style)
        panel.axvline(cells.truth.mean(), zorder=0, **_GUIDE)
        panel.set_yticks(range(len(names)), map(literal, names))
        panel.set(title=literal(term), xlabel=f"{label} (line: truth)", ylim=(len(names) - 0.5, -0.8))
    return axes


def plot_events(paths: Sequence[EventPath], label: str, display: Display, ax: Any) -> Any:
    """A dot and an interval for each period, and a hollow dot for a reference. Paths over one variable share axes."""
    variables = list(dict.fromkeys(path.variable for path in paths))
    axes = make_axes(ax, count=len(variables), width=6.0, height=3.6)
    for panel, variable in zip(axes, variables):
        in_panel = [path for path in paths if path.variable == variable]
        periods = in_panel[0].table.index.append([path.table.index for path in in_panel[1:]]).unique()
        all_places = lay_out_periods(panel, periods)
        spacing = np.diff(np.sort(all_places)).min() if len(periods) > 1 else all_places[0] - all_places[0]
        panel.axhline(1 if display.exponentiate else 0, **_GUIDE)
        note = ""
        for number, (path, colour, marker) in enumerate(zip(in_panel, cycle(_COLOURS), cycle(_MARKERS))):
            table = path.table
            places = all_places[periods.get_indexer(table.index)]
            for place in places[path.is_reference]:
                panel.axvline(place, linestyle="--", zorder=0, **_GUIDE)
            places = places + spacing * (number - (len(in_panel) - 1) / 2) * min(0.15, 0.6 / len(in_panel))
            panel.vlines(places, table.conf_low, table.conf_high, color=colour, linewidth=1.5)
            style = {"color": colour, "markersize": 5}
            panel.plot(places, table.estimate, marker, label=literal(_event_title(path, display)), **style)
            at_zero = table.estimate[path.is_reference]
            panel.plot(places[path.is_reference], at_zero, marker, markerfacecolor="white", **style)
            note = _mark_doubts(panel, places, table) or note
        reference = " (dashed: reference)" if any(path.is_reference.any() for path in in_panel) else ""
        panel.set(xlabel=literal(display.label(variable)) + reference + note, ylabel=literal(label))
        if display.exponentiate:
            for_ratios(panel, "y")
        if len(in_panel) > 1:
            panel.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
        else:
            panel.set_title(literal(_event_title(in_panel[0], display)))
    return axes[0] if len(axes) == 1 else axes


def _event_title(path: EventPath, display: Display) -> str:
    if path.label in (display.labels or {}):
        return display.label(path.label)
    by = f"by {display.label(path.variable)}"
    return f"Effect of {display.label(path.treatment)}, {by}" if path.treatment else f"Effect {by}"


def plot_effects(effects: Mapping[str, pd.Series], time_axes: Mapping[str, pd.Index], display: Display, ax: Any) -> Any:
    """A line for each effect that has a time axis, and a histogram for any other. Infinite levels are counted below."""
    display.require_some(effects)
    effects = {name: effects[name] for name in display.chosen(effects)}
    axes = make_axes(ax, count=len(effects), width=3.6, height=2.8)
    for panel, (name, levels) in zip(axes, effects.items()):
        limits = {"−∞": int(np.isneginf(levels).sum()), "+∞": int(np.isposinf(levels).sum())}
        hidden = ", ".join(f"{count:,} at {limit}" for limit, count in limits.items() if count)
        note = f"\n(not shown: {hidden})" if hidden else ""
        if name in time_axes:
            places = lay_out_periods(panel, time_axes[name])
            order = np.argsort(places)
            values = levels.where(np.isfinite(levels)).to_numpy()
            marker_size = 4 if len(levels) <= 60 else 1
            panel.plot(places[order], values[order], "o-", color=_COLOURS[0], markersize=marker_size)
            panel.set(title=literal(display.label(name)), xlabel="Period" + note, ylabel="Fixed effect")
        else:
            finite = levels[np.isfinite(levels)]
            bins = int(np.clip(1.5 * math.sqrt(len(finite)), 5, 50))
            panel.hist(finite, bins, color=_COLOURS[0], edgecolor="white", linewidth=0.5)
            panel.set(title=literal(display.label(name)), xlabel="Fixed effect" + note, ylabel="Levels")
            panel.yaxis.get_major_locator().set_params(integer=True)
    return axes[0] if len(axes) == 1 else axes
