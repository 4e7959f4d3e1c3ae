"""How reports name a model's choices."""

from collections.abc import Iterable

from skfe._results.by_threshold import ThresholdResults
from skfe._results.results import Results

DOUBT_MARK = "(?)"
ASSOCIATION = "Only an association, for want of variation within units"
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
    if results.bias_correction is None:
        return "none"
    parts = results.bias_correction.split("+")
    return " + ".join(part if part.startswith(("bootstrap", "delete")) else part.upper() for part in parts)


def uses_bandwidth(results: Results) -> bool:
    return results.bias_correction is not None and results.bias_correction.startswith(("abc", "hk"))


def correction_in_full(results: Results) -> str:
    description = results.description
    text = "Hahn-Kuersteiner" if results.bias_correction == "hk" else correction(results)
    if uses_bandwidth(results):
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


def doubts(results: Results | ThresholdResults, names: Iterable[str]) -> str:
    """The doubtful ones among these terms, with each reason once."""
    by_reason: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        if name in results.doubtful_terms:
            by_reason.setdefault(results.doubtful_terms[name], []).append(name)
    return "; ".join(f"{', '.join(terms)}: {reason}" for reason, terms in by_reason.items())


def doubt_note(results: Results | ThresholdResults, names: Iterable[str]) -> str:
    return f"{DOUBT_MARK} Doubtful: do not trust the estimate or its interval. {doubts(results, names)}."


def has_incidental_bias(results: Results) -> bool:
    description = results.description
    is_biased = description.is_dynamic or description.has_static_bias
    return is_biased and bool(results.fixed_effects) and description.estimator is None


def dropped_notes(results: Results | ThresholdResults) -> list[str]:
    """One for each term, or for each reason that many share."""
    by_reason: dict[str, list[str]] = {}
    for term, reason in results.dropped_terms.items():
        by_reason.setdefault(reason, []).append(term)
    return [
        f"Dropped {names}: {reason}."
        for reason, terms in by_reason.items()
        for names in (terms if len(terms) < 4 else ["; ".join(terms)])
    ]


def associations(results: Results) -> list[str]:
    """The summary's note on the terms of random effects that are no more than associations, if it has one."""
    return [remark for remark in results.description.remarks if remark.startswith(ASSOCIATION)]
