"""How reports name a model's choices."""

from collections.abc import Mapping

from skfe._results.by_threshold import ThresholdResults
from skfe._results.doubted import by_reason
from skfe._results.results import Results, correction_named

DOUBT_MARK = "(?)"
UNCORRECTED = "These estimates are uncorrected: they are biased, and their intervals are not valid."
HEADINGS = {"coef": "Coefficient", "ape": "Partial effect", "ancillary": "Ancillary"}
AXIS_LABELS = {"coef": "Coefficient", "ape": "Average partial effect", "ancillary": "Parameter"}

_COVARIANCES = {"hessian": "Hessian", "opg": "outer product of gradients", "robust": "robust", "bootstrap": "bootstrap"}
_ROW_REASONS = {
    "missing values": "with missing values",
    "missing lag": "without a lag or lead",
    "zero weight": "with zero weight",
    "undefined term": "with an undefined term",
    "no exposure": "without exposure",
    "perfectly classified": "perfectly classified",
    "perfect predictor": "perfectly predicted by a dummy",
    "treated throughout": "treated throughout",
    "without controls": "after the last adoption",
    "without an effect": "in cohorts or cells without an effect",
    "separated": "separated by regressors",
}


def family(results: Results) -> str:
    return results.description.family.capitalize()


def correction(results: Results | ThresholdResults) -> str:
    """A short name, such as 'ABC1'."""
    return correction_named(results.bias_correction).name


def correction_in_full(results: Results) -> str:
    description = results.description
    text = results.correction.full_name or results.correction.name
    if results.correction.uses_bandwidth:
        text += f", bandwidth L = {results.bandwidth}"
    if description.time_split is not None:
        text += f", {description.time_split} split"
    if description.n_draws is not None and results.coef.pivots is not None:
        text += f", {description.n_draws:,} draws, {description.n_draws - len(results.coef.pivots):,} failed"
    return text


def covariance(results: Results | ThresholdResults, brief: bool = False) -> str:
    text = _kind_of_covariance(results, brief)
    df = results.description.test_df
    if df is None:
        return text
    return f"{text}, t({df})" if brief else f"{text}; small-sample factor for the {df + 1:,} used, t({df}) tests"


def _kind_of_covariance(results: Results | ThresholdResults, brief: bool) -> str:
    description = results.description
    if description.vcov == "dyadic":
        n_nodes = max(description.clusters.values())
        return "dyadic" if brief else f"dyadic, by {' and '.join(description.clusters)} ({n_nodes:,} nodes)"
    leverage = ", corrected for leverage" if description.vcov == "leverage" else ""
    if description.clusters and brief:
        return f"by {', '.join(description.clusters)}{leverage}"
    if description.clusters:
        counts = " and ".join(f"{name} ({count:,})" for name, count in description.clusters.items())
        return f"clustered by {counts}{leverage}"
    if description.vcov == "hessian" and description.is_least_squares:
        return "classical"
    return _COVARIANCES[description.vcov]


def dropped_rows(results: Results | ThresholdResults) -> str:
    counts = [f"{count:,} {_ROW_REASONS[reason]}" for reason, count in results.description.dropped_rows.items()]
    return ", ".join(counts) or "none"


def marked(label: str, is_doubtful: bool) -> str:
    return f"{label} {DOUBT_MARK}" if is_doubtful else label


def doubts_in_brief(doubts: Mapping[str, str]) -> str:
    return "; ".join(f"{', '.join(terms)}: {reason}" for reason, terms in by_reason(doubts).items())


def doubt_notes(doubts: Mapping[str, str]) -> list[str]:
    note = f"{DOUBT_MARK} Doubtful: do not trust the estimate or its interval. {doubts_in_brief(doubts)}."
    return [note] if doubts else []


def not_converged(results: Results, who: str = "the fit") -> list[str]:
    separating = results.description.separating
    cause = f": there is separation by {', '.join(separating)}" if separating else ""
    return [] if results.converged else [f"WARNING: {who} did not converge{cause}. Do not rely on these numbers."]


def has_incidental_bias(results: Results) -> bool:
    description = results.description
    is_biased = description.is_dynamic or description.has_static_bias
    return is_biased and bool(results.fixed_effects) and description.estimator is None


def dropped_notes(results: Results | ThresholdResults) -> list[str]:
    """One for each term, or for each reason that many share."""
    return [
        f"Dropped {names}: {reason}."
        for reason, terms in by_reason(results.dropped_terms).items()
        for names in (terms if len(terms) < 4 else ["; ".join(terms)])
    ]


def associations(results: Results) -> list[str]:
    terms = ", ".join(results.description.associations)
    return [f"Only an association, for want of variation within units: {terms}."] if terms else []
