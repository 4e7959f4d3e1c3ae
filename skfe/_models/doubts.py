"""Decides which terms are doubtful, and says so."""

from collections.abc import Iterator

import numpy as np

from skfe._core.messages import listing
from skfe._design.data.groupings import joined
from skfe._design.design import Design
from skfe._design.formula.expressions import MAX_COLUMNS
from skfe._models.model import Notice, Topic
from skfe._models.reasons import Doubt, DoubtKind, Doubts
from skfe._numerics.corrected_fit import Inference
from skfe._numerics.inference.covariance import count_effective_clusters
from skfe._numerics.inference.remaining_bias import RemainingBias
from skfe._results.results import Results
from skfe.exceptions import InferenceWarning

DOUBTFUL = 0.5  # standard errors of likely bias. Twice that, as a lag's partial effect has, leaves 83 % coverage.

_FEW_EFFECTIVE_CLUSTERS = 10


def find_doubts(design: Design, inference: Inference) -> Doubts:
    """Term → why its interval should not be trusted, for what the design and the correction show."""
    doubts = {}
    if inference.remaining_bias is not None:
        for name, size in _in_standard_errors(design, inference, inference.remaining_bias).items():
            if size > DOUBTFUL:
                doubts[name] = Doubt(DoubtKind.REMAINING_BIAS, size)
    return doubts | _doubts_of_size(design, inference) | doubts_of_design(design)


def _doubts_of_size(design: Design, inference: Inference) -> Doubts:
    """Where a row counts for as much as its outcome, a few large clusters can outweigh any number of small ones."""
    if inference.family.likelihood_units(design.problem.y) is None:
        return {}
    count = count_effective_clusters(design.problem, inference.profile.information)
    if count >= _FEW_EFFECTIVE_CLUSTERS or min(design.clusters.values()) < 2 * _FEW_EFFECTIVE_CLUSTERS:
        return {}  # clusters that are few by any count have a warning of their own, or are about equal
    return dict.fromkeys([*design.term_names, *design.ape_names], Doubt(DoubtKind.UNEQUAL_CLUSTERS, count))


def doubts_of_design(design: Design) -> Doubts:
    """Those that hold whatever the estimator."""
    doubts = {}
    if design.ready_made_lag:
        doubts[design.ready_made_lag] = Doubt(DoubtKind.READY_MADE_LAG)
    if design.has_one_way_outcome:
        doubts |= dict.fromkeys([*design.term_names, *design.ape_names], Doubt(DoubtKind.ONE_WAY_OUTCOME))
    return doubts


def about_one_way_outcome(design: Design) -> Notice:
    return Notice(
        f"Within each level of {joined(design.panel.unit)!r} the outcome changes once at most, and always the same "
        "way, as when spells end at their first event. Unit effects cannot be estimated from that, and bias every "
        "estimate badly. Fit a hazard model instead: leave the unit's effect out, and keep the rows at risk only.",
        InferenceWarning,
        Topic.DOUBTS,
    )


def about_doubts(design: Design, inference: Inference, results: Results, all_doubts: Doubts) -> Iterator[Notice]:
    """One warning for an overshoot and for all doubtful terms."""
    if design.has_one_way_outcome:
        yield about_one_way_outcome(design)
        return
    kinds = {name: all_doubts[name].kind for name in results.doubtful_terms}
    # A ready-made lag has a separate warning.
    doubts = {name: all_doubts[name] for name, kind in kinds.items() if kind is not DoubtKind.READY_MADE_LAG}
    sentences = []
    if inference.overshoot is not None:
        sentences.append(_about_overshoot(inference.overshoot, results.bias_correction))
    if doubts:
        by_reason: dict[str, list[str]] = {}
        for name, reason in list(doubts.items())[:6]:
            by_reason.setdefault(str(reason), []).append(name)
        terms = "; ".join(f"{listing(names)} ({reason})" for reason, names in by_reason.items())
        if len(doubts) > 6:
            terms += f"; and {len(doubts) - 6:,} more"
        advice = _advice(design, results, set(kinds.values()))
        sentences.append(f"Do not trust the estimates and intervals of {terms}. {advice} See doubtful_terms_.")
    if sentences:
        yield Notice(" ".join(sentences), InferenceWarning, Topic.DOUBTS)


def _advice(design: Design, results: Results, kinds: set[DoubtKind]) -> str:
    """The estimator to try, for the same formula."""
    if DoubtKind.UNEQUAL_CLUSTERS in kinds:
        return "The errors are likely too small. Weigh the units more equally, as by modelling a rate or a share."
    if not design.has_classes:
        return "The panel is too short for this model. Compare SplitPanelJackknife, and other bandwidths if it has one."
    link = results.description.link
    random_effects = "CorrelatedRandomEffects" if link is None else f"CorrelatedRandomEffects(link={link!r})"
    if sum(design.problem.level_counts) - max(design.problem.level_counts) > MAX_COLUMNS:
        return (
            f"ConditionalLogit and {random_effects} are made for short panels, but take at most {MAX_COLUMNS:,} levels "
            "of effects beside the unit's: try them with coarser ones."
        )
    if design.is_dynamic and design.plain_lag_column is None:
        return f"Fit {random_effects} instead, which is made for short panels."
    return f"Fit {random_effects} or ConditionalLogit instead, which are made for short panels."


def _about_overshoot(share: float, correction: str | None) -> str:
    if np.isnan(share):
        return "ABC1 seems to overshoot, and its fixed point, ABC2, could not be found."
    overshoot = f"ABC1 overshoots on this panel: its fixed point, ABC2, takes back {share:.0%} of its correction."
    if correction == "abc2":
        return f"{overshoot} ABC2 is reported in its place."
    return f"{overshoot} Set bias_correction='abc2' or 'auto'."


def _in_standard_errors(design: Design, inference: Inference, remaining_bias: RemainingBias) -> dict[str, float]:
    """The likely bias of each coefficient, and of the combination of them that makes each partial effect."""
    names = list(design.term_names)
    combinations = np.eye(len(names))
    if inference.apes[0].gradient is not None:
        names += list(design.ape_names)
        combinations = np.vstack([combinations, inference.apes[0].gradient])
    variances = np.vecdot(combinations @ np.nan_to_num(inference.coef.covariance.matrix), combinations)
    sizes: dict[str, float] = {}
    for name, bias, variance in zip(names, remaining_bias.size(combinations), variances):
        if variance > 0:
            sizes[name] = max(sizes.get(name, 0.0), bias / np.sqrt(variance))
    return sizes
