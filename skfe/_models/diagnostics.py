"""Puts into words what a fit ran into. The numerical stages only record it, so refits stay silent."""

from collections.abc import Iterator

import numpy as np

from skfe._core.messages import counted, listing
from skfe._design.data.panel import FEW_NEIGHBOURS, UNEVEN_TIME_ADVICE
from skfe._design.design import Design
from skfe._families.family import EITHER_SIGN
from skfe._models.notices import Notice, Topic
from skfe._models.reasons import Drop, DropKind, find_drops
from skfe._numerics.corrected_fit import Estimate, Inference, Options
from skfe._numerics.inference.corrections import ITERATED
from skfe._numerics.inference.covariance import FEW_CLUSTERS
from skfe._numerics.solve.scale import has_vanishing_scale
from skfe._numerics.solve.separation import Separation
from skfe._results.results import Results
from skfe.exceptions import (
    DataError,
)

_FEW_ROWS = 5
_MANY_SINGLETONS = 0.008  # of the uncensored rows. They lower the MLE of σ by about half their share.
_LEAST_USUAL_WEIGHT, _MOST_USUAL_WEIGHT = 0.25, 10  # means beyond these are more likely survey weights than counts


def diagnose(design: Design, options: Options, inference: Inference, results: Results) -> Iterator[Notice]:
    fit = inference.fit
    yield from about_dropped_terms(design, results, find_drops(design, fit.sample.basis.aliases, fit.separation))
    yield from _about_separated_rows(fit.separation)
    yield from _about_convergence(options, inference, results)
    yield from about_errors(results, [inference.coef, *inference.apes], _better_cluster(design, results))
    yield from _about_weights(design, options, results)
    if results.bias_correction is not None:
        if results.description.has_static_bias or results.description.is_least_squares or results.bandwidth:
            yield from _about_rows_per_level(design, results)
        yield from _about_bandwidth(design, inference, results)
        if design.has_classes:
            yield from _about_impossible_effects(results)


def nothing_to_fit(design: Design, separation: Separation) -> DataError:
    n_rows = design.problem.n_rows_in_all
    causes = []
    count = n_rows - separation.n_by_dummies - separation.n_by_regressors
    if count:
        effects = listing(effect.name for effect in design.effects)
        causes.append(f"{count:,} by the effects ({effects}), within which the outcome does not vary")
    if separation.dummies:
        dummies = listing(design.spec.names[j] for dummy in separation.dummies for j in dummy.coef)
        causes.append(f"{separation.n_by_dummies:,} by dummies that predict the outcome ({dummies})")
    if separation.n_by_regressors:
        causes.append(f"{separation.n_by_regressors:,} by the regressors")
    return DataError(
        f"All {n_rows:,} complete rows are perfectly classified: {', and '.join(causes)}. Nothing is left to fit."
    )


def about_dropped_terms(design: Design, results: Results, reasons: dict[str, Drop]) -> Iterator[Notice]:
    expected = _absorbed_main_effects(design, reasons)
    told = {name: reason for name, reason in reasons.items() if name not in expected}
    if told:
        terms = "; ".join(f"{name!r} ({reason})" for name, reason in list(told.items())[:10])
        message = f"Dropped {counted(len(told), 'term')}: {terms}. See dropped_terms_."
        of_events = [design.spec.names[j] for columns in design.spec.indicator_columns.values() for j in columns]
        if any(reasons[name].kind is DropKind.COLLINEAR for name in of_events if name in reasons):
            message += " What is dropped from i() becomes a reference; choose those yourself, with ref= and ref2=."
        yield Notice(message, Topic.DROPPED_TERMS)
    if results.ape is not None:
        left_out = [name for name in design.ape_names if name not in results.ape.values and name not in reasons]
        if left_out:
            message = f"The partial effect of {listing(left_out)} needs a dropped term, so it is left out."
            yield Notice(message, Topic.DROPPED_TERMS)


def _absorbed_main_effects(design: Design, reasons: dict[str, Drop]) -> set[str]:
    """Those whose interaction is estimated, as `female` in x * female. That is what the formula means."""
    absorbed = [name for name, reason in reasons.items() if reason == Drop(DropKind.ABSORBED)]
    if not absorbed:
        return set()
    inputs = {name: frozenset(design.spec.inputs_of(j)) for j, name in enumerate(design.spec.names)}
    estimated = {made_of for name, made_of in inputs.items() if name not in reasons}
    return {name for name in absorbed if any(inputs[name] < made_of for made_of in estimated)}


def _about_separated_rows(separation: Separation) -> Iterator[Notice]:
    if separation.n_by_regressors:
        yield Notice(
            f"Dropped {counted(separation.n_by_regressors, 'row')} that the regressors separate: the fit could bring "
            "their means as close to their outcomes as it likes, so they tell nothing. See sample_mask_.",
            Topic.SEPARATED_ROWS,
        )


def about_separation(results: Results) -> Notice:
    return Notice(
        f"The likelihood has no maximum: there is separation by {listing(results.description.separating)}, whose "
        "coefficients run off to infinity. They are left finite but mean nothing; drop or recode those terms.",
        Topic.SEPARATION,
    )


def _about_convergence(options: Options, inference: Inference, results: Results) -> Iterator[Notice]:
    fit = inference.fit
    skipped = " The bias correction was skipped." if options.correction else ""
    if not fit.converged and has_vanishing_scale(fit.sample):
        yield Notice(
            "The likelihood has no maximum: the model fits the uncensored rows exactly, so σ goes to zero, and the "
            "standard errors mean nothing. Look for a term that the outcome was computed from, or for too few "
            f"uncensored rows a level.{skipped}",
            Topic.CONVERGENCE,
        )
    elif fit.separating:
        notice = about_separation(results)
        yield notice._replace(message=notice.message + skipped)
    elif not fit.converged:
        message = f"The fit did not converge in {fit.n_iter} iterations. Raise max_iter or tol.{skipped}"
        yield Notice(message, Topic.CONVERGENCE)
    elif not inference.profile.converged and inference.correction in ITERATED:
        yield Notice(
            f"The iteration of {inference.correction} did not converge, as happens in very short panels. "
            "The estimates are those of its first step, abc1.",
            Topic.CONVERGENCE,
        )
    elif not inference.profile.converged or not inference.profile.information.projection.accurate:
        message = "The effects did not converge at the reported coefficients. Raise max_iter."
        yield Notice(message, Topic.CONVERGENCE)


def about_errors(results: Results, estimates: list[Estimate], better_cluster: str | None = None) -> Iterator[Notice]:
    if any(estimate.covariance.repaired for estimate in estimates):
        yield Notice(
            "A covariance was not positive semi-definite, as can happen with few clusters or periods. "
            "It was repaired by setting its negative eigenvalues to zero.",
            Topic.REPAIRED_COVARIANCE,
        )
    yield from about_clusters(results.description.clusters, better=better_cluster)
    yield from _about_missing_errors(results)


def _better_cluster(design: Design, results: Results) -> str | None:
    """A grouping with enough levels, if the clusters are the default ones. The unit is preferred."""
    if design.panel.has_chosen_clusters:
        return None
    counts, unit = results.description.clusters, design.panel.unit_grouping
    if counts and unit is not None:
        counts = {unit.name: unit.n_levels} | counts
    return next((name for name, count in counts.items() if count >= FEW_CLUSTERS), None)


def about_clusters(
    counts: dict[str, int], errors: str = "the standard errors", better: str | None = None
) -> Iterator[Notice]:
    advice = f" These clusters are the default. Set cluster={better!r} to cluster by that alone." if better else ""
    lone = [name for name, count in counts.items() if count <= 1]
    few = " and ".join(f"{count} clusters of {name!r}" for name, count in counts.items() if 1 < count < FEW_CLUSTERS)
    if lone:
        yield Notice(
            f"{listing(lone)} forms a single cluster, so {errors} mean nothing. They need "
            f"{FEW_CLUSTERS} clusters at the very least.{advice}",
            Topic.SINGLE_CLUSTER,
        )
    elif few:
        yield Notice(
            f"The rows used have only {few}. With under {FEW_CLUSTERS} clusters {errors} are often far too "
            f"small.{advice or ' Set cluster= to something with more levels.'}",
            Topic.FEW_CLUSTERS,
        )


def _about_missing_errors(results: Results) -> Iterator[Notice]:
    names = []
    for estimates in [results.coef] if results.ape is None else [results.coef, results.ape]:
        lacks_error = np.isnan(estimates.std_errors.to_numpy())
        if results.correction.leaves_gaps:  # and names those itself
            lacks_error &= ~np.isnan(estimates.values.to_numpy())
        names += [estimates.values.index[j] for j in np.flatnonzero(lacks_error)]
    if names:
        yield Notice(
            f"The variance of {listing(dict.fromkeys(names))} came out as zero or less, or overflowed. That can happen "
            "with few clusters or periods, in a saturated model, which fits exactly, and with an extreme outlier. Its "
            "standard error and tests are NaN.",
            Topic.MISSING_ERRORS,
        )


def _about_rows_per_level(design: Design, results: Results) -> Iterator[Notice]:
    for name, n_levels in zip(results.fixed_effects, design.problem.level_counts):
        if results.n_obs < _FEW_ROWS * n_levels:
            yield Notice(
                f"{name!r} has {results.n_obs / n_levels:.1f} rows a level on average. With fewer than "
                f"{_FEW_ROWS}, large-T bias corrections are doubtful.",
                Topic.FEW_ROWS,
            )


def about_singletons(design: Design, inference: Inference, informative: np.ndarray) -> Iterator[Notice]:
    """`informative` marks the rows used that are not alone in a level."""
    if not inference.family.has_scale or not informative.any():
        return
    problem, used = design.problem, inference.fit.separation.keep
    alone = used & ~informative
    uncensored = used & (inference.family.score_signs(problem.y) == EITHER_SIGN)
    share = problem.weights[alone].sum() / problem.weights[uncensored].sum() if alone.any() else 0.0
    if share > _MANY_SINGLETONS:
        yield Notice(
            f"The effects fit {counted(np.count_nonzero(alone), 'singleton')} exactly: uncensored rows that are alone "
            f"in their level. They tell nothing, but lower the MLE of σ by about {1 - np.sqrt(1 - share):.1%}, and "
            "with it the standard errors. A correction makes up for only part of that. Drop the levels with one row.",
            Topic.FEW_ROWS,
        )


def _about_weights(design: Design, options: Options, results: Results) -> Iterator[Notice]:
    if not design.is_weighted:
        return
    scale_matters = results.description.has_static_bias and not options.measures_variance
    if results.correction.uses_bandwidth and scale_matters:
        yield from about_scale_of_weights(design, "the correction takes")
    elif results.coef.pivots is not None:
        yield from about_scale_of_weights(design, "the bootstrap takes")
    elif options.vcov in ("hessian", "opg"):
        yield from about_scale_of_weights(design, "the standard errors take")


def about_scale_of_weights(design: Design, who_takes: str) -> Iterator[Notice]:
    mean = design.problem.total_weight / design.problem.n_rows_in_all
    if not _LEAST_USUAL_WEIGHT < mean < _MOST_USUAL_WEIGHT:
        yield Notice(
            f"The weights average {mean:.3g}, and {who_takes} them for counts of repeated rows. "
            "If they are survey weights, divide them by their mean, and use robust or clustered errors.",
            Topic.WEIGHTS,
        )


def _about_bandwidth(design: Design, inference: Inference, results: Results) -> Iterator[Notice]:
    if not results.bandwidth:
        return
    time = results.description.time
    reach = counted(results.bandwidth, "step")
    if design.problem.unit_effect is None:
        if _is_pooled(design):
            return
        yield Notice(
            f"No effect is nested with the unit {results.description.unit!r}, so the bandwidth corrects nothing. "
            "Check panel=.",
            Topic.PANEL,
        )
    elif inference.paired_share == 0:
        yield Notice(
            f"No two periods of {time!r} are within {reach} in any unit, so the bandwidth corrects nothing. "
            f"If it holds {UNEVEN_TIME_ADVICE}",
            Topic.PANEL,
        )
    elif inference.paired_share is not None and inference.paired_share < FEW_NEIGHBOURS:
        yield Notice(
            f"Only {inference.paired_share:.1%} of the rows follow another of their unit within {reach} of {time!r}, "
            f"so the bandwidth corrects next to nothing. If the time holds {UNEVEN_TIME_ADVICE}",
            Topic.PANEL,
        )


def _is_pooled(design: Design) -> bool:
    """For a model with no effect for its unit: whether that is meant, so that there is no dynamic bias to correct.

    An effect with as many levels as the unit, or more, suggests that panel= names the wrong unit.
    """
    unit = design.panel.unit_grouping
    if not design.is_dynamic or unit is None:
        return False
    is_clustered = design.panel.has_chosen_clusters and unit.name in design.clusters
    return is_clustered or unit.n_levels > max(design.problem.level_counts, default=0)


def _about_impossible_effects(results: Results) -> Iterator[Notice]:
    if results.ape is None:
        return
    beyond_one = results.ape.values.index[abs(results.ape.values.to_numpy()) > 1]
    impossible = [name for name in beyond_one if name in results.description.discrete]
    if impossible:
        yield Notice(
            f"The corrected partial effect of {listing(impossible)} lies outside [-1, 1]: some levels are predicted "
            "almost perfectly, and the correction breaks down.",
            Topic.IMPOSSIBLE_EFFECTS,
        )
