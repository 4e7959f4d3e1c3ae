"""The one way to warn of a doubt: at the fit, and wherever a doubted estimate leaves without a mark."""

from collections.abc import Iterable, Mapping

from skfe._core.messages import listing, warn
from skfe.exceptions import InferenceWarning

_MOST_TERMS = 6  # that a warning names


def among(doubts: Mapping[str, str], names: Iterable[str]) -> dict[str, str]:
    return {name: doubts[name] for name in names if name in doubts}


def by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    """The terms that share each reason."""
    terms: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        terms.setdefault(reason, []).append(name)
    return terms


def do_not_trust(doubts: Mapping[str, str], advice: Iterable[str] = ()) -> str:
    named = by_reason(dict(list(doubts.items())[:_MOST_TERMS]))
    terms = "; ".join(f"{listing(names)} ({reason})" for reason, names in named.items())
    if len(doubts) > _MOST_TERMS:
        terms += f"; and {len(doubts) - _MOST_TERMS:,} more"
    return " ".join([f"Do not trust the estimates and intervals of {terms}, nor what builds on them.", *advice])


def warn_of_doubts(doubts: Mapping[str, str]) -> None:
    if doubts:
        warn(do_not_trust(doubts), InferenceWarning)
