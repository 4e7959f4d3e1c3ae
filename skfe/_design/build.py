"""Builds the design: read the frame, drop incomplete rows, evaluate the terms, and freeze the arrays."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import joblib
import numpy as np
import pandas as pd

from skfe._core.messages import counted, listing, warn
from skfe._core.problem import Problem, constant
from skfe._core.shards import Shards
from skfe._design.column_traits import describe_columns
from skfe._design.complete_rows import CompleteRows, find_complete_rows
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Grouping, read_grouping
from skfe._design.data.labels import encode_everywhere
from skfe._design.data.networks import as_nodes
from skfe._design.data.outcome import NumericOutcome
from skfe._design.data.values import Values
from skfe._design.design import Design, FittedDesign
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
from skfe._design.variables.targets import column_variables, formula_variables
from skfe.exceptions import DataError, DataWarning, FormulaError, ParameterError


def build_design(request: Request, frame: Frame, y: Any, sample_weight: Any) -> Design:
    reading = read_frame(request, frame, y, sample_weight)
    shards = frame.shards
    inputs = {key: reading.input(key) for key in reading.roles.terms.inputs}
    rows = find_complete_rows(reading, inputs)
    evaluation = _evaluate(reading, inputs, rows)
    _require_same_state(evaluation.state | reading.outcome_state, shards)
    kept = rows.selection()
    coded_y = reading.y[kept]
    reading.outcome.require_variation(coded_y, shards)

    spec, columns = _freeze(reading, evaluation, rows.count)
    regressors = tuple(columns[: spec.n_regressors])
    traits = describe_columns(spec, evaluation, regressors, shards)

    groupings = {names: grouping.subset(kept) for names, grouping in reading.groupings.items()}
    effects = [groupings[names] for names in reading.roles.effects]
    implied: dict[str, str] = {}
    if request.unit_effect is None:
        effects, implied = drop_implied(effects)
    clusters = [groupings[names] for names in reading.roles.clusters]
    if request.cluster is None and request.default_cluster == "effects":
        clusters = [cluster for cluster in clusters if cluster.name not in implied]
    if request.is_dyadic:
        clusters = _dyadic_clusters(*clusters)
    codes, bounds = number_levels(effects, rows.count)
    sharing = find_sharing(effects, bounds, implied, shards)

    variables = []
    if request.ape == "terms":
        variables = column_variables(spec, traits.binary)
    elif request.ape == "auto":
        variables = formula_variables(spec, evaluation.inputs, traits.binary, shards)
        absorbing = codes[1:] if request.unit_effect == "integrated" else codes
        variables = without_absorbed(variables, spec, evaluation.inputs, traits.binary, absorbing, bounds[-1], sharing)
    variables, changes = finite_changes(variables, spec, evaluation.inputs, shards)

    problem = Problem(
        y=coded_y,
        columns=regressors,
        offsets=tuple(columns[spec.n_regressors :]),
        weights=constant(1.0, rows.count) if reading.weights is None else reading.weights[kept],
        traits=traits,
        codes=codes,
        bounds=bounds,
        clusters=tuple(cluster.codes for cluster in clusters),
        timeline=reading.timeline.subset(kept) if reading.timeline else None,
        unit_effect=find_unit_effect(effects, groupings[reading.roles.panel.unit]) if reading.timeline else None,
        changes=tuple(changes),
        sharing=sharing,
        local_clusters=tuple(k for k, cluster in enumerate(clusters) if not cluster.is_shared),
    )
    fitted_design = FittedDesign(
        schema=reading.schema,
        spec=spec,
        outcome=reading.outcome,
        outcome_state=reading.outcome_state,
        outcome_in_frame=reading.outcome_in_frame,
        effects=tuple(Levels(effect.columns, effect.levels) for effect in effects),
        history=reading.history,
    )
    unit_and_time = (
        (groupings[reading.roles.panel.unit], groupings[reading.roles.panel.time]) if reading.timeline else None
    )
    panel = PanelStructure(
        unit=reading.roles.panel.unit,
        time=reading.roles.panel.time,
        effects=fitted_design.effects,
        implied_effects=implied,
        unit_and_time=unit_and_time,
        problem=problem,
        is_certain=reading.timeline is not None or reading.roles.is_panel_given,
        unit_grouping=groupings.get(reading.roles.panel.unit) or _read_unit(request, reading, frame, rows),
        clusters=tuple(clusters),
        has_chosen_clusters=request.cluster is not None,
    )
    design = Design(
        fitted_design=fitted_design,
        problem=problem,
        inputs=evaluation.inputs,
        variables=tuple(variables),
        complete=rows.mask,
        dropped_rows=rows.dropped,
        clusters={cluster.name: cluster.n_levels for cluster in clusters},
        panel=panel,
        is_weighted=reading.weights is not None,
        has_ape=request.ape is not None,
        lag_behind_outcome=max([0, *(key.lag for key in inputs if key.column in reading.behind_outcome)]),
        has_random_units=request.unit_effect == "integrated",
        has_one_success_each=request.unit_effect == "conditioned" and _has_one_success_each(reading, rows),
    )
    sequences = Sequences(design, frame)
    return replace(
        design,
        ready_made_lag=shards.first(sequences.ready_made_lag()) if request.looks_for_ready_made_lag else None,
        has_one_way_outcome=sequences.has_one_way_outcome(),
    )


def _read_unit(request: Request, reading: Reading, frame: Frame, rows: CompleteRows) -> Grouping | None:
    """A unit that only `panel=` names. The estimates do not need it, so no row is dropped for lacking it."""
    if request.panel is None or frame.shards.are_several:
        return None
    unit = read_grouping(frame, reading.roles.panel.unit)
    return unit.subset(rows.selection()) if (unit.codes[rows.mask] >= 0).all() else None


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


def _evaluate(reading: Reading, inputs: Inputs, rows: CompleteRows) -> Evaluation:
    """The factors on the complete rows. Where one is undefined the row goes, and all is learnt anew."""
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
                return evaluation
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
