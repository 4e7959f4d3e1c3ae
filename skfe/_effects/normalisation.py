"""Only sums of effects are identified. This picks the values that are reported."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from skfe._arrays.problem import Problem
from skfe._jit import Codes, CodesOut, Flags, kernel
from skfe._threads import each


class Link(NamedTuple):
    """The levels of two effects, and the connected component of each level when only those two count."""

    earlier: np.ndarray
    later: np.ndarray
    component: np.ndarray


Links = dict[tuple[int, int], Link]  # by the numbers of the earlier and the later effect


def link_effects(problem: Problem, keep: np.ndarray, present: np.ndarray) -> Links:
    """How the kept rows connect each pair of effects. `present` marks the levels that those rows have."""

    def levels_of(k: int) -> np.ndarray:
        return problem.bounds[k] + np.flatnonzero(present[problem.bounds[k] : problem.bounds[k + 1]])

    def connect(pair: tuple[int, int]) -> Link:
        earlier, later = pair
        component = np.arange(problem.n_levels, dtype=np.uint32)
        _join(problem.codes[earlier], problem.codes[later], keep, component)
        return Link(levels_of(earlier), levels_of(later), component.astype(np.intp))

    pairs = list(combinations(range(len(problem.codes)), 2))[::-1]
    return dict(zip(pairs, each(connect, pairs)))


def normalise(levels: np.ndarray, links: Links) -> np.ndarray:
    """Centre each effect against every earlier one, wherever they are connected. NaN stays NaN."""
    values = np.nan_to_num(levels)
    for _ in range(100):  # with three effects or more, centring one pair upsets another
        moved = [_centre(values, link) for link in links.values()]
        if len(links) < 2 or max(moved) < 1e-10:
            break
    return np.where(np.isnan(levels), np.nan, values)


def _centre(values: np.ndarray, link: Link) -> float:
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
