"""Only sums of effects are identified. This picks the values that are reported."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from skfe._arrays.problem import Problem
from skfe._jit import Codes, CodesOut, Flags, kernel
from skfe._threads import each


class _Link(NamedTuple):
    """The levels of two effects, and the connected component of each level when only those two count."""

    earlier: np.ndarray
    later: np.ndarray
    component: np.ndarray


def normalise(problem: Problem, keep: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Centre each effect against every earlier one, wherever the kept rows connect them. NaN stays NaN."""
    values = np.nan_to_num(levels)
    present = ~np.isnan(levels)

    def levels_of(k: int) -> np.ndarray:
        return problem.bounds[k] + np.flatnonzero(present[problem.bounds[k] : problem.bounds[k + 1]])

    def connect(pair: tuple[int, int]) -> _Link:
        earlier, later = pair
        component = np.arange(problem.n_levels, dtype=np.uint32)
        _join(problem.codes[earlier], problem.codes[later], keep, component)
        return _Link(levels_of(earlier), levels_of(later), component.astype(np.intp))

    pairs = list(combinations(range(len(problem.codes)), 2))
    links = each(connect, pairs[::-1])
    for _ in range(100):  # with three effects or more, centring one pair upsets another
        moved = [_centre(values, link) for link in links]
        if len(links) < 2 or max(moved) < 1e-10:
            break
    return np.where(present, values, np.nan)


def _centre(values: np.ndarray, link: _Link) -> float:
    """Move the later effect's mean in each component to the earlier effect. Returns the largest move."""
    component = link.component[link.later]
    sizes = np.bincount(component, minlength=len(values))
    means = np.bincount(component, values[link.later], len(values)) / np.maximum(sizes, 1)
    values[link.later] -= means[component]
    values[link.earlier] += means[link.component[link.earlier]]
    return abs(means).max()


@kernel
def _join(first: Codes, second: Codes, keep: Flags, root: CodesOut) -> None:
    """Union-find: `root` starts as each level's own number, and ends as the least one in its component.

    SciPy's connected_components would need a sparse matrix of all rows first, which takes longer than this.
    """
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
