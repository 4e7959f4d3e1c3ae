"""The summary of one fitted model."""

from typing import Any

import pandas as pd

from skfe._results.report import wording
from skfe._results.report.cells import Page, Section, number, p_value
from skfe._results.report.table import Report
from skfe._results.results import Description, Results

_APE_ERRORS = {
    "population": "count the sampling of {}",
    "conditional": "hold the {} fixed",
    "unrestricted": "leave the sampling of the effects unrestricted",
}


def summarise(results: Results, alpha: float) -> Report:
    kinds = ["coef"] if results.ape is None else ["coef", "ape"]
    tables = {kind: results.estimates(kind).tidy(alpha) for kind in kinds}
    sections = []
    for kind, table in tables.items():
        header = [wording.HEADINGS[kind], *estimate_header(results.description, alpha)]
        rows = [estimate_row(row) for row in table.itertuples()]
        if results.doubtful_terms:
            header.append("")
            rows = [[*row, wording.DOUBT_MARK if row[0] in results.doubtful_terms else ""] for row in rows]
        sections.append(Section(header, rows))
    title = results.description.title
    if results.fixed_effects and results.description.estimator is None:
        title += " with fixed effects"
    page = Page(title, sections, _facts(results), _notes(results))
    return Report(page, pd.concat(tables, names=["kind", "term"]))


def estimate_header(description: Description, alpha: float) -> list[str]:
    bounds = [f"{100 * share:.4g}%" for share in (alpha / 2, 1 - alpha / 2)]
    return ["Estimate", "Std. error", "z" if description.test_df is None else "t", "p", *bounds]


def estimate_row(row: Any) -> list[str]:
    return [
        row.Index,
        number(row.estimate),
        number(row.std_error),
        "NaN" if pd.isna(row.statistic) else f"{row.statistic:.2f}",
        p_value(row.p_value),
        number(row.conf_low),
        number(row.conf_high),
    ]


def _facts(results: Results) -> list[tuple[str, str]]:
    description = results.description
    effects = ", ".join(f"{name} ({len(levels):,} levels)" for name, levels in results.fixed_effects.items())
    if effects and description.effect_df is not None:
        effects += f"; {description.effect_df:,} degrees of freedom in the rows used"
    panel = {"unit": description.unit, "time": description.time}
    rows = f"{results.n_obs:,} complete, {results.n_obs_used:,} used"
    if description.is_weighted:
        rows += ", weighted"
    outcome = description.outcome
    if description.event is not None:
        outcome += f" (event: {description.event})"
    facts = {
        "Outcome": outcome,
        "Link": description.link,
        **description.family_facts,
        "Bias correction": None if description.estimator else wording.correction_in_full(results),
        "Unit effects": description.unit_effects,
        "Fixed effects": effects,
        "Panel": ", ".join(f"{role} {name}" for role, name in panel.items() if name),
        "Rows": rows,
        "Rows dropped": wording.dropped_rows(results),
        "Standard errors": wording.covariance(results),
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


def _notes(results: Results) -> list[str]:
    description = results.description
    notes = []
    if not results.converged:
        cause = f": there is separation by {', '.join(description.separating)}" if description.separating else ""
        notes.append(f"WARNING: the fit did not converge{cause}. Do not rely on these numbers.")
    if results.doubtful_terms:
        reasons = wording.doubts(results, results.doubtful_terms)
        notes.append(f"{wording.DOUBT_MARK} Doubtful: do not trust the estimate or its interval. {reasons}.")
    if results.bias_correction is None and results.fixed_effects and _has_incidental_bias(results):
        notes.append("These estimates are uncorrected: they are biased, and their intervals are not valid.")
    for term, reason in results.dropped_terms.items():
        notes.append(f"Dropped {term}: {reason}.")
    for name, finer in description.implied_effects.items():
        notes.append(f"The effect {name} is implied by {finer}, and left out.")
    if _assumes_strict_exogeneity(results):
        doubt = ", which a lagged outcome violates" if description.is_dynamic else ""
        notes.append(f"Bandwidth L = 0 assumes strict exogeneity of the regressors{doubt}.")
    if results.ape is not None and len(results.ape.values):
        notes.append(_about_partial_effects(results, results.ape.values.index))
    notes += description.remarks
    if description.n_draws is not None:
        notes.append("Intervals and p-values are those of the basic bootstrap.")
    return notes


def _has_incidental_bias(results: Results) -> bool:
    description = results.description
    return description.estimator is None and (description.is_dynamic or description.has_static_bias)


def _assumes_strict_exogeneity(results: Results) -> bool:
    is_within = results.description.is_least_squares and not results.bias_correction and bool(results.fixed_effects)
    return results.bandwidth == 0 and (wording.uses_bandwidth(results) or is_within)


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
    note = f"Partial effects are averages over all complete rows ({form})."
    ape_variance = description.ape_variance if description.n_draws is None else "conditional"
    if ape_variance is not None:
        note += f" Their errors {_APE_ERRORS[ape_variance].format(description.sampled)}."
    return note
