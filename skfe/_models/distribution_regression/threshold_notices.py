"""Words what the thresholds' fits ran into, once for each kind of matter."""

from collections.abc import Iterator, Mapping

from skfe._core.messages import counted
from skfe._models.distribution_regression.thresholds import shown
from skfe._models.notices import Notice, Topic
from skfe._results.by_threshold import ThresholdResults
from skfe._results.doubted import do_not_trust

_MOST_TERMS = 6  # that a warning names


def with_thresholds(reasons: Mapping[float, str], n_thresholds: int | None = None) -> str:
    """Each reason with its thresholds, as in "absorbed by the fixed effects (at 1.5, 2.0)"."""
    places: dict[str, list[float]] = {}
    for threshold, reason in reasons.items():
        places.setdefault(reason, []).append(threshold)
    if len(places) == 1 and len(reasons) == n_thresholds:
        return next(iter(places))
    return ", and ".join(
        f"{reason} (at {shown(thresholds, most=len(thresholds))})" for reason, thresholds in places.items()
    )


def by_term(reasons: Mapping[float, Mapping[str, str]]) -> dict[str, str]:
    """From each threshold's term → reason, one such mapping whose reasons name the thresholds."""
    terms = dict.fromkeys(term for found in reasons.values() for term in found)
    return {
        term: with_thresholds(
            {threshold: found[term] for threshold, found in reasons.items() if term in found}, len(reasons)
        )
        for term in terms
    }


def about_failures(failures: Mapping[float, Notice]) -> Iterator[Notice]:
    for topic in dict.fromkeys(failure.topic for failure in failures.values()):
        reasons = {threshold: failure.message for threshold, failure in failures.items() if failure.topic is topic}
        message = f"Left out {counted(len(reasons), 'threshold')}: {with_thresholds(reasons)}. See dropped_thresholds_."
        yield Notice(message, topic)


def about_terms(results: ThresholdResults) -> Iterator[Notice]:
    if results.dropped_terms:
        yield Notice(
            f"Some terms have no coefficient: {_with_reasons(results.dropped_terms)}. They and the partial effects "
            "that need them are NaN, or absent if that is so at all thresholds. See dropped_terms_.",
            Topic.DROPPED_TERMS,
        )
    if results.doubtful_terms:
        advice = "Too few rows lie on each side of such a threshold, or in the clusters. See doubtful_terms_."
        yield Notice(do_not_trust(results.doubtful_terms, [advice]), Topic.DOUBTS)


def _with_reasons(reasons: Mapping[str, str]) -> str:
    text = "; ".join(f"{term!r}: {reason}" for term, reason in list(reasons.items())[:_MOST_TERMS])
    return text if len(reasons) <= _MOST_TERMS else f"{text}; and {len(reasons) - _MOST_TERMS:,} more"


def about_overshoot(thresholds: list[float]) -> Iterator[Notice]:
    if thresholds:
        message = f"ABC1 seems to overshoot at the threshold {shown(thresholds)}."
        yield Notice(f"{message} Set the estimator's bias_correction='abc2'.", Topic.DOUBTS)


def gather(notices: Mapping[float, list[Notice]]) -> Iterator[Notice]:
    """The first notice on each topic, with the thresholds that gave one."""
    topics: dict[Topic, dict[float, Notice]] = {}
    for threshold, found in notices.items():
        for notice in found:
            topics.setdefault(notice.topic, {}).setdefault(threshold, notice)
    for alike in topics.values():
        first, *others = alike
        if len(alike) == len(notices) and len(set(alike.values())) == 1:
            yield alike[first]
        else:
            likewise = f" Likewise at {shown(others)}." if others else ""
            yield alike[first]._replace(message=f"At the threshold {shown([first])}: {alike[first].message}{likewise}")
