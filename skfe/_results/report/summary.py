"""The summary of one fitted model."""

import pandas as pd

from skfe._results.doubted import among
from skfe._results.estimates import Estimates
from skfe._results.fit_statistics import all_are_zero
from skfe._results.report import wording
from skfe._results.report.cells import Page, number, p_value
from skfe._results.report.display import Display, ratio_name
from skfe._results.report.estimate_tables import caveats, estimate_section
from skfe._results.report.table import Report
from skfe._results.results import Description, Results

_APE_ERRORS = {
    "population": "count the sampling of {}",
    "conditional": "hold the {} fixed",
    "unrestricted": "leave the sampling of the effects unrestricted",
}


def summarise(results: Results, alpha: float, display: Display, about_effects: str | None = None) -> Report:
    """Only the coefficients are exponentiated. `about_effects` says what the partial effects are, if not the usual."""
    description = results.description
    tables = {"coef": display.scaled(results.coef.tidy(alpha), "coef", description)}
    for kind, estimates in (("ancillary", results.ancillary), ("ape", results.ape)):
        if estimates is not None:
            tables[kind] = estimates.tidy(alpha)
    display.require_some(term for table in tables.values() for term in table.index)
    tables = {kind: display.select(table) for kind, table in tables.items()}

    sections = []
    for kind, table in tables.items():
        heading = ratio_name(kind, description) if display.exponentiate and kind == "coef" else wording.HEADINGS[kind]
        is_doubtful = [term in results.doubtful_terms and kind != "ancillary" for term in table.index]
        labels, marks = map(display.label, table.index), is_doubtful if results.doubtful_terms else None
        if len(table) or kind != "ancillary":
            sections.append(estimate_section(heading, labels, table, description, alpha, display, marks))

    title = results.description.title
    if results.fixed_effects and results.description.estimator is None:
        title += " with fixed effects"
    page = Page(title, sections, _facts(results, display), _notes(results, display, about_effects))
    frame = pd.concat(tables, names=["kind", "term"])
    return Report(page, frame, among(results.doubtful_terms, frame.index.unique("term")))


def _facts(results: Results, display: Display) -> list[tuple[str, str]]:
    description = results.description
    effects = ", ".join(
        f"{display.label(name)} ({len(levels):,} levels)" for name, levels in results.fixed_effects.items()
    )
    if effects and description.effect_df is not None:
        effects += f"; {description.effect_df:,} degrees of freedom in the rows used"
    panel = {"unit": description.unit, "time": description.time}
    rows = f"{results.n_obs:,} complete, {results.n_obs_used:,} used"
    if description.is_weighted:
        rows += ", weighted"
    outcome = display.label(description.outcome)
    if description.event is not None:
        outcome += f" (event: {display.label(description.event)})"
    unit_effects = description.unit_effects
    if unit_effects and description.unit:  # the text names the unit before the number of its levels
        unit_effects = unit_effects.replace(f"{description.unit} (", f"{display.label(description.unit)} (", 1)
    facts = {
        "Outcome": outcome,
        "Link": description.link,
        **description.family_facts,
        "Bias correction": None if description.estimator else wording.correction_in_full(results),
        "Unit effects": unit_effects,
        "Fixed effects": effects,
        "Panel": ", ".join(f"{role} {display.label(name)}" for role, name in panel.items() if name),
        "Rows": rows,
        "Rows dropped": wording.dropped_rows(results),
        "Standard errors": wording.covariance(results, label=display.label),
        "Log-likelihood": None if results.loglik is None else f"{results.loglik:,.3f}",
        "Parameters": _parameters(results),
    }
    return [(name, value) for name, value in facts.items() if value]


def _parameters(results: Results) -> str | None:
    if results.n_params is None:
        return None
    criteria = results.description.criteria
    if criteria is None:
        return f"{results.n_params:,}"
    return f"{results.n_params:,}; at the MLE, AIC {criteria['AIC']:,.1f} and BIC {criteria['BIC']:,.1f}"


def _notes(results: Results, display: Display, about_effects: str | None) -> list[str]:
    description = results.description
    notes = caveats(results, results.doubtful_terms) + wording.dropped_notes(results)
    for name, finer in description.implied_effects.items():
        notes.append(f"The effect {name} is implied by {finer}, and left out.")
    if _assumes_strict_exogeneity(results):
        doubt = ", which a lagged outcome violates" if description.is_dynamic else ""
        notes.append(f"Bandwidth L = 0 assumes strict exogeneity of the regressors{doubt}.")
    if results.ape is not None and len(results.ape.values):
        about_effects = about_effects or _about_partial_effects(results, results.ape.values.index)
        notes.append(f"{about_effects} {about_errors(description)}".rstrip())
    if display.exponentiate:
        notes.append("Each ratio is an exponentiated coefficient, and is tested against 1.")
    if results.ancillary is not None and description.correlates:
        notes.append(_about_correlates(results.ancillary, description))
    notes += description.remarks
    if description.n_draws is not None:
        notes.append("Intervals and p-values are those of the basic bootstrap.")
    return notes


def _about_correlates(ancillary: Estimates, description: Description) -> str:
    test = all_are_zero(ancillary, description.correlates, description.fewest_clusters)
    p = "< 0.001" if test["p_value"] < 0.001 else f"= {p_value(test['p_value'])}"
    return (
        "Test that the effects are unrelated to the regressors, so that the coefficients of their means are all zero: "
        f"χ²({test['df']:.0f}) = {number(test['statistic'], 2)}, p {p}."
    )


def _assumes_strict_exogeneity(results: Results) -> bool:
    is_within = results.description.is_least_squares and not results.bias_correction and bool(results.fixed_effects)
    return results.bandwidth == 0 and (results.correction.uses_bandwidth or is_within)


def _about_partial_effects(results: Results, names: pd.Index) -> str:
    description = results.description
    discrete = [name for name in description.discrete if name in names]
    if len(discrete) == len(names):
        form = "discrete changes"
    elif len(discrete) > max(4, len(names) / 2):  # as in an event study
        form = f"derivatives for {', '.join(name for name in names if name not in discrete)}; else discrete changes"
    elif discrete:
        form = f"discrete changes for {', '.join(discrete)}; else derivatives"
    else:
        form = "derivatives"
    return f"Partial effects are averages over all complete rows ({form})."


def _is_pooled(description: Description) -> bool:
    """Whether the periods have effects, and the clusters, such as people, neither have effects nor count as sampled."""
    sampled = description.sampled.split(" and ")
    if "periods" not in sampled or "units" in sampled or description.time in description.clusters:
        return False
    return bool(description.clusters) and not any(f"levels of {name}" in sampled for name in description.clusters)


def about_errors(description: Description) -> str:
    """Of the means of Δ."""
    ape_variance = description.ape_variance if description.n_draws is None else "conditional"
    if ape_variance == "population" and _is_pooled(description):
        clusters = " and ".join(description.clusters)
        return f"Their errors are clustered by {clusters}, and add how the effects vary between {description.sampled}."
    return "" if ape_variance is None else f"Their errors {_APE_ERRORS[ape_variance].format(description.sampled)}."
