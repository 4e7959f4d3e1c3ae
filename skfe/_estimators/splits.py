"""The sub-panels of the split-panel jackknife."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from skfe._arrays.timeline import Timeline


@dataclass(frozen=True)
class Part:
    """A sub-panel, and its weight in an average of sub-panels."""

    name: str
    rows: np.ndarray
    weight: float


def split_units(timeline: Timeline, overlap: bool, n_partitions: int, seed: int | None) -> list[Part]:
    """Halves of the units: in the order of their labels, or in each of several random orders."""
    rank, count = _ranks(timeline.unit)
    if n_partitions == 1:
        return _halves("units", rank, count, overlap)
    rng = np.random.default_rng(seed)
    return [
        Part(f"{part.name}, partition {p + 1}", part.rows, part.weight / n_partitions)
        for p in range(n_partitions)
        for part in _halves("units", rng.permutation(count)[rank], count, overlap)
    ]


def split_time(timeline: Timeline, overlap: bool, how: str) -> list[Part]:
    """Halves of the observed periods ("calendar"), or of each unit's own rows ("spell")."""
    if how == "calendar":
        return _halves("periods", *_ranks(timeline.period), overlap)
    sizes, position = np.bincount(timeline.unit), np.empty(len(timeline.unit), np.intp)
    position[np.argsort(timeline.keys, kind="stable")] = np.arange(len(position))
    return _halves("periods", position - (np.cumsum(sizes) - sizes)[timeline.unit], sizes[timeline.unit], overlap)


def cross(units: list[Part], periods: list[Part]) -> list[Part]:
    return [Part(f"{a.name}, {b.name}", a.rows & b.rows, a.weight * b.weight) for a, b in product(units, periods)]


def is_balanced(timeline: Timeline) -> bool:
    return len(timeline.unit) == _ranks(timeline.unit)[1] * _ranks(timeline.period)[1]


def _ranks(codes: np.ndarray) -> tuple[np.ndarray, int]:
    ranks = np.cumsum(np.bincount(codes) > 0)
    return ranks[codes] - 1, int(ranks[-1])


def _halves(what: str, rank: np.ndarray, count: np.ndarray | int, overlap: bool) -> list[Part]:
    """The paper's halves share the middle of an odd count. Dhaene and Jochmans' cut on either side of it in turn,
    and weight each part by its length."""
    below, above = count // 2, (count + 1) // 2
    if overlap or np.all(below == above):
        return [Part(f"first half of {what}", rank < above, 0.5), Part(f"second half of {what}", rank >= below, 0.5)]
    parts = []
    for cut, first, second in ((below, "short", "long"), (above, "long", "short")):
        share = float(np.mean(cut / count))
        parts.append(Part(f"{first} first half of {what}", rank < cut, share / 2))
        parts.append(Part(f"{second} second half of {what}", rank >= cut, (1 - share) / 2))
    return parts
