"""How reports name a model's choices."""

from collections.abc import Callable, Mapping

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
_AT_A_BOUND = {  # by family, in place of "perfectly classified", which is said of a binary outcome
    "poisson": "in levels whose outcome is always zero",
    "tobit": "in levels that are always censored",
    "fractional": "in levels that stay at zero or at one",
}

Label = Callable[[str], str]  # gives the text to show for a name


def family(results: Results) -> str:
    return results.description.family.capitalize()


def correction(results: Results | ThresholdResults) -> str:
    """A short name, such as 'ABC1'."""
    if isinstance(results, Results) and results.has_idle_correction:
        if results.description.n_draws is not None:
            return correction_named("bootstrap").name
        may_be_biased = results.description.is_dynamic or len(results.fixed_effects) > 2
        return "none" if may_be_biased else "none needed"
    return correction_named(results.bias_correction).name


def correction_in_full(results: Results) -> str:
    description = results.description
    text = results.correction.full_name or correction(results)
    if results.correction.uses_bandwidth and not results.has_idle_correction:
        text += f", bandwidth L = {results.bandwidth}"
    if description.time_split is not None:
        text += f", {description.time_split} split"
    if description.n_draws is not None and results.coef.pivots is not None:
        text += f", {description.n_draws:,} draws, {description.n_draws - len(results.coef.pivots):,} failed"
    return text


def covariance(results: Results | ThresholdResults, brief: bool = False, label: Label = str) -> str:
    text = _kind_of_covariance(results, brief, label)
    df = results.description.test_df
    if df is None:
        return text
    return f"{text}, t({df})" if brief else f"{text}; small-sample factor for the {df + 1:,} used, t({df}) tests"


def _kind_of_covariance(results: Results | ThresholdResults, brief: bool, label: Label) -> str:
    description = results.description
    if description.vcov == "dyadic":
        n_nodes = max(description.clusters.values())
        return "dyadic" if brief else f"dyadic, by {' and '.join(map(label, description.clusters))} ({n_nodes:,} nodes)"
    leverage = ", corrected for leverage" if description.vcov == "leverage" else ""
    if description.clusters and brief:
        return f"by {', '.join(map(label, description.clusters))}{leverage}"
    if description.clusters:
        counts = " and ".join(f"{label(name)} ({count:,})" for name, count in description.clusters.items())
        return f"clustered by {counts}{leverage}"
    if description.vcov == "hessian" and description.is_least_squares:
        return "classical"
    return _COVARIANCES[description.vcov]


def dropped_rows(results: Results | ThresholdResults) -> str:
    reasons, kind = _ROW_REASONS, results.description.family.split()[0]
    if kind in _AT_A_BOUND:
        reasons = reasons | {"perfectly classified": _AT_A_BOUND[kind]}
    counts = [f"{count:,} {reasons[reason]}" for reason, count in results.description.dropped_rows.items()]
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
