"""Tells from their labels whether two columns name the ends of a network's pairs, as exporter and importer do."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from skfe._core.codes import look_up
from skfe._design.data.frames import Frame
from skfe._design.data.groupings import Columns, Grouping, combine, shared_grouping
from skfe._design.data.labels import match, text_of
from skfe._design.data.panel import Panel

_STRAY_SELF_PAIRS = 0.1  # as a share of those that a panel with as many gaps would have
_ROWS_TO_JUDGE = 20_000


def label_overlap(first: pd.Index, second: pd.Index) -> float:
    """The share of all labels that occur in both."""
    n_shared = int(np.count_nonzero(match(first, second) >= 0))
    return n_shared / max(len(first) + len(second) - n_shared, 1)


def are_ends(sender: Grouping, receiver: Grouping) -> bool:
    """Whether the two groupings are the ends of a network's pairs.

    Most labels must occur on both sides. So do those of a panel whose ids and periods both count 1, 2, …, but there
    unit 3 is seen in period 3 as often as in any other. Labels that are numbers must therefore hardly meet themselves.
    """
    if len(sender.columns) > 1 or len(receiver.columns) > 1 or label_overlap(receiver.levels, sender.levels) <= 0.5:
        return False
    if _are_names(sender.levels):
        return True
    as_sender = receiver.positions_in(sender.levels)
    is_self_pair = (sender.codes >= 0) & (sender.codes == look_up(as_sender, receiver.codes, missing=-1))
    n_self_pairs, n_rows = sender.shards.sum((np.count_nonzero(is_self_pair), len(is_self_pair)))
    as_in_a_panel = np.count_nonzero(as_sender >= 0) * n_rows / (len(sender.levels) * len(receiver.levels))
    return bool(n_self_pairs <= _STRAY_SELF_PAIRS * as_in_a_panel)


def _are_names(labels: pd.Index) -> bool:
    text = text_of(labels)
    return text is not None and bool(pd.isna(pd.to_numeric(text, errors="coerce")).all())


def as_nodes(sender: Grouping, receiver: Grouping) -> tuple[Grouping, Grouping]:
    """Both on one list of nodes, so that a label has the same code in either role. No row may be missing."""
    node = receiver.positions_in(sender.levels)
    only_receives = node < 0
    node[only_receives] = len(sender.levels) + np.arange(np.count_nonzero(only_receives))
    nodes = sender.levels.append(receiver.levels[only_receives])
    return replace(sender, levels=nodes), replace(receiver, codes=node[receiver.codes], levels=nodes)


def is_three_way(effects: Sequence[Columns]) -> bool:
    """Whether the effects are the three pairs of three columns, as in `i^t + j^t + i^j`."""
    pairs = {frozenset(columns) for columns in effects if len(set(columns)) == 2}
    return len(effects) == len(pairs) == len(frozenset().union(*pairs)) == 3


def choose_pair(columns: Mapping[str, Grouping]) -> Columns | None:
    """The two of three columns that are a network's ends, if the labels tell. The third is then the time."""
    ends = [pair for pair in combinations(columns, 2) if are_ends(columns[pair[0]], columns[pair[1]])]
    return ends[0] if len(ends) == 1 else None


def _most_alike(columns: Mapping[str, Grouping]) -> Columns | None:
    """The two columns with most labels in common, if that is half. Countries that trade with themselves need this."""

    def likeness(pair: Columns) -> float:
        first, second = (columns[name].levels for name in pair)
        return np.count_nonzero(match(first, second) >= 0) / max(len(first), len(second), 1)

    *_, runner_up, best = sorted(combinations(columns, 2), key=likeness)
    return best if likeness(best) >= 0.5 and likeness(best) > likeness(runner_up) else None


def guess_network_panel(effects: Sequence[Columns], frame: Frame) -> Panel | None:
    """The pair and the time of effects such as exporter^year + importer^year.

    A further effect that is constant within the pairs is the unit: it may be exporter^importer, a ready-made id, or one
    for both directions.
    """
    if not frame.known.issuperset(name for columns in effects for name in columns):
        return None
    rows: np.ndarray | slice = slice(None)
    if frame.n_rows > _ROWS_TO_JUDGE:
        rows = np.random.default_rng(0).integers(frame.n_rows, size=_ROWS_TO_JUDGE)

    def read(names: Iterable[str]) -> dict[str, Grouping]:
        return {name: shared_grouping(frame[name][rows], name, frame.shards) for name in names}

    for first, second in combinations([columns for columns in effects if len(columns) == 2], 2):
        columns = read(dict.fromkeys(first + second)) if len({*first, *second}) == 3 else {}
        pair = (choose_pair(columns) or _most_alike(columns)) if columns else None
        if pair is None or set(pair) != set(first) ^ set(second):
            continue
        time = tuple(set(first) & set(second))
        pairs = combine([columns[name] for name in pair])
        for other in effects:
            if other not in (first, second) and _is_for_pairs(pairs, other, frame, rows):
                return Panel(other, time)
        return Panel(pair, time)
    return None


def _is_for_pairs(pairs: Grouping, effect: Columns, frame: Frame, rows: np.ndarray | slice) -> bool:
    """Whether the effect has a level for each pair, or for each pair and its reverse."""
    if set(effect) == set(pairs.columns):
        return True
    levels = combine([shared_grouping(frame[name][rows], name, frame.shards) for name in effect])
    known = np.flatnonzero((pairs.codes >= 0) & (levels.codes >= 0))
    pairs, levels = pairs.subset(known), levels.subset(known)
    return pairs.n_levels <= 2 * levels.n_levels and pairs.implies(levels)
