"""Finds which effects run over time, so that a plot can draw them as a line."""

import pandas as pd

from skfe._design.data.networks import label_overlap
from skfe._design.data.values import holds_numbers
from skfe._design.structure import LEAST_FILL, are_calendar_labels, as_places
from skfe._results.results import Results

_NETWORK_OVERLAP = 0.9  # the rows are gone, which would show whether ids that count 1, 2, … meet themselves


def find_time_axes(results: Results, time_is_certain: bool) -> dict[str, pd.Index]:
    """For each effect of periods, its levels' places on the time axis: numbers, dates, or else labels in their order.

    The panel's time is certain if `panel=` named it or a lag used it. Otherwise it is merely the second effect.
    """
    description = results.description
    axes: dict[str, pd.Index] = {}
    for name, levels in results.fixed_effects.items():
        if isinstance(levels.index, pd.MultiIndex) or (time_is_certain and name == description.unit):
            continue
        places = as_places(levels.index)
        may_be_time = time_is_certain or (not axes and _look_like_periods(places, results))
        if are_calendar_labels(places) or (name == description.time and may_be_time):
            axes[name] = places
    return axes


def _look_like_periods(places: pd.Index, results: Results) -> bool:
    """Numbers in which most units are seen, unless they also name the units, as in a network."""
    units = results.fixed_effects.get(results.description.unit or "")
    if not holds_numbers(places):
        return False
    if units is None:  # as in the estimators for short panels
        return True
    is_network = label_overlap(places, units.index) >= _NETWORK_OVERLAP
    return not is_network and results.n_obs >= LEAST_FILL * len(units) * len(places)
