"""The checks that need only the design and the family. Every fit makes them first, whatever its estimator."""

from collections.abc import Iterator

import numpy as np

from skfe._core.messages import in_full
from skfe._design.data.groupings import joined
from skfe._design.data.outcome import NumericOutcome
from skfe._design.design import Design
from skfe._design.formula.expressions import Input
from skfe._families.family import Family
from skfe._models.notices import Notice, Topic

_WIDEST_OFFSET = 50  # a ratio of 5e21 between two means or odds


def check_design(design: Design, family: Family, instead_of_lag: str) -> Iterator[Notice]:
    """`instead_of_lag` says what to do about a ready-made lag, and has a place for the lag as a formula has it."""
    yield from _about_offsets(design, family)
    yield from _about_censoring(design)
    if design.ready_made_lag:
        term = Input(design.outcome.name, design.ready_made_periods).name
        yield Notice(
            f"{design.ready_made_lag!r} looks like the lagged outcome, but is taken to be strictly exogenous, so the "
            f"corrections and checks miss its dynamic bias. {instead_of_lag.format(term)}",
            Topic.READY_MADE_LAG,
        )
    if design.has_one_way_outcome:
        yield Notice(
            f"Within each level of {joined(design.panel.unit)!r} the outcome changes once at most, and always the same "
            "way, as when spells end at their first event. Unit effects cannot be estimated from that, and bias every "
            "estimate badly. Fit a hazard model instead: leave the unit's effect out, and keep the rows at risk only.",
            Topic.ONE_WAY_OUTCOME,
        )


def _about_offsets(design: Design, family: Family) -> Iterator[Notice]:
    if family.is_quadratic or family.has_scale:  # the index is then in the outcome's units
        return
    shards = design.problem.shards
    for column, values in zip(design.spec.columns[design.spec.n_regressors :], design.problem.offsets):
        low, high = shards.min(values.min()), shards.max(values.max())
        if high - low > _WIDEST_OFFSET:
            yield Notice(
                f"The offset {column.name!r} runs from {low:.6g} to {high:.6g}, and is added to the index as it is. "
                "No fit can make up for that. An exposure needs its logarithm, as in offset(log(population)).",
                Topic.OFFSET,
            )


def _about_censoring(design: Design) -> Iterator[Notice]:
    outcome, y = design.outcome, design.problem.y
    if not (isinstance(outcome, NumericOutcome) and outcome.range.censors):
        return
    if outcome.range.low < y.min() and y.max() < outcome.range.high:
        left, right = ("None" if np.isinf(limit) else in_full(limit) for limit in outcome.range[:2])
        yield Notice(
            f"No row is censored: the outcome runs from {in_full(y.min())} to {in_full(y.max())}, with left={left} and "
            f"right={right}. The coefficients are those of least squares; check the limits.",
            Topic.NO_CENSORING,
        )
