"""Builds the design: read the frame, drop incomplete rows, evaluate the terms, and freeze the arrays."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

from skfe._core.changes import Change
from skfe._core.messages import counted, listing, warn
from skfe._core.problem import Problem, constant
from skfe._core.shards import Shards
from skfe._design.column_traits import describe_columns
from skfe._design.complete_rows import CompleteRows, find_complete_rows
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, Grouping, read_grouping
from skfe._design.data.labels import encode_everywhere
from skfe._design.data.networks import as_nodes
from skfe._design.data.outcome import NumericOutcome
from skfe._design.data.values import Values
from skfe._design.design import Design, FittedDesign, InitialRows
from skfe._design.formula.evaluation import Numbers
from skfe._design.formula.expressions import Inputs
from skfe._design.formula.functions import State
from skfe._design.formula.learning import Evaluation, evaluate_terms, freeze, learn_under_shifts
from skfe._design.formula.spec import Spec
from skfe._design.reading import Reading, read_frame
from skfe._design.roles import Request
from skfe._design.sequences import Sequences
from skfe._design.structure import Levels, PanelStructure, drop_implied, find_sharing, find_unit_effect, number_levels
from skfe._design.variables.absorbed import without_absorbed
from skfe._design.variables.counterfactuals import finite_changes
from skfe._design.variables.targets import Variable, column_variables, formula_variables
from skfe.exceptions import DataError, DataWarning, FormulaError, ParameterError


class _Groupings(NamedTuple):
    """The complete rows by all that groups them."""

    effects: list[Grouping]
    implied: dict[str, str]  # an effect that is left out → the one that is nested in it
    clusters: list[Grouping]
    unit: Grouping | None  # None if it is not known in every complete row
    unit_and_time: tuple[Grouping, Grouping] | None  # given if the order of the periods is needed
    time: Grouping | None  # None if it is not known in every complete row


def build_design(request: Request, frame: Frame, y: Any, sample_weight: Any) -> Design:
    reading = read_frame(request, frame, y, sample_weight)
    rows, evaluation = _evaluate_on_complete_rows(reading)
    coded_y = reading.y[rows.selection()]
    reading.outcome.require_variation(coded_y, frame.shards)
    spec, columns = _freeze(reading, evaluation, rows.count)
    groupings = _group_rows(request, reading, frame, rows)
    problem = _make_problem(reading, rows, coded_y, spec, evaluation, columns, groupings)
    variables, changes = _choose_variables(request, spec, evaluation.inputs, problem)
    problem = replace(problem, changes=tuple(changes))

    fitted_design = _keep_for_new_data(reading, spec, groupings)
    lags_behind_outcome = [key.lag for key in evaluation.inputs if key.column in reading.behind_outcome]
    design = Design(
        fitted_design=fitted_design,
        problem=problem,
        inputs=evaluation.inputs,
        variables=tuple(variables),
        complete=rows.mask,
        dropped_rows=rows.dropped,
        clusters={cluster.name: cluster.n_levels for cluster in groupings.clusters},
        panel=_describe_panel(request, reading, groupings, fitted_design, problem),
        is_weighted=reading.weights is not None,
        has_ape=request.ape is not None,
        lag_behind_outcome=max([0, *lags_behind_outcome]),
        has_random_units=request.unit_effect == "integrated",
        has_one_success_each=request.unit_effect == "conditioned" and _has_one_success_each(reading, rows),
        initial_rows=_find_initial_rows(reading, rows) if request.looks_back or request.unit_effect else None,
    )
    return _with_hints_from_sequences(design, request, frame)


def _group_rows(request: Request, reading: Reading, frame: Frame, rows: CompleteRows) -> _Groupings:
    roles, kept = reading.roles, rows.selection()
    groupings = {names: grouping.subset(kept) for names, grouping in reading.groupings.items()}
    effects = [groupings[names] for names in roles.effects]
    implied: dict[str, str] = {}
    if request.unit_effect is None:
        effects, implied = drop_implied(effects)
    clusters = [groupings[names] for names in roles.clusters]
    if request.cluster is None and request.default_cluster == "effects":
        clusters = [cluster for cluster in clusters if cluster.name not in implied]
    if request.is_dyadic:
        clusters = _dyadic_clusters(*clusters)
    unit = groupings.get(roles.panel.unit) or _read_if_complete(request, roles.panel.unit, frame, rows)
    time = groupings.get(roles.panel.time) or _read_if_complete(request, roles.panel.time, frame, rows)
    unit_and_time = (groupings[roles.panel.unit], groupings[roles.panel.time]) if reading.timeline else None
    return _Groupings(effects, implied, clusters, unit, unit_and_time, time)


def _make_problem(
    reading: Reading,
    rows: CompleteRows,
    y: np.ndarray,
    spec: Spec,
    evaluation: Evaluation,
    columns: list[np.ndarray],
    groupings: _Groupings,
) -> Problem:
    kept, effects, clusters = rows.selection(), groupings.effects, groupings.clusters
    regressors = tuple(columns[: spec.n_regressors])
    codes, bounds = number_levels(effects, rows.count)
    return Problem(
        y=y,
        columns=regressors,
        offsets=tuple(columns[spec.n_regressors :]),
        weights=constant(1.0, rows.count) if reading.weights is None else reading.weights[kept],
        traits=describe_columns(spec, evaluation, regressors, reading.shards),
        codes=codes,
        bounds=bounds,
        clusters=tuple(cluster.codes for cluster in clusters),
        timeline=reading.timeline.subset(kept) if reading.timeline else None,
        unit_effect=find_unit_effect(effects, groupings.unit_and_time[0]) if groupings.unit_and_time else None,
        sharing=find_sharing(effects, bounds, groupings.implied, reading.shards),
        local_clusters=tuple(k for k, cluster in enumerate(clusters) if not cluster.is_shared),
    )


def _choose_variables(
    request: Request, spec: Spec, inputs: Inputs, problem: Problem
) -> tuple[list[Variable], list[Change]]:
    """Those that get partial effects, and how each changes the columns."""
    binary = problem.traits.binary
    variables = []
    if request.ape == "terms":
        variables = column_variables(spec, binary)
    elif request.ape == "auto":
        variables = formula_variables(spec, inputs, binary, problem.shards)
        absorbing = problem.codes[1:] if request.unit_effect == "integrated" else problem.codes
        variables = without_absorbed(variables, spec, inputs, binary, absorbing, problem.n_levels, problem.sharing)
    return finite_changes(variables, spec, inputs, problem.shards)


def _keep_for_new_data(reading: Reading, spec: Spec, groupings: _Groupings) -> FittedDesign:
    return FittedDesign(
        schema=reading.schema,
        spec=spec,
        outcome=reading.outcome,
        outcome_state=reading.outcome_state,
        outcome_in_frame=reading.outcome_in_frame,
        effects=tuple(Levels(effect.columns, effect.levels) for effect in groupings.effects),
        history=reading.history,
    )


def _describe_panel(
    request: Request, reading: Reading, groupings: _Groupings, fitted_design: FittedDesign, problem: Problem
) -> PanelStructure:
    return PanelStructure(
        unit=reading.roles.panel.unit,
        time=reading.roles.panel.time,
        effects=fitted_design.effects,
        implied_effects=groupings.implied,
        unit_and_time=groupings.unit_and_time,
        problem=problem,
        is_certain=reading.timeline is not None or reading.roles.is_panel_given,
        unit_grouping=groupings.unit,
        clusters=tuple(groupings.clusters),
        has_chosen_clusters=request.cluster is not None,
        time_grouping=groupings.time,
    )


def _with_hints_from_sequences(design: Design, request: Request, frame: Frame) -> Design:
    sequences = Sequences(design, frame)
    found = frame.shards.first(sequences.ready_made_lag()) if request.looks_for_ready_made_lag else None
    if found:
        design = replace(design, ready_made_lag=found.name, ready_made_periods=found.periods)
    return replace(design, has_one_way_outcome=sequences.has_one_way_outcome())


def _read_if_complete(request: Request, columns: Columns, frame: Frame, rows: CompleteRows) -> Grouping | None:
    """A unit or a time that only `panel=` names. The estimates do not need it, so no row is dropped for lacking it."""
    if request.panel is None or frame.shards.are_several:
        return None
    grouping = read_grouping(frame, columns)
    return grouping.subset(rows.selection()) if (grouping.codes[rows.mask] >= 0).all() else None


def _find_initial_rows(reading: Reading, rows: CompleteRows) -> InitialRows | None:
    if reading.timeline is None:
        return None
    previous = reading.timeline.find(1)[rows.mask]
    before = np.flatnonzero((previous >= 0) & ~rows.mask[previous])
    return InitialRows(before, {key: reading.input(key)[previous[before]] for key in reading.roles.terms.inputs})


def _has_one_success_each(reading: Reading, rows: CompleteRows) -> bool:
    """In the complete rows or else in all, since a choice set stays one if its chosen row lacks a regressor."""
    if not reading.roles.effects:
        return False
    group = reading.groupings[reading.roles.effects[0]].codes
    has_outcome = (group >= 0) & ~np.isnan(reading.y)
    successes = [np.bincount(group[mask], reading.y[mask]) for mask in (rows.mask, has_outcome)]
    return any((counts[group[rows.mask]] == 1).all() for counts in successes)


def _dyadic_clusters(sender: Grouping, receiver: Grouping) -> list[Grouping]:
    if sender.shards.are_several and not (sender.is_shared and receiver.is_shared):
        raise ParameterError("On a Dask frame, vcov='dyadic' needs an effect for the pair. Or use cluster= alone.")
    if (receiver.positions_in(sender.levels) < 0).all():
        warn(
            f"No label of {receiver.name!r} ({listing(receiver.levels, 3)}) is one of {sender.name!r} "
            f"({listing(sender.levels, 3)}), so the dyadic errors are plain two-way clustered ones. If both columns "
            "name the same nodes, give them the same labels.",
            DataWarning,
        )
    return list(as_nodes(sender, receiver))


def _evaluate_on_complete_rows(reading: Reading) -> tuple[CompleteRows, Evaluation]:
    """Where a factor is undefined the row goes too, and all is learnt anew."""
    inputs = {key: reading.input(key) for key in reading.roles.terms.inputs}
    rows = find_complete_rows(reading, inputs)
    add_up = reading.shards.sum if reading.shards.are_several else None
    learnt = learn_under_shifts(reading.roles.terms, reading.input, add_up)
    for _ in range(5):
        kept = rows.selection()
        complete_inputs = {key: values[kept] for key, values in inputs.items()}
        evaluation = evaluate_terms(reading.roles.terms, complete_inputs, deepcopy(learnt), add_up)
        undefined = {name: mask for name, mask in evaluation.undefined.items() if reading.shards.any(mask.any())}
        if not undefined:
            unexposed = _without_exposure(reading, evaluation, reading.y[kept])
            if not unexposed:
                _require_same_state(evaluation.state | reading.outcome_state, reading.shards)
                return rows, evaluation
            rows.drop("no exposure", {name: rows.expand(mask) for name, mask in unexposed.items()})
            continue
        rows.drop("undefined term", {name: rows.expand(mask) for name, mask in undefined.items()})
        for name, mask in undefined.items():
            count = counted(reading.shards.count(mask), "row")
            warn(f"The term {name!r} is undefined (NaN) in {count} with complete data; those are dropped.", DataWarning)
    name = next(iter(undefined or unexposed))
    raise FormulaError(f"The term {name!r} leaves rows undefined whichever rows it is given.")


def _without_exposure(reading: Reading, evaluation: Evaluation, y: np.ndarray) -> dict[str, np.ndarray]:
    """Offset → the rows where it is −inf, as the log of no exposure is. Their outcome is certain, and tells nothing."""
    terms = reading.roles.terms
    least_outcome = reading.outcome.range.low if isinstance(reading.outcome, NumericOutcome) else 0.0
    values = dict(zip(terms.expressions, evaluation.values))
    unexposed = {}
    for term in terms.offsets:
        (factor,) = term.factors
        value = values[factor]
        if not isinstance(value, Numbers):
            continue
        rows = np.isneginf(term.scale * next(iter(value.fields.values())))
        n_impossible = reading.shards.count(rows & (y > least_outcome))
        if n_impossible:
            raise DataError(
                f"The offset {factor.name!r} is infinite (-inf), as from log(0), in {counted(n_impossible, 'row')} "
                "where something happened, which cannot be without exposure. Correct those, or set them to NaN."
            )
        if reading.shards.any(rows.any()):
            unexposed[factor.name] = rows
    return unexposed


def _freeze(reading: Reading, evaluation: Evaluation, n_rows: int) -> tuple[Spec, list[np.ndarray]]:
    def find_levels(values: Values, name: str) -> pd.Index:
        return encode_everywhere(values, name, reading.shards)[1]

    frozen = freeze(reading.roles.terms, evaluation, n_rows, find_levels, has_effects=bool(reading.roles.effects))
    for name in frozen.using_other_rows:
        if reading.shards.are_several:
            raise needs_whole_column(name)
        warn(
            f"The term {name!r} depends on other rows than its own, so predictions and partial effects cannot rebuild "
            "it. Compute it as a column first.",
            DataWarning,
        )
    return frozen.spec, frozen.columns


def _require_same_state(state: State, shards: Shards) -> None:
    """What a transform learnt in one shard must be what it learnt in the others."""
    if shards.are_several:
        first, *others = shards.gather({key: joblib.hash(value) for key, value in state.items()})
        for key in state:
            if any(other.get(key) != first.get(key) for other in others):
                raise needs_whole_column(key)


def needs_whole_column(name: str) -> FormulaError:
    return FormulaError(
        f"The term {name!r} must see a whole column, which no worker of a Dask cluster does. Compute it as a column "
        "first, as in df.assign(z=df.x / df.x.max()), or write its numbers into the formula: I(x / 3.2), or a "
        "spline's knots=, lower_bound= and upper_bound=."
    )
