"""The summary of one fitted model."""

from typing import Any

import pandas as pd

from skfe._report import wording
from skfe._report.table import Report, Section, number

_APE_ERRORS = {
    "population": "count the sampling of units and periods",
    "conditional": "hold the units and periods fixed",
    "unrestricted": "leave the sampling of the effects unrestricted",
}


def summarise(model: Any, alpha: float) -> Report:
    kinds = {"coef": "Coefficient"} | ({} if model.ape_ is None else {"ape": "Partial effect"})
    tables = {kind: model.tidy(kind, alpha) for kind in kinds}
    bounds = [f"{100 * share:.4g}%" for share in (alpha / 2, 1 - alpha / 2)]
    sections = [
        Section([kinds[kind], "Estimate", "Std. error", "z", "p", *bounds], [_row(row) for row in table.itertuples()])
        for kind, table in tables.items()
    ]
    title = f"{wording.family(model)} {'' if model._facts['link'] else 'probability '}model"
    title += " with fixed effects" * bool(model.fixed_effects_)
    return Report(title, sections, pd.concat(tables, names=["kind", "term"]), _facts(model), _notes(model))


def _row(row: Any) -> list[str]:
    p_value = "<0.001" if row.p_value < 0.001 else number(row.p_value, 3)
    estimate, error, low, high = map(number, (row.estimate, row.std_error, row.conf_low, row.conf_high))
    return [row.Index, estimate, error, "NaN" if pd.isna(row.statistic) else f"{row.statistic:.2f}", p_value, low, high]


def _facts(model: Any) -> list[tuple[str, str]]:
    facts = model._facts
    effects = ", ".join(f"{name} ({len(levels):,} levels)" for name, levels in model.fixed_effects_.items())
    if "effect_df" in facts and effects:
        effects += f"; {facts['effect_df']:,} degrees of freedom in the rows used"
    lines = {
        "Outcome": f"{facts['outcome']} (event: {facts['event']})",
        "Link": facts["link"],
        "Bias correction": wording.correction_in_full(model),
        "Fixed effects": effects,
        "Panel": ", ".join(f"{role} {facts[role]}" for role in ("unit", "time") if facts[role]),
        "Rows": f"{model.n_obs_:,} complete, {model.n_obs_used_:,} used" + ", weighted" * facts["weighted"],
        "Rows dropped": wording.dropped_rows(model),
        "Standard errors": wording.covariance(model),
        "Log-likelihood": f"{model.loglik_:,.3f}" if facts["link"] else None,
    }
    return [(name, value) for name, value in lines.items() if value]


def _notes(model: Any) -> list[str]:
    facts, notes = model._facts, []
    if not model.converged_:
        cause = f": there is separation by {', '.join(facts['separating'])}" if facts["separating"] else ""
        notes.append(f"WARNING: the fit did not converge{cause}. Do not rely on these numbers.")
    notes += [f"Dropped {term}: {reason}." for term, reason in model.dropped_terms_.items()]
    notes += [
        f"The effect {name} is implied by {finer}, and left out." for name, finer in facts["implied_effects"].items()
    ]
    within = not facts["link"] and not model.bias_correction_ and model.fixed_effects_
    if not model.bandwidth_ and (wording.uses_bandwidth(model) or within):
        doubt = ", which a lagged outcome violates" * facts["dynamic"]
        notes.append(f"Bandwidth L = 0 assumes strict exogeneity of the regressors{doubt}.")
    if model.ape_ is not None and len(model.ape_):
        discrete = [name for name in facts["discrete"] if name in model.ape_.index]
        form = f"discrete changes for {', '.join(discrete)}; else derivatives" if discrete else "derivatives"
        form = "discrete changes" if len(discrete) == len(model.ape_) else form
        notes.append(f"Partial effects are averages over all complete rows ({form}).")
        if "ape_variance" in facts:
            notes[-1] += f" Their errors {_APE_ERRORS['conditional' if 'draws' in facts else facts['ape_variance']]}."
    if "draws" in facts:
        notes.append("Intervals and p-values are those of the basic bootstrap.")
    return notes
