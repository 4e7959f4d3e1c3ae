"""The values of the effects as they are reported and as prediction uses them."""

from itertools import combinations

import numpy as np

from skfe._arrays.problem import Problem, take
from skfe._effects.layout import count_rows, sort_rows
from skfe._jit import Codes, CodesOut, Flags, kernel
from skfe._solve.likelihood import settle_levels
from skfe._solve.separation import Separation
from skfe._threads import each


@kernel
def _join(first: Codes, second: Codes, keep: Flags, root: CodesOut) -> None:
    """Union-find: `root` starts as each level's own number, and ends as the least one in its component."""
    for r in range(len(keep)):
        if keep[r]:
            a, b = root[first[r]], root[second[r]]
            while a != b:
                a, b = max(a, b), min(a, b)
                parent = root[a]
                root[a] = min(parent, b)
                a = b if parent == a else parent
            root[first[r]] = root[second[r]] = a
    for level in range(len(root)):
        root[level] = root[root[level]]


def normalise(problem: Problem, keep: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Only sums of effects are identified. Centre each effect against every earlier one, wherever they connect."""
    values = np.nan_to_num(levels)
    present = ~np.isnan(levels)

    def connect(pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        root = np.arange(problem.n_levels, dtype=np.uint32)
        _join(problem.codes[pair[0]], problem.codes[pair[1]], keep, root)
        earlier, later = (problem.bounds[k] + np.flatnonzero(present[slice(*problem.bounds[k : k + 2])]) for k in pair)
        return earlier, later, root.astype(np.intp)

    links = each(connect, list(combinations(range(len(problem.codes)), 2))[::-1])
    for _ in range(100 if len(links) > 1 else 1):
        moved = 0.0
        for earlier, later, root in links:
            sizes = np.bincount(root[later], minlength=len(root))
            means = np.bincount(root[later], values[later], len(root)) / np.maximum(sizes, 1)
            values[later] -= means[root[later]]
            values[earlier] += means[root[earlier]]
            moved = max(moved, abs(means).max())
        if moved < 1e-10:
            break
    return np.where(present, values, np.nan)


def make_finite(
    problem: Problem, link: int, separation: Separation, coef: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Finite stand-ins for what ran off to infinity: the removed levels, and the dummies that predict perfectly.

    Each maximises its own rows' likelihood with Jeffreys' penalty, all else held. Returns the coefficients, the
    levels and a constant for the index.
    """
    rows = np.flatnonzero(~separation.keep)
    coef, missing, constant = coef.copy(), np.isnan(levels), 0.0
    levels = np.nan_to_num(levels)
    y, weights, codes = problem.y.take(rows), take(problem.weights, rows), problem.codes.take(rows, axis=1)
    index = take(problem.offset, rows) + levels[codes].sum(axis=0)
    for value, column in zip(coef, problem.columns):
        index += value * column.take(rows)

    def settle(chosen: np.ndarray, starts: np.ndarray) -> np.ndarray:
        moved, outcomes, chosen_weights = index[chosen], y[chosen], take(weights, chosen)
        pieces = [starts[i : i + 1001] for i in range(0, len(starts) - 1, 1000)]
        each(lambda piece: settle_levels(link, outcomes, moved, chosen_weights, piece, True), pieces)
        shifts = (moved - index[chosen])[starts[:-1]]
        index[chosen] = moved
        return shifts

    groups = [
        (effect, *sort_rows(effect, count_rows(effect, problem.n_levels, missing[effect]), missing[effect]))
        for effect in codes
        if missing[effect].any()
    ]
    for _ in range(20 if len(groups) + len(separation.dummies) > 1 else 1):
        shifts = [np.zeros(1)]
        for j, value in separation.dummies.items():
            side = np.flatnonzero(problem.columns[j].take(rows) == value)
            shifts.append(settle(side, np.array([0, len(side)], np.uint32)))
            coef[j] += (2 * value - 1) * shifts[-1][0]
            constant += (1 - value) * shifts[-1][0]
        for effect, chosen, starts in groups:
            shifts.append(settle(chosen, starts))
            levels[effect[chosen[starts[:-1]]]] += shifts[-1]
        if abs(np.concatenate(shifts)).max() < 1e-6:
            break
    return coef, levels, constant
