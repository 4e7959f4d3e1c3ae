"""Decides which terms are doubtful, and says so."""

from collections.abc import Iterator

import numpy as np

from skfe._core.messages import listing
from skfe._core.problem import Problem
from skfe._design.data.groupings import joined
from skfe._design.design import Design
from skfe._design.formula.expressions import MAX_COLUMNS
from skfe._models.model import Notice, Topic
from skfe._models.reasons import Doubt, DoubtKind, Doubts, DropKind, find_drops
from skfe._numerics.corrected_fit import Estimate, Inference
from skfe._numerics.inference.cluster_counts import count_clusters_behind, count_equal_clusters
from skfe._numerics.inference.covariance import FEW_CLUSTERS, Sampling
from skfe._numerics.inference.information import Information
from skfe._numerics.inference.remaining_bias import RemainingBias
from skfe._numerics.projection.basis import are_absorbed
from skfe._numerics.short_panel.spell_fit import SpellFit
from skfe._numerics.solve.separation import Separation
from skfe._results.results import Results
from skfe.exceptions import InferenceWarning

DOUBTFUL = 0.5  # standard errors of likely bias. Twice that, as a lag's partial effect has, leaves 83 % coverage.

FEW_BEHIND_A_TERM = 5  # effective clusters


@np.errstate(over="ignore", invalid="ignore")  # a variance that overflows has a warning of its own
def find_doubts(design: Design, inference: Inference, vcov: str) -> Doubts:
    """Term → why its interval should not be trusted, for what the design and the correction show."""
    fit = inference.fit
    sampling = Sampling.of(design.problem, vcov)
    doubts: Doubts = {}
    if fit.converged and not sampling.repeats_rows and inference.coef.pivots is None:
        doubts |= doubts_of_few_clusters(design, inference.profile.information, sampling, inference.apes[0])
    if inference.remaining_bias is not None:
        for name, size in _in_standard_errors(design, inference, inference.remaining_bias).items():
            if size > DOUBTFUL:
                doubts[name] = Doubt(DoubtKind.REMAINING_BIAS, size)
    doubts |= _doubts_of_size(design, inference)
    return doubts | doubts_of_separation(design, fit.sample.basis.aliases, fit.separation) | doubts_of_design(design)


def doubts_of_few_clusters(design: Design, information: Information, sampling: Sampling, ape: Estimate) -> Doubts:
    """The fit leaves next to no residual in the few clusters that identify a term, such as a single treated one."""
    names, combinations = _as_combinations(design, ape)
    if not names:
        return {}
    kind = DoubtKind.FEW_CLUSTERS if sampling.clusters else DoubtKind.FEW_ROWS
    counts = count_clusters_behind(combinations, information, sampling)
    return {name: Doubt(kind, count) for name, count in zip(names, counts) if count < FEW_BEHIND_A_TERM}


def doubts_of_separation(design: Design, aliases: dict[int, np.ndarray], separation: Separation) -> Doubts:
    """Terms that stand in for one that is collinear only without the perfectly predicted rows.

    So do all periods of an event study whose reference period has only zeros. A category that takes the place of its
    base is no such case, since the others are as well compared with it.
    """
    problem, spec = design.problem, design.spec
    drops = find_drops(design, aliases, separation)
    of_events = {j for columns in spec.indicator_columns.values() for j in columns}
    doubts: Doubts = {}
    for j, alias in aliases.items():
        drop = drops[spec.names[j]]
        if drop.kind is not DropKind.COLLINEAR or (drop.replaces_base and j not in of_events):
            continue
        combination = np.sum([alias[k] * problem.columns[k] for k in np.flatnonzero(alias).tolist()], axis=0)
        if problem.shards.any(not separation.keep.all()) and not _are_alike(problem, problem.columns[j], combination):
            doubts |= dict.fromkeys(drop.partners, Doubt(DoubtKind.LOST_REFERENCE))
    return doubts


def _are_alike(problem: Problem, column: np.ndarray, other: np.ndarray) -> bool:
    """Whether they differ by no more than the effects, on all complete rows."""
    if problem.shards.std(column - other) <= 1e-3 * problem.shards.std(column):
        return True
    return bool(are_absorbed([column - other], problem.codes, problem.n_levels, problem.sharing)[0])


def doubts_of_extension(design: Design, fit: SpellFit) -> Doubts:
    """Random effects' estimates that move when z is extended."""
    if fit.move_with_trends is None:
        return {}
    names, combinations = _as_combinations(design, fit.apes[0])
    moves = abs(combinations @ fit.move_with_trends)
    errors = np.sqrt(abs(fit.coef.covariance.of_combinations(combinations).matrix.diagonal()))
    is_doubted = (moves > DOUBTFUL * errors) & (errors > 0)
    return {names[k]: Doubt(DoubtKind.OMITTED_CORRELATES, moves[k] / errors[k]) for k in np.flatnonzero(is_doubted)}


def _doubts_of_size(design: Design, inference: Inference) -> Doubts:
    """Where a row counts for as much as its outcome, a few large clusters can outweigh any number of small ones."""
    if inference.family.likelihood_units(design.problem.y) is None or not inference.fit.converged:
        return {}
    count = count_equal_clusters(
        inference.profile.information.omega, inference.fit.sample.rows, Sampling.of(design.problem, "cluster")
    )
    n_clusters = min(design.clusters.values(), default=0)
    if n_clusters < 2 * FEW_CLUSTERS or count >= np.clip(n_clusters / 4, FEW_CLUSTERS, 2 * FEW_CLUSTERS):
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


def _about_one_way_outcome(design: Design) -> Notice:
    return Notice(
        f"Within each level of {joined(design.panel.unit)!r} the outcome changes once at most, and always the same "
        "way, as when spells end at their first event. Unit effects cannot be estimated from that, and bias every "
        "estimate badly. Fit a hazard model instead: leave the unit's effect out, and keep the rows at risk only.",
        InferenceWarning,
        Topic.DOUBTS,
    )


def about_doubts(
    design: Design, results: Results, all_doubts: Doubts, overshoot: float | None = None
) -> Iterator[Notice]:
    """One warning for an overshoot and for all doubtful terms."""
    if design.has_one_way_outcome:
        yield _about_one_way_outcome(design)
        return
    kinds = {name: all_doubts[name].kind for name in results.doubtful_terms}
    # A ready-made lag has a separate warning.
    doubts = {name: all_doubts[name] for name, kind in kinds.items() if kind is not DoubtKind.READY_MADE_LAG}
    sentences = []
    if overshoot is not None:
        sentences.append(_about_overshoot(overshoot, results.bias_correction))
    if doubts:
        by_reason: dict[str, list[str]] = {}
        for name, reason in list(doubts.items())[:6]:
            by_reason.setdefault(str(reason), []).append(name)
        terms = "; ".join(f"{listing(names)} ({reason})" for reason, names in by_reason.items())
        if len(doubts) > 6:
            terms += f"; and {len(doubts) - 6:,} more"
        advice = " ".join(advise(design, results, doubts))
        sentences.append(f"Do not trust the estimates and intervals of {terms}. {advice} See doubtful_terms_.")
    if sentences:
        yield Notice(" ".join(sentences), InferenceWarning, Topic.DOUBTS)


def advise(design: Design, results: Results, doubts: Doubts) -> tuple[str, ...]:
    """What to try instead, once for each kind of doubt that the results list."""
    kinds = [doubts[name].kind for name in results.doubtful_terms if name in doubts]
    with_advice = [kind for kind in kinds if kind not in (DoubtKind.READY_MADE_LAG, DoubtKind.ONE_WAY_OUTCOME)]
    return tuple(dict.fromkeys(_advice(design, results, kind) for kind in dict.fromkeys(with_advice)))


def _advice(design: Design, results: Results, kind: DoubtKind) -> str:
    if kind in (DoubtKind.FEW_CLUSTERS, DoubtKind.FEW_ROWS):
        return "Their errors are likely far too small. Merge rare categories, or find more treated clusters."
    if kind is DoubtKind.LOST_REFERENCE:
        return "Choose a reference in which the outcome varies, or leave the dropped term out."
    if kind is DoubtKind.SHORT_SPELLS:
        return "Only spells of three rows or more, after the initial one, tell a lag's effect without assumptions."
    if kind is DoubtKind.UNEQUAL_CLUSTERS:
        return "The errors are likely too small. Weigh the units more equally, as by modelling a rate or a share."
    if not design.has_classes:
        return "The panel is too short for this model. Compare SplitPanelJackknife, and other bandwidths if it has one."

    link = results.description.link
    with_link = "" if link in (None, "logit") else f"link={link!r}"
    differencing = f"BinaryChoiceFE({with_link}{', ' if with_link else ''}bias_correction='afd')"
    random_effects = f"CorrelatedRandomEffects({with_link})" if with_link else "CorrelatedRandomEffects"
    if kind is DoubtKind.OMITTED_CORRELATES:
        if design.longest_outcome_lag > 1:
            return "Try correlate='periods', which lets the effects go with the regressors in each period."
        return f"Fit {differencing}, which assumes nothing of the effects."
    if sum(design.problem.level_counts) - max(design.problem.level_counts) > MAX_COLUMNS:
        return (
            f"{differencing}, ConditionalLogit and {random_effects} are made for short panels, but take at most "
            f"{MAX_COLUMNS:,} levels of effects beside the unit's: try them with coarser ones."
        )
    if design.longest_outcome_lag > 1:
        return f"Fit {random_effects} instead, which is made for short panels."
    others = f"{random_effects} or ConditionalLogit"
    if design.is_dynamic and design.plain_lag_column is None:
        others = random_effects
    return f"Fit {differencing} instead, which is made for short panels, or else {others}."


def _about_overshoot(share: float, correction: str | None) -> str:
    if np.isnan(share):
        return "ABC1 seems to overshoot, and its fixed point, ABC2, could not be found."
    overshoot = f"ABC1 overshoots on this panel: its fixed point, ABC2, takes back {share:.0%} of its correction."
    if correction == "abc2":
        return f"{overshoot} ABC2 is reported in its place."
    return f"{overshoot} Set bias_correction='abc2' or 'auto'."


def _in_standard_errors(design: Design, inference: Inference, remaining_bias: RemainingBias) -> dict[str, float]:
    """The likely bias of each coefficient and each partial effect."""
    names, combinations = _as_combinations(design, inference.apes[0])
    variances = np.vecdot(combinations @ np.nan_to_num(inference.coef.covariance.matrix), combinations)
    sizes: dict[str, float] = {}
    for name, bias, variance in zip(names, remaining_bias.size(combinations), variances):
        if variance > 0:
            sizes[name] = max(sizes.get(name, 0.0), bias / np.sqrt(variance))
    return sizes


def _as_combinations(design: Design, ape: Estimate) -> tuple[list[str], np.ndarray]:
    """The names of the coefficients and the partial effects, and the combination of coefficients that makes each."""
    names = list(design.term_names)
    if ape.gradient is None:
        return names, np.eye(len(names))
    return names + list(design.ape_names), np.vstack([np.eye(len(names)), ape.gradient])
