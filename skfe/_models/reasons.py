"""Why a term is doubted or dropped. Code asks for a reason's kind; the words are derived from it last."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from skfe._core.messages import listing
from skfe._design.design import Design
from skfe._numerics.solve.separation import Separation


class DoubtKind(Enum):
    """Each kind's wording, with a place for the doubt's size."""

    REMAINING_BIAS = "the correction is in doubt by about {:.1f} standard errors"
    UNEQUAL_CLUSTERS = "a few large clusters outweigh the others, so that all count as {:.1f} equal ones"
    FEW_CLUSTERS = "it rests on about {:.1f} clusters, which cannot show its variance"
    FEW_ROWS = "it rests on about {:.1f} rows, which cannot show its variance"
    LOST_REFERENCE = "the rows that tell it from a dropped term are perfectly predicted, so it is not identified"
    SHORT_SPELLS = "{:.0%} of its information is from spells of under three rows, where it leans on normal effects"
    OMITTED_CORRELATES = "it moves by {:.1f} standard errors if the effects may go with trends and spreads"
    FEEDBACK = "the outcome goes with {cause}, so a regressor may respond to past outcomes, or be anticipated"
    SERIAL = "the outcome goes with {cause}, so the shocks may have serial correlation, or a regressor act with a delay"
    LATE_FEEDBACK = "a predetermined regressor responds to more than the last period, which the model of feedback omits"
    SPARSE_LEVELS = (
        "the effects after the unit have few rows a level, which inflates it by about {:.1f} standard errors"
    )
    NO_OWN_VARIATION = "within units it varies only as other effects or terms do, so the data cannot tell it from them"
    EXTREME_VALUE = "a value of {cause!r} lies {:.0e} times as far out as usual, which swamps the arithmetic"
    READY_MADE_LAG = "it looks like the lagged outcome, whose dynamic bias is left in"
    UNASSESSED_LAG = "it looks like the lagged outcome, so the bias that is left in it was not assessed"
    ONE_WAY_OUTCOME = "the outcome changes once at most, always the same way, which unit effects cannot describe"
    LINEAR_LAG = "with {:.1f} periods a unit, a linear model's lag effect can be off by 15 to 60 %"
    JACKKNIFE_GAP = "the jackknife is {:.1f} standard errors from the analytical correction"


_IN_GENERAL = {
    DoubtKind.REMAINING_BIAS: "the correction is in doubt by more than 0.5 standard errors",
    DoubtKind.FEW_CLUSTERS: "it rests on too few clusters to show its variance",
    DoubtKind.FEW_ROWS: "it rests on too few rows to show its variance",
    DoubtKind.EXTREME_VALUE: "an extreme value swamps the arithmetic",
}


@dataclass(frozen=True)
class Doubt:
    kind: DoubtKind
    size: float = 0.0
    earlier: "Doubt | None" = None  # another doubt of the same term
    cause: str = ""  # the term that brings it about, if that may be another
    advice: str = ""  # if that depends on more than its kind

    def __str__(self) -> str:
        wording = self.kind.value.format(self.size, cause=self.cause)
        return wording if self.earlier is None else f"{self.earlier}, and {wording}"

    @property
    def parts(self) -> list["Doubt"]:
        return [self] if self.earlier is None else [*self.earlier.parts, self]

    @property
    def kinds(self) -> list[DoubtKind]:
        return [part.kind for part in self.parts]

    @property
    def in_general(self) -> str:
        """The wording without the doubt's size."""
        return _IN_GENERAL.get(self.kind, self.kind.value)


Doubts = dict[str, Doubt]  # by the name of a coefficient or a partial effect


class DropKind(Enum):
    PERFECT_PREDICTOR = "predicts the outcome perfectly; its rows are dropped too"
    COLLINEAR = "collinear with {}"
    ABSORBED = "absorbed by the fixed effects"
    CONSTANT = "constant in the rows used"


@dataclass(frozen=True)
class Drop:
    kind: DropKind
    partners: tuple[str, ...] = ()  # the terms that a collinear one is a combination of
    after_perfect_category: bool = False
    replaces_base: bool = False
    after_separation: bool = False

    def __str__(self) -> str:
        wording = self.kind.value.format(listing(self.partners))
        if self.after_perfect_category:
            wording += " once a category that predicts the outcome perfectly is dropped with its rows"
        if self.replaces_base:
            wording += "; it takes the place of the base level"
        return f"{wording}, without the separated rows" if self.after_separation else wording


def find_drops(design: Design, aliases: dict[int, np.ndarray], separation: Separation) -> dict[str, Drop]:
    """Term → why it has no coefficient."""
    names = design.spec.names
    drops = {}
    for j, alias in aliases.items():
        dummies = [dummy for dummy in separation.dummies if j in dummy.coef]
        if any(len(dummy.coef) == 1 for dummy in dummies):
            drop = Drop(DropKind.PERFECT_PREDICTOR)
        elif alias.any():
            replaces_base = any(j in term and alias[list(term)].any() for term in design.problem.traits.against_base)
            partners = tuple(names[k] for k in np.flatnonzero(alias))
            drop = Drop(DropKind.COLLINEAR, partners, after_perfect_category=bool(dummies), replaces_base=replaces_base)
        else:
            drop = Drop(DropKind.ABSORBED if design.effects else DropKind.CONSTANT)
        drops[names[j]] = replace(drop, after_separation=separation.n_by_regressors > 0 and not dummies)
    return drops


def in_words(reasons: Mapping[str, Doubt | Drop]) -> dict[str, str]:
    return {name: str(reason) for name, reason in reasons.items()}
