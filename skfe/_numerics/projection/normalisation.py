"""Only sums of effects are identified. From how the rows link them, pick the values to report and count the rank."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skfe._core.jit import Codes, CodesOut, Flags, kernel
from skfe._core.problem import Problem
from skfe._core.shards import Sharing
from skfe._core.threads import each
from skfe._numerics.projection.layout import Effects
from skfe._numerics.projection.linalg import independent
from skfe._numerics.projection.projection import Projection

# With three effects or more, the rank is computed from a matrix if that has at most so many rows, and is cheap to form.
_DENSE_LEVELS = 1000
_DENSE_WORK = 1e9


class Link(NamedTuple):
    """The levels of two effects, and the connected component of each level when only those two count."""

    earlier: np.ndarray
    later: np.ndarray
    component: np.ndarray  # named after one of its levels; with shards, a shared one
    sharing: Sharing | None  # given if the later effect's levels are local to the shards


Links = dict[tuple[int, int], Link]  # by the numbers of the earlier and the later effect


def link_effects(problem: Problem, keep: np.ndarray, present: np.ndarray) -> Links:
    """How the kept rows connect each pair of effects. `present` marks the levels that those rows have."""

    def levels_of(k: int) -> np.ndarray:
        return problem.bounds[k] + np.flatnonzero(present[problem.bounds[k] : problem.bounds[k + 1]])

    def connect(pair: tuple[int, int]) -> Link:
        earlier, later = pair
        component = np.arange(problem.n_levels, dtype=np.uint32)
        _join(problem.codes[earlier], problem.codes[later], keep, component)
        sharing = problem.sharing if later == problem.sharing.effect else None
        return Link(levels_of(earlier), levels_of(later), component.astype(np.intp), sharing)

    pairs = list(combinations(range(len(problem.codes)), 2))[::-1]
    links = each(connect, pairs)
    if problem.shards.are_several:
        links = [link._replace(component=_across_shards(link.component, problem.sharing)) for link in links]
    return dict(zip(pairs, links))


def _across_shards(component: np.ndarray, sharing: Sharing) -> np.ndarray:
    """Join the shards' components where they have a level in common."""
    shared = sharing.shared(len(component))
    first_shared = np.full(len(component), len(shared), np.uint32)  # of each component, by its common number
    np.minimum.at(first_shared, component[shared], np.arange(len(shared), dtype=np.uint32))
    partners = sharing.shards.gather(first_shared[component[shared]])

    root = np.arange(len(shared), dtype=np.uint32)
    levels = np.tile(root, len(partners))
    _join(levels, np.concatenate(partners), np.ones(len(levels), bool), root)
    joined = np.append(shared[root], -1)[first_shared[component]]
    return np.where(joined < 0, component, joined)  # a local level without rows stays by itself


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


def normalise(levels: np.ndarray, links: Links) -> np.ndarray:
    """Centre each effect against every earlier one, wherever they are connected. NaN stays NaN."""
    values = np.nan_to_num(levels)
    for _ in range(100):  # with three effects or more, centring one pair upsets another
        moved = [_centre(values, link) for link in links.values()]
        if len(links) < 2 or max(moved) < 1e-10:
            break
    return np.where(np.isnan(levels), np.nan, values)


def _centre(values: np.ndarray, link: Link) -> float:
    """Move the later effect's mean in each component to the earlier effect. Returns the largest shift."""
    component = link.component[link.later]
    sizes = np.bincount(component, minlength=len(values))
    sums = np.bincount(component, values[link.later], len(values))
    if link.sharing is not None:
        sizes, sums = link.sharing.merge(np.add, np.array([sizes, sums]))
    means = sums / np.maximum(sizes, 1)
    values[link.later] -= means[component]
    values[link.earlier] += means[link.component[link.earlier]]
    return abs(means).max()


def count_identified(effects: Effects, links: Links) -> int:
    """The rank of D. It is exact for one or two effects, for small panels, and for the three effects of a full network.

    Otherwise it counts only the ties that show in pairs of effects, and so may be too high by a few.
    """
    n_effects = 1 + len(effects.blocks[0].codes)
    n_largest = effects.n_largest_in_all
    if n_effects > 2 and effects.n_rest <= _DENSE_LEVELS and n_largest * effects.n_rest**2 <= _DENSE_WORK:
        projection = Projection(effects, np.ones(effects.n_rows))
        return n_largest + int(independent(projection.dense_schur, projection.totals[effects.n_largest :]).sum())
    return n_largest + effects.n_rest - sum(_count_ties(k, links) for k in range(1, n_effects))


def _count_ties(k: int, links: Links) -> int:
    """The combinations of effect k's levels that earlier effects can make too.

    One earlier effect makes one for each connected component. Two make both sets, less those that they share.
    """
    components = _components_of_later([links[earlier, k] for earlier in range(k)])
    counts = [numbers.max() + 1 for numbers in components]
    ties = max(counts)
    for a, b in combinations(range(k), 2):
        size = counts[a] + counts[b]
        edges = (components[a], counts[a] + components[b])
        graph = sparse.coo_array((np.ones(len(components[a]), bool), edges), shape=(size, size))
        ties = max(ties, size - connected_components(graph, directed=False, return_labels=False))
    return int(ties)


def _components_of_later(links: list[Link]) -> list[np.ndarray]:
    """For each link, the number of the component of each level of the later effect, which is the same in all."""
    names = np.array([link.component[link.later] for link in links])
    sharing = links[0].sharing
    if sharing is not None:  # levels with the same components count alike, so one of each kind will do
        names = np.hstack(sharing.shards.gather(np.unique(sharing.to_common(names), axis=1)))
    return [np.unique(of_link, return_inverse=True)[1] for of_link in names]
