"""The saved form of a fitted design. The keys here are the format, and stay even if a field is renamed."""

from typing import Any

import numpy as np

from skfe._core.timeline import Timeline
from skfe._design.data.outcome import AnyOutcome, BinaryOutcome, NumericOutcome
from skfe._design.data.panel import History
from skfe._design.data.periods import Clock, KnownDates
from skfe._design.data.schema import ColumnKind, Schema
from skfe._design.design import Fingerprint, FittedDesign
from skfe._design.formula.expressions import Scope
from skfe._design.formula.spec import Column, Factor, Part, Spec
from skfe._design.structure import Levels
from skfe._families.family import Range
from skfe._results.storage.plain import record

Record = dict[str, Any]

_CLOCK = ("kind", "step", "per_unit", "categories", "origin", "zone", "frequency", "day_first")


def write_design(fitted_design: FittedDesign) -> Record:
    return record(
        "blueprint",
        schema={
            name: {"is_numeric": kind.is_numeric, "categories": kind.categories, "is_ordered": kind.is_ordered}
            for name, kind in fitted_design.schema.items()
        },
        spec=_write_spec(fitted_design.spec),
        outcome=_write_outcome(fitted_design.outcome),
        outcome_state=fitted_design.outcome_state,
        outcome_in_frame=None if fitted_design.outcome_in_frame is None else fitted_design.outcome_in_frame.values,
        effects=tuple((effect.columns, effect.labels) for effect in fitted_design.effects),
        history=None if fitted_design.history is None else _write_history(fitted_design.history),
        fingerprint=None if fitted_design.fingerprint is None else fitted_design.fingerprint._asdict(),
    )


def read_design(saved: Record) -> FittedDesign:
    schema = {
        name: ColumnKind(kind["is_numeric"], kind["categories"], kind["is_ordered"])
        for name, kind in saved["schema"].items()
    }
    name = saved["outcome"]["name"]
    return FittedDesign(
        schema=schema,
        spec=_read_spec(saved["spec"], schema),
        outcome=_read_outcome(saved["outcome"]),
        outcome_in_frame=None if saved["outcome_in_frame"] is None else BinaryOutcome(name, saved["outcome_in_frame"]),
        outcome_state=saved["outcome_state"],
        effects=tuple(Levels(columns, labels) for columns, labels in saved["effects"]),
        history=None if saved["history"] is None else _read_history(saved["history"]),
        fingerprint=None if saved["fingerprint"] is None else Fingerprint(**saved["fingerprint"]),
    )


def _write_outcome(outcome: AnyOutcome) -> Record:
    if isinstance(outcome, NumericOutcome):
        return record("outcome", name=outcome.name, values=None, range=tuple(outcome.range))
    return record("outcome", name=outcome.name, values=outcome.values)


def _read_outcome(saved: Record) -> AnyOutcome:
    if saved["values"] is None:
        return NumericOutcome(saved["name"], Range(*saved["range"]))
    return BinaryOutcome(saved["name"], saved["values"])


def _write_spec(spec: Spec) -> Record:
    factors = [record("factor", name=f.name, source=f.source, levels=f.levels, base=f.base) for f in spec.factors]
    columns = [
        record("column", name=column.name, parts=tuple(map(_write_part, column.parts)), scale=column.scale)
        for column in spec.columns
    ]
    return record(
        "spec",
        factors=tuple(factors),
        columns=tuple(columns),
        n_regressors=spec.n_regressors,
        outcome=spec.scope.outcome,
        state=spec.state,
        context=spec.scope.context,
    )


def _read_spec(saved: Record, schema: Schema) -> Spec:
    factors = [Factor(f["name"], f["source"], f["levels"], f["base"]) for f in saved["factors"]]
    columns = []
    for column in saved["columns"]:
        parts = tuple(_read_part(f, key, factors[f]) for f, key in column["parts"])
        columns.append(Column(column["name"], parts, column["scale"]))
    scope = Scope(columns=tuple(schema), context=saved["context"], outcome=saved["outcome"])
    return Spec(tuple(factors), tuple(columns), saved["n_regressors"], scope, saved["state"])


def _write_part(part: Part) -> tuple[int, Any]:
    """The factor, and whichever of the field, the level and the values by level is given."""
    if part.by_level is not None:
        return part.factor, part.by_level
    return part.factor, part.level if part.field is None else part.field


def _read_part(f: int, key: Any, factor: Factor) -> Part:
    if isinstance(key, np.ndarray):
        return Part(f, by_level=key)
    return Part(f, field=key) if factor.levels is None else Part(f, level=key)


def _write_history(history: History) -> Record:
    clock = {key: getattr(history.clock, key) for key in _CLOCK}
    known = history.clock.known
    timeline = history.timeline
    return record(
        "history",
        unit_columns=history.unit_columns,
        time_column=history.time_column,
        units=history.units,
        clock=record("clock", **clock, known=None if known is None else tuple(known)),
        timeline=record(
            "timeline", unit=timeline.unit, period=timeline.period, ticks=timeline.ticks, step=timeline.step
        ),
        values=history.values,
        outcome_means=history.outcome_means,
    )


def _read_history(saved: Record) -> History:
    clock = {key: saved["clock"][key] for key in _CLOCK}
    known = saved["clock"]["known"]
    timeline = saved["timeline"]
    return History(
        unit_columns=saved["unit_columns"],
        time_column=saved["time_column"],
        units=saved["units"],
        clock=Clock(**clock, known=None if known is None else KnownDates(*known)),
        timeline=Timeline(timeline["unit"], timeline["period"], timeline["ticks"], timeline["step"]),
        values=saved["values"],
        outcome_means=saved["outcome_means"],
    )
