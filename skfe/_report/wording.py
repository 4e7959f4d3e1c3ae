"""How reports name a model's choices."""

from typing import Any

_COVARIANCES = {"hessian": "Hessian", "opg": "outer product of gradients", "robust": "robust", "bootstrap": "bootstrap"}
_ROW_REASONS = {
    "missing values": "with missing values",
    "missing lag": "without a lag or lead",
    "zero weight": "with zero weight",
    "undefined term": "with an undefined term",
    "perfectly classified": "perfectly classified",
    "perfect predictor": "perfectly predicted by a dummy",
}


def family(model: Any) -> str:
    link = model._facts["link"]
    return link.capitalize() if link else "Linear"


def correction(model: Any) -> str:
    """A short name, such as 'ABC1'."""
    names = {"hk": "HK", "bootstrap": "bootstrap", "none": "none"}
    return " + ".join(names.get(part, part.upper()) for part in (model.bias_correction_ or "none").split("+"))


def uses_bandwidth(model: Any) -> bool:
    return (model.bias_correction_ or "").startswith(("abc", "hk"))


def correction_in_full(model: Any) -> str:
    facts, text = model._facts, "Hahn-Kuersteiner" if model.bias_correction_ == "hk" else correction(model)
    if uses_bandwidth(model):
        text += f", bandwidth L = {model.bandwidth_}"
    if "time_split" in facts:
        text += f", {facts['time_split']} split"
    if "draws" in facts:
        text += f", {facts['draws']:,} draws, {model.n_failed_:,} failed"
    return text


def covariance(model: Any, brief: bool = False) -> str:
    facts = model._facts
    if not facts["clusters"]:
        return "classical" if facts["vcov"] == "hessian" and not facts["link"] else _COVARIANCES[facts["vcov"]]
    if brief:
        return "by " + ", ".join(facts["clusters"])
    return "clustered by " + " and ".join(f"{name} ({count:,})" for name, count in facts["clusters"].items())


def dropped_rows(model: Any) -> str:
    return ", ".join(f"{count:,} {_ROW_REASONS[why]}" for why, count in model._facts["dropped_rows"].items()) or "none"
