"""Recognises a network in the effects of a design, and finds each row's nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skfe._core.timeline import Timeline
from skfe._design.data.groupings import Columns, Grouping
from skfe._design.data.labels import encode, encode_integers, match, text_of
from skfe._design.data.panel import Panel, refuse_duplicates
from skfe._design.design import Design
from skfe._models.resampling.panel_effects import effect_grouping
from skfe.exceptions import FormulaError, ParameterError

_STRAY_SELF_PAIRS = 0.1  # as a share of those that a panel with as many gaps would have


class Nodes(NamedTuple):
    """Each row's two nodes, ranked alike."""

    sender: np.ndarray
    receiver: np.ndarray
    n_nodes: int


def find_nodes(sender: Grouping, receiver: Grouping) -> Nodes | None:
    """The nodes, if the two groupings are the ends of a network's pairs.

    Most labels must occur on both sides. So do those of a panel whose ids and periods both count 1, 2, …, but there
    unit 3 is seen in period 3 as often as in any other. Labels that are numbers must therefore hardly meet themselves.
    """
    if len(sender.columns) > 1 or len(receiver.columns) > 1:
        return None
    node_of_receiver = match(receiver.levels, sender.levels)
    only_receives = node_of_receiver < 0
    n_nodes = len(sender.levels) + int(only_receives.sum())
    n_shared = np.count_nonzero(~only_receives)
    if 2 * n_shared <= n_nodes:
        return None

    rank = np.arange(n_nodes)
    if only_receives.any():
        node_of_receiver[only_receives] = np.arange(len(sender.levels), n_nodes)
        rank, _ = encode(sender.levels.append(receiver.levels[only_receives]).to_numpy(), sender.name)
    nodes = Nodes(rank[sender.codes], rank[node_of_receiver[receiver.codes]], n_nodes)

    n_pairs = len(np.unique(nodes.sender * n_nodes + nodes.receiver))
    n_self_pairs = len(np.unique(nodes.sender[nodes.sender == nodes.receiver]))
    as_in_a_panel = n_shared * n_pairs / (len(sender.levels) * len(receiver.levels))
    if _are_names(sender.levels) or n_self_pairs <= _STRAY_SELF_PAIRS * as_in_a_panel:
        return nodes
    return None


def _are_names(labels: pd.Index) -> bool:
    text = text_of(labels)
    return text is not None and bool(pd.isna(pd.to_numeric(text, errors="coerce")).all())


@dataclass(frozen=True)
class ThreeWay:
    """A network that is seen in several periods."""

    ends: tuple[Grouping, Grouping]  # the exporters and the importers
    timeline: Timeline  # whose unit is the pair
    panel: Panel


def is_three_way(effects: Sequence[Columns]) -> bool:
    """Whether the effects are the three pairs of three columns, as in `i^t + j^t + i^j`."""
    pairs = {frozenset(columns) for columns in effects if len(set(columns)) == 2}
    return len(effects) == len(pairs) == len(frozenset().union(*pairs)) == 3


def find_three_way(design: Design) -> ThreeWay:
    """The pair is the unit that `panel=` names, or else the one effect whose two columns are a network's ends."""
    effects = [effect_grouping(design, k) for k in range(len(design.effects))]
    if design.implied_effects:
        coarse, fine = next(iter(design.implied_effects.items()))
        raise ParameterError(
            f"The jackknife cannot split this network, in which {fine!r} implies {coarse!r}. Leave the latter out."
        )
    columns = {name: _column_of(effect, name) for effect in effects for name in effect.columns}
    timeline = design.problem.timeline
    if timeline is None:
        pairs = [effect for effect in effects if find_nodes(*(columns[name] for name in effect.columns)) is not None]
    else:
        pairs = [effect for effect in effects if {*effect.columns} == {*design.panel.unit}]
    if len(pairs) != 1 or (timeline is not None and design.panel.time[0] not in columns):
        raise FormulaError(
            f"The jackknife must know which of {', '.join(columns)} make the pair, and which is the time. "
            "Set panel= to them, as in panel=('exporter^importer', 'year')."
        )

    (pair,) = pairs
    (time,) = (column for name, column in columns.items() if name not in pair.columns)
    if timeline is None:
        timeline = Timeline(pair.codes, time.codes, ticks=np.arange(len(time.levels)), step=1)
        refuse_duplicates(timeline, pair, time)
    exporter, importer = pair.columns
    return ThreeWay((columns[exporter], columns[importer]), timeline, Panel(pair.columns, time.columns))


def _column_of(effect: Grouping, name: str) -> Grouping:
    """The grouping by one of an effect's columns."""
    position = effect.columns.index(name)
    code_of_level, present = encode_integers(effect.levels.codes[position])
    return Grouping((name,), code_of_level[effect.codes], effect.levels.levels[position][present])
