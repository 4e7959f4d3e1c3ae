"""Sorts a design's columns by whether they may respond to past outcomes, and fits the model of that feedback."""

from collections.abc import Sequence

from skfe._core.messages import listing
from skfe._design.design import Design
from skfe._numerics.short_panel.feedback import Feedback, fit_feedback
from skfe._numerics.short_panel.spell_fit import Task
from skfe.exceptions import DataError, ParameterError


def estimate_feedback(design: Design, task: Task, predetermined: Sequence[str]) -> Feedback:
    """A column that a check added has no part in it if it is made of a named variable."""
    spec, spells = design.spec, task.spells
    if task.vcov == "hessian":
        raise ParameterError(
            "With predetermined regressors the fit has two steps, and vcov='hessian' would ignore the first. Use "
            "vcov='cluster'."
        )
    static = [j for j in range(spec.n_regressors) if j not in spec.dynamic_columns]
    varying = [j for j in static if spells.any_varies(design.problem.columns[j][spells.rows])]
    for name in predetermined:
        _require_regressor(design, name, varying)
    named = [j for j in spec.regressors_made_of(predetermined) if j in varying]
    added = design.added_for_check or {}
    exogenous = [j for j in varying if j not in named and set(added.get(spec.names[j], ())).isdisjoint(predetermined)]
    feedback = fit_feedback(task, named, exogenous)
    if feedback is None:
        raise DataError(
            "predetermined= needs units with three consecutive complete rows, to tell how a regressor responds from "
            "its own level in the unit. No unit has them."
        )
    return feedback


def _require_regressor(design: Design, name: str, varying: list[int]) -> None:
    spec = design.spec
    keys = [key for j in range(spec.n_regressors) for key in spec.inputs_of(j)]
    regressors = sorted({key.column for key in keys} - {spec.scope.outcome_column})
    if name == spec.scope.outcome_column:
        raise ParameterError(
            f"predetermined names the outcome, {name!r}, whose lags are always taken so. Leave it out."
        )
    if name not in regressors:
        raise ParameterError(
            f"predetermined names {name!r}, which is no variable of the formula's terms. Name columns of the data, "
            f"without functions: {listing(regressors) or 'this formula has none'}."
        )
    if any(key.column == name and key.lag < 0 for key in keys):
        raise ParameterError(f"If {name!r} responds to past outcomes, its lead holds this one. Leave the lead out.")
    if set(spec.regressors_made_of([name])).isdisjoint(varying):
        raise DataError(
            f"predetermined names {name!r}, but no term of it changes within a spell, other than with a lagged "
            "outcome. Leave it out, or add it as a term of its own."
        )
