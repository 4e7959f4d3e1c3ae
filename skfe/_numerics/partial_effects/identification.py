"""Which partial effects the data identify."""

from collections.abc import Iterable, Sequence

import numpy as np

from skfe._core.changes import Counterfactual, added, select
from skfe._core.problem import Problem
from skfe._numerics.solve.perfect_dummies import Dummy


def identified_effects(
    problem: Problem, aliases: dict[int, np.ndarray], rows: np.ndarray, unknown: Iterable[int] = ()
) -> np.ndarray:
    """A mask of the partial effects that need neither a dropped coefficient nor one of the `unknown` ones.

    `aliases` and `rows` are the fit's. An effect can do without a dropped column if the counterfactual keeps it equal
    to its combination of the other columns, as it keeps a duplicate. That must hold for all of the variable's columns,
    changed or not. Otherwise a category would be measured against the dropped one, not against its base.
    """
    lacking = {*aliases, *unknown}

    def is_identified(counterfactual: Counterfactual, columns: set[int]) -> bool:
        needed = lacking & columns
        if needed:
            counterfactual = select(counterfactual, rows)
        for j in sorted(needed):
            parts = [counterfactual.get(j, np.zeros(1))]
            parts += [
                -aliases[j][k] * counterfactual[k]
                for k in np.flatnonzero(aliases.get(j, [])).tolist()
                if k in counterfactual
            ]
            left, size = problem.shards.max(
                (abs(sum(parts, start=np.zeros(1))).max(initial=0), max(abs(part).max(initial=0) for part in parts))
            )
            if left > 1e-5 * size:
                return False
        return True

    identified = []
    for change in problem.changes:
        columns = _with_siblings(set(change.base or change.counterfactuals[0]), problem)
        can_be_set = is_identified(
            _shifts_to(change.at, problem) if lacking else {}, _with_siblings(set(change.at), problem)
        )
        identified += [
            can_be_set and is_identified(counterfactual, columns) for counterfactual in change.counterfactuals
        ]
    return np.array(identified, bool)


def _with_siblings(columns: set[int], problem: Problem) -> set[int]:
    """With all columns of each categorical that has one among them."""
    return columns.union(*(siblings for siblings in problem.traits.against_base if columns.intersection(siblings)))


def _shifts_to(scenario: Counterfactual, problem: Problem) -> Counterfactual:
    return {j: values - problem.columns[j] for j, values in scenario.items() if j < len(problem.columns)}


def identified_in_groups(
    problem: Problem,
    aliases: dict[int, np.ndarray],
    rows: np.ndarray,
    groups: Sequence[np.ndarray | None],
    unknown: Iterable[int] = (),
) -> list[np.ndarray]:
    """That mask for each group. One may have an effect that the others lack, as the treated have the treatment's."""
    in_all = identified_effects(problem, aliases, rows, unknown)
    return [
        in_all
        if group is None or in_all.all()
        else in_all | identified_effects(problem, aliases, np.flatnonzero(group), unknown)
        for group in groups
    ]


def free_certain_rows(problem: Problem, dummies: Sequence[Dummy], group: np.ndarray | None = None) -> np.ndarray:
    """A mask of the means that take rows out of a dummy that predicts their outcome perfectly.

    Such rows are not in the fit, and so keep their outcome in every counterfactual, which is then wrong.
    """
    frees = np.zeros(problem.n_partial_effects, bool)
    for dummy in dummies:
        rows = np.flatnonzero(dummy.marks(problem) & (True if group is None else group))
        observed = {j: problem.columns[j] for j in dummy.coef}
        found = []
        for change in problem.changes:
            start = observed | change.at | (change.base or {})
            for counterfactual in change.counterfactuals:
                states = [start] if change.base is None else [start, added(start, counterfactual)]
                found.append(any(_leave(dummy, select({j: state[j] for j in dummy.coef}, rows)) for state in states))
        frees |= problem.shards.max(np.array(found, bool) & bool(len(rows)))
    return frees


def _leave(dummy: Dummy, columns: Counterfactual) -> bool:
    return not np.allclose(sum(dummy.coef[j] * values for j, values in columns.items()) + dummy.constant, 1)
