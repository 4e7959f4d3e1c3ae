"""The rank of the dummy matrix: how many of the effects' values the data identify."""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skfe._numerics.projection.layout import Effects
from skfe._numerics.projection.linalg import pivoted_cholesky
from skfe._numerics.projection.normalisation import Link, Links
from skfe._numerics.projection.projection import Projection

# With three effects or more, the rank is computed from a matrix if that has at most so many rows, and is cheap to form.
_DENSE_LEVELS = 1000
_DENSE_WORK = 1e9


def count_identified(effects: Effects, links: Links) -> int:
    """Exact for one or two effects, for small panels, and for the three effects of a full network.

    Otherwise it counts only the ties that show in pairs of effects, and so may be too high by a few.
    """
    n_effects = 1 + len(effects.blocks[0].codes)
    n_largest = effects.n_largest_in_all
    if n_effects > 2 and effects.n_rest <= _DENSE_LEVELS and n_largest * effects.n_rest**2 <= _DENSE_WORK:
        return n_largest + _rank_of_rest(effects)
    return n_largest + effects.n_rest - sum(_count_ties(k, links) for k in range(1, n_effects))


def _rank_of_rest(effects: Effects) -> int:
    projection = Projection(effects, np.ones(effects.n_rows))
    root = np.sqrt(projection.totals[effects.n_largest :])
    _, kept = pivoted_cholesky(projection.dense_schur / root / root[:, None], tol=1e-10)
    return len(kept)


def _count_ties(k: int, links: Links) -> int:
    """The combinations of effect k's levels that earlier effects can make too.

    One earlier effect makes one for each connected component. Two make both sets, less those that they share.
    """
    components = _components_of_later([links[earlier, k] for earlier in range(k)])
    counts = [own.max() + 1 for own in components]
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
    return [np.unique(own, return_inverse=True)[1] for own in names]
