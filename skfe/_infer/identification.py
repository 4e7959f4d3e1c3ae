"""Which partial effects the data identify."""

from collections.abc import Iterable

import numpy as np

from skfe._arrays.changes import Move, select
from skfe._arrays.problem import Problem
from skfe._solve.sample import Sample


def identified_effects(problem: Problem, sample: Sample, unknown: Iterable[int] = ()) -> np.ndarray:
    """A mask of the partial effects that need neither a dropped coefficient nor one of the `unknown` ones.

    An effect can do without a coefficient if it does not move that column, or if the column is a duplicate that moves
    with its originals.
    """
    aliases = sample.basis.aliases
    lacking = {*aliases, *unknown}

    def is_identified(move: Move) -> bool:
        needed = lacking & move.keys()
        if not needed:
            return True
        move = select(move, sample.rows)
        for j in needed:
            implied = np.zeros(1)
            for k in np.flatnonzero(aliases.get(j, [])).tolist():
                implied = implied + aliases[j][k] * move.get(k, 0.0)
            if abs(move[j] - implied).max() > 1e-5 * abs(move[j]).max():
                return False
        return True

    return np.array([is_identified(move) for change in problem.changes for move in change.moves], bool)
