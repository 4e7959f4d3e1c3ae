"""Tells whether rows are those of a fit, without keeping any.

The order of the rows must not matter, nor the type of an id, nor the last digit that a file rounds. So no hash will do.
Each column of numbers gives its mean instead. A mix of all columns ties them to their rows: its spread changes if one
is shuffled, and its spread between a grouping's levels changes if rows move from one level to another.
"""

import numpy as np

from skfe._core.messages import listing
from skfe._core.problem import is_constant
from skfe._design.design import Design, Fingerprint
from skfe._design.structure import sampling_by, split_by_effect
from skfe._numerics.inference.covariance import clustered_squares
from skfe._numerics.projection.sweeps import level_sums

_ROUNDING = 1e-7  # of a scale. Single precision stays within it, and one changed row in a million does not.
_LEAST_SCALE = 1e-6  # of a column's size, below which its standard deviation is lost in rounding
_ROWS = "rows"


@np.errstate(over="ignore", invalid="ignore")
def take_fingerprint(design: Design, scales: dict[str, float] | None = None) -> Fingerprint:
    """To compare with an earlier one, pass its scales."""
    problem, mixed = design.problem, _mixed_columns(design)
    # An input counts by itself too, since a term such as center(x) hides a shift.
    columns = {key.name: values for key, values in design.inputs.items() if values.dtype.kind == "f"} | mixed
    moments = problem.shards.sum(np.array([_sum_and_squares(values) for values in columns.values()]))
    means, squares = moments.T / problem.n_rows_in_all
    own_scales = np.sqrt(np.maximum(squares - means**2, _LEAST_SCALE**2 * squares))
    own_scales[~(own_scales > 0)] = 1.0
    scales = dict(zip(columns, own_scales.tolist())) | (scales or {})

    loadings = {name: np.sqrt(1 + 1 / place) / scales[name] for place, name in enumerate(mixed, 2)}
    mix = problem.combine(np.array([loadings[name] for name in design.spec.names]))
    for name, values in mixed.items():
        if name not in design.term_names and not is_constant(values, 1.0):
            mix += loadings[name] * values
    for _ in range(2):  # the first mean may be large, and so leave rounding that a level's sum would pile up
        mix -= problem.shards.sum(mix.sum()) / problem.n_rows_in_all
    return Fingerprint(
        terms=design.spec.names,
        scales=scales,
        means={name: float(mean / scales[name]) for name, mean in zip(columns, means)},
        spreads={name: float(np.sqrt(total / problem.n_rows_in_all)) for name, total in _squares(design, mix).items()},
    )


def find_difference(fitted: Fingerprint, design: Design) -> str | None:
    """In words, how these rows differ from the fit's, if they do."""
    if design.spec.names != fitted.terms:
        return f"this data gives other terms, such as {listing(sorted({*design.spec.names} ^ {*fitted.terms}), 3)}"
    found = take_fingerprint(design, fitted.scales)
    changed, regrouped = _differing(fitted.means, found.means), _differing(fitted.spreads, found.spreads)
    if changed:
        return f"this data has other values of {listing(changed)}"
    if _ROWS in regrouped:
        return "this data has the values of some column in other rows"
    return f"this data groups the rows differently by {listing(regrouped)}" if regrouped else None


def _differing(fitted: dict[str, float], found: dict[str, float]) -> list[str]:
    return [name for name in fitted if abs(found.get(name, fitted[name]) - fitted[name]) > _ROUNDING]


def _mixed_columns(design: Design) -> dict[str, np.ndarray]:
    problem = design.problem
    columns = dict(zip((column.name for column in design.spec.columns), (*problem.columns, *problem.offsets)))
    columns[design.outcome.name] = problem.y
    columns["sample_weight="] = problem.weights
    if problem.timeline is not None:
        ticks = problem.timeline.ticks
        first = ticks[problem.shards.min(problem.timeline.period.min())]
        columns["the time"] = ((ticks - first) / problem.timeline.step)[problem.timeline.period]
    return columns


def _sum_and_squares(values: np.ndarray) -> tuple[float, float]:
    if is_constant(values, 1.0):
        return len(values), len(values)
    total = values.sum()
    if np.isnan(total):  # an input that its term fills in
        return np.nansum(values), np.nansum(values**2)
    return total, values @ values


def _squares(design: Design, mix: np.ndarray) -> dict[str, float]:
    """Of the mix, in the rows and summed within the levels of each grouping."""
    problem, panel = design.problem, design.panel
    squares = {_ROWS: problem.shards.sum(mix @ mix)}
    by_level = problem.sharing.merge(np.add, level_sums(mix, problem.codes, problem.n_levels))
    for k, (effect, sums) in enumerate(zip(design.effects, split_by_effect(by_level, design.effects))):
        squares[effect.name] = problem.shards.sum(sums @ sums) if k == problem.sharing.effect else sums @ sums
    for grouping in (*panel.clusters, panel.unit_grouping):
        if grouping is not None and grouping.name not in squares:
            squares[grouping.name] = clustered_squares(mix[None], sampling_by("cluster", [grouping])).item()
    return squares
