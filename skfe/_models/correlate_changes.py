"""How z moves with a *trait*: a variable that is constant within every spell.

z stays as it is when any other variable moves, since that is one period's change. A trait moves in all periods, and
so does the mean of its product with another variable. Were that mean held, the trait's effect would depend on where
the other variable has its zero.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from skfe._core.changes import Change, Counterfactual
from skfe._core.spells import Spells
from skfe._design.design import Design
from skfe._design.formula.expressions import Input
from skfe._design.variables.chosen_values import Scenario
from skfe._design.variables.counterfactuals import make_change
from skfe._design.variables.targets import Target, Variable
from skfe._numerics.short_panel.correlates import Correlates
from skfe._numerics.short_panel.feedback import Feedback


def find_correlate_changes(
    design: Design, spells: Spells, correlates: Correlates, feedback: Feedback | None
) -> list[Change]:
    """One for each of the problem's changes. The columns in them are the correlates, by their numbers."""
    spec, problem = design.spec, design.problem
    of_columns = {
        k: term
        for k, term in enumerate(correlates.terms)
        if term.kind != "initial" and 0 <= term.source < spec.n_regressors
    }
    sources = {term.source for term in of_columns.values()}

    @cache
    def is_trait(target: Target) -> bool:
        arrays = [design.inputs[target]] if isinstance(target, Input) else spec.factor_arrays(target, design.inputs)
        numbers = (values if values.dtype.kind == "f" else pd.factorize(values)[0] for values in arrays)
        return not any(spells.any_varies(values[spells.rows]) for values in numbers)

    def of_correlates(counterfactual: Counterfactual, *, is_difference: bool = False) -> Counterfactual:
        found, unit_parts = {}, {}
        if feedback is not None and counterfactual:
            unit_parts = feedback.unit_parts_with(problem, counterfactual)
            if is_difference:  # a unit part also depends on the columns that stay
                at_zero = feedback.unit_parts_with(problem, dict.fromkeys(counterfactual, np.zeros(1)))
                unit_parts = {j: values - at_zero[j] for j, values in unit_parts.items()}
        for k, term in of_columns.items():
            if term.kind == "unit part" and unit_parts:
                by_spell = unit_parts[term.source]
            elif term.source in counterfactual:
                values = np.broadcast_to(counterfactual[term.source], problem.n_rows)[spells.rows]
                is_mean = term.kind == "mean"
                by_spell = spells.sums(values) / spells.sizes if is_mean else values[spells.starts[:-1] + term.period]
            else:
                continue
            found[k] = np.empty(problem.n_rows)
            found[k][spells.rows] = by_spell[spells.of_row]
        return found

    def change_of(variable: Variable, own: Change) -> Change:
        traits = Scenario(
            inputs={key: values for key, values in variable.scenario.inputs.items() if is_trait(key)},
            factors={f: values for f, values in variable.scenario.factors.items() if is_trait(f)},
        )
        if variable.target is None or sources.isdisjoint(variable.columns) or not is_trait(variable.target):
            return Change(tuple({} for _ in own.counterfactuals), at=of_correlates(traits.build(spec, design.inputs)))
        change = make_change(replace(variable, scenario=traits), spec, design.inputs, problem.shards)
        counterfactuals = tuple(of_correlates(moved, is_difference=True) for moved in change.counterfactuals)
        base = {} if change.base is None else of_correlates(change.at | change.base)
        return Change(counterfactuals, base, at=of_correlates(change.at))

    return [change_of(variable, own) for variable, own in zip(design.variables, problem.changes)]
