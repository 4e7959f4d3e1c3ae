"""Checks hyperparameters and arguments."""

from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import islice
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from skfe._core.messages import listing
from skfe.exceptions import ParameterError


class Rule(NamedTuple):
    wording: str  # what the value must be
    accepts: Callable[[Any], bool]


def one_of(*options: Any) -> Rule:
    def accepts(value: Any) -> bool:
        return (value is None or isinstance(value, str | bool | np.bool_)) and value in options

    return Rule(f"one of {listing(options)}", accepts)


def whole(least: int, most: int | None = None) -> Rule:
    """`most` is for a number that the work or the memory grows with."""
    if most is None:
        return Rule(f"a whole number of at least {least}", lambda value: _is_integer(value) and value >= least)
    return Rule(f"a whole number from {least} to {most:,}", lambda value: _is_integer(value) and least <= value <= most)


def either(option: str | None, rule: Rule) -> Rule:
    def accepts(value: Any) -> bool:
        return (type(value) is type(option) and value == option) or rule.accepts(value)

    return Rule(f"{option!r} or {rule.wording}", accepts)


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _are_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(isinstance(name, str) for name in value)


def _are_texts(value: Any) -> bool:
    return isinstance(value, Collection) and all(isinstance(part, str) for part in value)


def _is_random_state(value: Any) -> bool:
    return value is None or whole(0).accepts(value) or isinstance(value, np.random.Generator | np.random.RandomState)


_SHARE = Rule("a number between 0 and 1", lambda v: isinstance(v, Real) and 0 < float(v) < 1)
_PATTERNS = either(None, Rule("a regular expression or a list of them", _are_texts))
_LIMIT = either(None, Rule("a number", lambda v: isinstance(v, Real) and not isinstance(v, bool) and v == v))

RULES: dict[str, Rule] = {
    "formula": either(None, Rule("a string", lambda v: isinstance(v, str))),
    "bias_correction": one_of("auto", None, "abc1", "abc2", "abc3", "abc4", "afd"),
    "bandwidth": either("auto", whole(0, 10**9)),
    "panel": either(None, Rule("a pair of column names, (unit, time)", lambda v: _are_names(v) and len(v) == 2)),
    "small_sample": one_of(True, False),
    "cluster": either(None, Rule("one or more column names", lambda v: isinstance(v, str) or _are_names(v))),
    "ape": one_of("auto", "terms", None),
    "ape_variance": one_of("population", "conditional", "unrestricted"),
    "n_population": either(
        None, Rule("a number above 1", lambda v: isinstance(v, Real) and not v <= 1 and (v < 1e300 or v == np.inf))
    ),
    "ape_bias_rows": one_of("all", "movers"),
    "handle_unknown": one_of("average", "nan", "error"),
    "shrink_effects": one_of("auto", True, False),
    "solver": one_of("auto", "pyhdfe"),
    "context": either(None, Rule("a mapping of names", lambda v: isinstance(v, Mapping))),
    "tol": _SHARE,
    "max_iter": whole(1),
    "n_threads": either(None, whole(1)),
    "verbose": Rule("a whole number of at least 0", lambda v: isinstance(v, Integral) and int(v) >= 0),
    "left": _LIMIT,
    "right": _LIMIT,
    "correlate": one_of("means", "periods", None),
    "predetermined": either(
        None, Rule("a list of column names", lambda v: isinstance(v, str | list | tuple) and _are_texts(v))
    ),
    "method": one_of("spj1", "spj2"),
    "time_split": one_of("spell", "calendar"),
    "overlap": one_of(True, False),
    "n_partitions": whole(1, 10_000),
    "n_draws": whole(2, 1_000_000),
    "n_jobs": either(
        None, Rule("a whole number up to 1,024, other than 0", lambda v: _is_integer(v) and 0 != v <= 1024)
    ),
    "random_state": Rule("None, a whole number of at least 0 or a NumPy generator", _is_random_state),
    "alpha": _SHARE,
    "kind": one_of("coef", "ape"),
    "contrast": one_of(None, "difference", "ratio"),
    "exponentiate": one_of(True, False),
    "keep": _PATTERNS,
    "drop": _PATTERNS,
    "labels": either(None, Rule("a mapping of names to labels", lambda v: isinstance(v, Mapping))),
    "statistics": either(None, Rule("a list of names", _are_texts)),
    "digits": either(None, whole(0, 100)),
}
ANY_KIND = one_of("coef", "ape", "ancillary")


def require(name: str, value: Any, rule: Rule) -> None:
    if not rule.accepts(value):
        raise ParameterError(f"{name} must be {rule.wording}, not {value!r}.")


def at_most(most: int, name: str, values: Iterable[Any]) -> list[Any]:
    """The values as a list. Too many are refused without reading them all."""
    first = list(islice(values, most + 1))
    if len(first) > most:
        raise ParameterError(f"{name} may hold at most {most:,} values.")
    return first


def check(**arguments: Any) -> None:
    """Raise for the first argument that breaks its rule."""
    for name, value in arguments.items():
        if name in RULES:
            require(name, value, RULES[name])


def draw_seed(random_state: Any) -> int:
    """One number from which all of a fit's randomness follows."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**62))
