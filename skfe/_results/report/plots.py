"""Plots, through matplotlib."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe.exceptions import ParameterError

# Okabe and Ito's colours, each with a marker of its own, so that the plots work in grey too
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9")
_MARKERS = ("o", "s", "^", "D", "v", "P")
_GUIDE = {"color": "0.6", "linewidth": 0.8}  # a grey line at zero, at the truth or at a reference period


class EventPath(NamedTuple):
    """The estimates of an event study."""

    label: str
    variable: str
    table: pd.DataFrame  # tidy, by period
    is_reference: np.ndarray


def _axes(ax: Any, count: int, width: float, height: float) -> np.ndarray:
    """The caller's axes, or new ones of this size each, at most three to a row."""
    if not count:
        raise ParameterError("The model has nothing of this kind to plot.")
    if isinstance(ax, str):
        raise ParameterError(f"ax must be matplotlib axes, not {ax!r}. Only a model's own plot() takes a kind first.")
    if ax is not None:
        if np.size(ax) != count:
            raise ParameterError(f"This plot needs {count} axes, but ax holds {np.size(ax)}.")
        return np.ravel(ax)
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    n_rows = math.ceil(count / 3)
    n_columns = math.ceil(count / n_rows)
    figure = plt.figure(figsize=(width * n_columns, height * n_rows), layout="constrained")
    axes = np.array([figure.add_subplot(n_rows, n_columns, i + 1) for i in range(count)])
    for new in axes:
        new.spines[["top", "right"]].set_visible(False)
    return axes


def _literal(text: Any) -> str:
    return str(text).replace("$", r"\$")


def _legend(ax: Any, handles: list[Any], names: list[Any], **place: Any) -> None:
    legend = ax.legend(handles, ["label"] * len(handles), frameon=False, **place)
    for text, name in zip(legend.get_texts(), names):  # older releases skip a label that starts with "_"
        text.set_text(_literal(name))


def plot_estimates(tables: Mapping[Any, pd.DataFrame], label: str, ax: Any) -> Any:
    """A dot and an interval for each term and model."""
    terms = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    height = 1.1 + len(terms) * (0.28 + 0.12 * len(tables))
    (ax,) = _axes(ax, count=1 if terms else 0, width=6.0, height=height)
    offsets = (np.arange(len(tables)) - (len(tables) - 1) / 2) * min(0.2, 0.7 / len(tables))
    ax.axvline(0, **_GUIDE)
    dots = []
    for table, offset, colour, marker in zip(tables.values(), offsets, cycle(_COLOURS), cycle(_MARKERS)):
        heights = np.array([terms.index(term) for term in table.index]) + offset
        ax.hlines(heights, table.conf_low, table.conf_high, color=colour, linewidth=1.5)
        dots += ax.plot(table.estimate, heights, marker, color=colour, markersize=5)
    ax.set_yticks(range(len(terms)), map(_literal, terms))
    ax.set(ylim=(len(terms) - 0.5, -0.5), xlabel=label)
    if len(tables) > 1:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(len(tables), 4)}
        _legend(ax, dots, list(tables), **place)
    return ax


def plot_path(frame: pd.DataFrame, label: str, ax: Any) -> np.ndarray:
    """Each term's estimate and interval against the bandwidth."""
    terms = frame.index.unique("term")
    axes = _axes(ax, count=len(terms), width=2.7, height=2.5)
    for panel, term in zip(axes, terms):
        path = frame.xs(term, level="term").sort_index()
        panel.fill_between(path.index, path.conf_low, path.conf_high, color=_COLOURS[0], alpha=0.15, linewidth=0)
        panel.plot(path.index, path.estimate, "o-", color=_COLOURS[0], markersize=4)
        if path.conf_low.min() < 0 < path.conf_high.max():
            panel.axhline(0, **_GUIDE)
        panel.set(title=_literal(term), xlabel="Bandwidth L", xticks=path.index[:: math.ceil(len(path) / 8)])
    axes[0].set_ylabel(label.removesuffix("s by bandwidth"))
    return axes


def plot_thresholds(table: pd.DataFrame, outcome: str, label: str, ax: Any) -> np.ndarray:
    """Each term's estimate and interval against the threshold."""
    terms = table.index.unique("term")
    axes = _axes(ax, count=len(terms), width=3.4, height=3.0)
    for panel, term in zip(axes, terms):
        path = table.xs(term, level="term")
        panel.axhline(0, **_GUIDE)
        panel.fill_between(path.index, path.conf_low, path.conf_high, color=_COLOURS[0], alpha=0.15, linewidth=0)
        panel.plot(path.index, path.estimate, "o-", color=_COLOURS[0], markersize=3)
        panel.set(title=_literal(term), xlabel=f"Threshold c of {_literal(outcome)}")
    axes[0].set_ylabel(_literal(label))
    return axes


def plot_distributions(table: pd.DataFrame, outcome: str, band: str, ax: Any) -> Any:
    """Each scenario's distribution function within its band."""
    (ax,) = _axes(ax, count=1, width=6.0, height=3.8)
    names = table.index.unique("scenario")
    lines = []
    for name, colour, marker in zip(names, cycle(_COLOURS), cycle(_MARKERS)):
        path = table.xs(name)
        ax.fill_between(path.index, path.conf_low, path.conf_high, color=colour, alpha=0.2, linewidth=0)
        lines += ax.plot(path.index, path.estimate, marker + "-", color=colour, markersize=3, linewidth=1.2)
    ax.set(xlabel="Threshold c", ylabel=f"P({_literal(outcome)} ≤ c), with {band}", ylim=(0, 1))
    _legend(ax, lines, list(names), loc="upper left")
    return ax


def plot_quantile_effects(table: pd.DataFrame, outcome: str, band: str, ax: Any) -> Any:
    """A dot and the band at each quantile. The dot is hollow where it may lie beyond the thresholds."""
    (ax,) = _axes(ax, count=1, width=6.0, height=3.8)
    ax.axhline(0, **_GUIDE)
    ax.vlines(table.index, table.conf_low, table.conf_high, color=_COLOURS[0], linewidth=1.5)
    ax.plot(table.index, table.estimate, "o", color=_COLOURS[0], markersize=5)
    beyond = table[table.beyond_thresholds]
    ax.plot(beyond.index, beyond.estimate, "o", color=_COLOURS[0], markersize=5, markerfacecolor="white")
    note = " (hollow: may lie beyond the thresholds)" if len(beyond) else ""
    ax.set(xlabel="Quantile" + note, ylabel=f"Effect on {_literal(outcome)}, with {band}")
    return ax


def plot_study(table: pd.DataFrame, label: str, ax: Any) -> np.ndarray:
    """For each term, where each estimator's estimates fall, against the truth."""
    terms = table.index.unique("term")
    names = list(table.index.unique("estimator"))
    axes = _axes(ax, count=len(terms), width=3.2, height=1.3 + 0.35 * len(names))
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
        panel.set_yticks(range(len(names)), map(_literal, names))
        panel.set(title=_literal(term), xlabel=f"{label} (line: truth)", ylim=(len(names) - 0.5, -0.8))
    return axes


def plot_events(paths: Sequence[EventPath], label: str, ax: Any) -> Any:
    """A dot and an interval for each period, and a hollow dot for a reference. Paths over one variable share axes."""
    variables = list(dict.fromkeys(path.variable for path in paths))
    axes = _axes(ax, count=len(variables), width=6.0, height=3.6)
    for panel, variable in zip(axes, variables):
        in_panel = [path for path in paths if path.variable == variable]
        periods = in_panel[0].table.index.append([path.table.index for path in in_panel[1:]]).unique()
        all_places = _lay_out_periods(panel, periods)
        spacing = np.diff(np.sort(all_places)).min() if len(periods) > 1 else all_places[0] - all_places[0]
        panel.axhline(0, **_GUIDE)
        for number, (path, colour, marker) in enumerate(zip(in_panel, cycle(_COLOURS), cycle(_MARKERS))):
            table = path.table
            places = all_places[periods.get_indexer(table.index)]
            for place in places[path.is_reference]:
                panel.axvline(place, linestyle="--", zorder=0, **_GUIDE)
            places = places + spacing * (number - (len(in_panel) - 1) / 2) * min(0.15, 0.6 / len(in_panel))
            panel.vlines(places, table.conf_low, table.conf_high, color=colour, linewidth=1.5)
            style = {"color": colour, "markersize": 5}
            panel.plot(places, table.estimate, marker, label=_literal(path.label), **style)
            at_zero = table.estimate[path.is_reference]
            panel.plot(places[path.is_reference], at_zero, marker, markerfacecolor="white", **style)
        has_reference = any(path.is_reference.any() for path in in_panel)
        panel.set(xlabel=_literal(variable) + (" (dashed: reference)" if has_reference else ""), ylabel=label)
        if len(in_panel) > 1:
            panel.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
        else:
            panel.set_title(_literal(in_panel[0].label))
    return axes[0] if len(axes) == 1 else axes


def plot_effects(effects: Mapping[str, pd.Series], time_axes: Mapping[str, pd.Index], ax: Any) -> Any:
    """A line for each effect that has a time axis, and a histogram for any other. Infinite levels are counted below."""
    axes = _axes(ax, count=len(effects), width=3.6, height=2.8)
    for panel, (name, levels) in zip(axes, effects.items()):
        limits = {"−∞": int(np.isneginf(levels).sum()), "+∞": int(np.isposinf(levels).sum())}
        hidden = ", ".join(f"{count:,} at {limit}" for limit, count in limits.items() if count)
        note = f"\n(not shown: {hidden})" if hidden else ""
        if name in time_axes:
            places = _lay_out_periods(panel, time_axes[name])
            order = np.argsort(places)
            values = levels.where(np.isfinite(levels)).to_numpy()
            marker_size = 4 if len(levels) <= 60 else 1
            panel.plot(places[order], values[order], "o-", color=_COLOURS[0], markersize=marker_size)
            panel.set(title=_literal(name), xlabel="Period" + note, ylabel="Fixed effect")
        else:
            finite = levels[np.isfinite(levels)]
            bins = int(np.clip(1.5 * math.sqrt(len(finite)), 5, 50))
            panel.hist(finite, bins, color=_COLOURS[0], edgecolor="white", linewidth=0.5)
            panel.set(title=_literal(name), xlabel="Fixed effect" + note, ylabel="Levels")
            panel.yaxis.get_major_locator().set_params(integer=True)
    return axes[0] if len(axes) == 1 else axes


def _lay_out_periods(panel: Any, periods: pd.Index) -> np.ndarray:
    """Set up a horizontal axis for numbers, dates or labels, and give each period's place on it."""
    from matplotlib import dates, ticker

    if isinstance(periods, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        return periods.tz_localize(None).to_numpy()
    if periods.dtype.kind in "iuf":
        panel.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        panel.ticklabel_format(axis="x", style="plain", useOffset=False)
        return periods.to_numpy()
    shown = slice(None, None, math.ceil(len(periods) / 8))
    panel.set_xticks(np.arange(len(periods))[shown], map(_literal, periods[shown]), rotation=30, ha="right")
    return np.arange(len(periods))
