"""Sets up matplotlib's axes: their number, their scales and their legends."""

import math
from typing import Any

import numpy as np
import pandas as pd

from skfe._results.report.cells import printable
from skfe.exceptions import ParameterError


def make_axes(ax: Any, count: int, width: float, height: float) -> np.ndarray:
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


def literal(text: Any) -> str:
    """Between two dollars matplotlib would read mathematics. A label may have several lines."""
    return "\n".join(map(printable, str(text).split("\n"))).replace("$", r"\$")


def legend_above(ax: Any, handles: list[Any], names: list[Any]) -> None:
    """There it hides nothing."""
    n_columns = int(np.clip(60 // (6 + max(len(str(name)) for name in names)), 1, min(len(names), 4)))
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": n_columns}
    legend = ax.legend(handles, ["label"] * len(handles), frameon=False, **place)
    for text, name in zip(legend.get_texts(), names):  # older releases skip a label that starts with "_"
        text.set_text(literal(name))


def for_ratios(ax: Any, which: str) -> None:
    """A logarithmic axis with plain numbers."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if high > 3 * low else ticker.MaxNLocator(6))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    axis.set_minor_locator(ticker.NullLocator())


def spread_out(ax: Any, thresholds: np.ndarray) -> None:
    """A logarithmic axis, if most thresholds would crowd at the left. It is linear from zero to the next one."""
    low, middle, high = np.quantile(thresholds, [0, 0.5, 1])
    if low < 0 or not middle - low < 0.2 * (high - low):
        return
    if low > 0:
        for_ratios(ax, "x")
        return
    least = thresholds[thresholds > 0].min()
    ax.set_xscale("symlog", linthresh=least, linscale=0.4)
    steps = (1, 2, 5) if high < 300 * least else (1,)
    round_numbers = [step * 10.0**power for power in range(-12, 16) for step in steps]
    ticks = [0, *(tick for tick in round_numbers if least <= tick <= high)]
    ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.set_xlim(-0.2 * least, 1.2 * high)


def lay_out_periods(panel: Any, periods: pd.Index) -> np.ndarray:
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
    panel.set_xticks(np.arange(len(periods))[shown], map(literal, periods[shown]), rotation=30, ha="right")
    return np.arange(len(periods))
