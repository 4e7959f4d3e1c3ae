"""The sub-panels of the delete-one jackknife: each leaves out a unit, a period, or a diagonal of a network."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skfe._core.messages import listing
from skfe._design.data.groupings import Grouping
from skfe._design.data.labels import encode
from skfe._design.data.networks import as_nodes
from skfe._design.data.panel import Panel
from skfe._design.design import Design
from skfe._design.structure import PanelStructure
from skfe._models.resampling.plan import JackknifePlan, effect_in_panel, is_about_all, share_removed
from skfe.exceptions import DataError, ParameterError

_FEWEST = 3  # of two periods, one would be left, which the unit effects fit perfectly
_INSTEAD = "Fit the estimator alone, for its analytical correction, or use SplitPanelJackknife."
_ABOUT_GAPS = (
    "A term or a subgroup that rests on a single unit or period, as a period dummy or an event-study term with one "
    "date does, can have no delete-one estimate. The other terms keep theirs. Fit the estimator alone for all of them."
)


@dataclass(frozen=True)
class Omission:
    """All rows but those with one code. There may be thousands of these, so the mask is made when it is needed."""

    name: str
    codes: np.ndarray
    omitted: int
    weight: float

    @property
    def rows(self) -> np.ndarray:
        return self.codes != self.omitted


def plan_omissions(design: Design) -> JackknifePlan:
    effects = [design.panel.grouping(k) for k in range(len(design.effects))]
    if len(effects) == 1:
        return _for_one_effect(design)
    first, second = effects
    if len(np.unique(first.codes * len(second.levels) + second.codes)) < design.problem.n_rows:
        raise ParameterError(
            "The delete-one jackknife corrects the effects of a unit and a period, or of a sender and a receiver, "
            f"with one row for each pair of them. Here some rows share both {first.name!r} and {second.name!r}. "
            f"{_INSTEAD}"
        )
    if design.panel.is_two_way_network:
        return _for_network(first, second)
    remark = (
        f"The jackknife takes the data for a panel, and leaves out each {first.name} ({len(first.levels):,}) and each "
        f"{second.name} ({len(second.levels):,}) in turn."
    )
    return _plan("delete-one", _each_level(first) + _each_level(second), design.panel, remark)


def _for_one_effect(design: Design) -> JackknifePlan:
    """Leaving out a period shortens a unit's level, and leaving out a unit shortens a period's."""
    if design.panel.unit_and_time is None:
        coarse, fine = next(iter(design.panel.implied_effects.items()))
        raise ParameterError(
            f"The effect {fine!r} implies {coarse!r}. Leave the latter out, and set panel=(unit, time)."
        )
    effect = effect_in_panel(design, 0)
    unit, time = design.panel.unit_and_time
    omitted = unit if effect.lies_within_periods else time
    name = omitted.name
    omissions = _each_level(omitted)
    if not effect.is_unit_or_time and not is_about_all(share_removed(effect.codes, omissions)):
        raise ParameterError(f"Leaving out each {name} in turn does not remove the bias of {effect.name!r}. {_INSTEAD}")
    remark = f"The jackknife takes the data for a panel, and leaves out each {name} ({len(omissions):,}) in turn."
    return _plan("delete-one", omissions, design.panel, remark)


def _for_network(sender: Grouping, receiver: Grouping) -> JackknifePlan:
    """Hughes' diagonals, each of which has every node once as a sender and once as a receiver."""
    n_senders = len(sender.levels)
    sender, receiver = as_nodes(sender, receiver)
    n_nodes = len(sender.levels)
    rank = np.arange(n_nodes) if n_nodes == n_senders else encode(sender.levels.to_numpy(), sender.name)[0]
    diagonal = (rank[receiver.codes] - rank[sender.codes]) % n_nodes
    first = 0 if (diagonal == 0).any() else 1  # self-pairs are the diagonal 0
    names = [f"network without diagonal {k}" for k in range(first, n_nodes)]
    remark = (
        f"The jackknife takes {sender.name} and {receiver.name} for a network of {n_nodes:,} nodes, and leaves "
        f"out each of its {len(names):,} diagonals in turn."
    )
    return _plan("delete-diagonal", _in_turn(diagonal - first, names, "diagonals"), Panel(unit=(), time=()), remark)


def _each_level(grouping: Grouping) -> list[Omission]:
    names = [f"panel without {grouping.name} = {listing([label])}" for label in grouping.levels]
    return _in_turn(grouping.codes, names, f"levels of {grouping.name!r}")


def _in_turn(codes: np.ndarray, names: Sequence[str], what: str) -> list[Omission]:
    """Leave out the codes 0, 1, … With G of them, the bias is G − 1 times the mean change of the estimate."""
    count = len(names)
    if count < _FEWEST:
        raise DataError(
            f"The delete-one jackknife needs at least {_FEWEST} {what}, and the complete rows have {count}. Fit the "
            "estimator alone, or one that is made for short panels."
        )
    return [Omission(name, codes, code, weight=(count - 1) / count) for code, name in enumerate(names)]


def _plan(correction: str, omissions: list[Omission], panel: Panel | PanelStructure, remark: str) -> JackknifePlan:
    return JackknifePlan(correction, omissions, panel, remarks=(remark,), about_gaps=_ABOUT_GAPS)
