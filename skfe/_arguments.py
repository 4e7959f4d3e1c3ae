"""Checks hyperparameters and arguments."""

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from skfe._families import LINKS
from skfe._messages import listing
from skfe.exceptions import ParameterError

Rule = tuple[str, Callable[[Any], bool]]


def one_of(*options: Any) -> Rule:
    return f"one of {listing(options)}", lambda v: (v is None or isinstance(v, str | bool | np.bool_)) and v in options


def whole(least: int) -> Rule:
    return f"a whole number of at least {least}", lambda v: _is_integer(v) and v >= least


def either(option: Any, rule: Rule) -> Rule:
    return f"{option!r} or {rule[0]}", lambda v: (type(v) is type(option) and v == option) or rule[1](v)


def _is_integer(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _are_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(isinstance(name, str) for name in value)


RULES: dict[str, Rule] = {
    "formula": either(None, ("a string", lambda v: isinstance(v, str))),
    "link": one_of(*LINKS),
    "bias_correction": one_of("auto", None, "abc1", "abc2", "abc3", "abc4"),
    "bandwidth": either("auto", whole(0)),
    "panel": either(None, ("a pair of column names, (unit, time)", lambda v: _are_names(v) and len(v) == 2)),
    "vcov": one_of("hessian", "opg", "robust", "cluster"),
    "cluster": either(None, ("one or more column names", lambda v: isinstance(v, str) or _are_names(v))),
    "ape": one_of("auto", "terms", None),
    "ape_variance": one_of("population", "conditional", "unrestricted"),
    "n_population": either(None, ("a number above 1", lambda v: isinstance(v, Real) and float(v) > 1)),
    "ape_bias_rows": one_of("all", "movers"),
    "handle_unknown": one_of("average", "nan", "error"),
    "solver": one_of("auto", "pyhdfe"),
    "context": either(None, ("a mapping of names", lambda v: isinstance(v, Mapping))),
    "tol": ("a number between 0 and 1", lambda v: isinstance(v, Real) and 0 < float(v) < 1),
    "max_iter": whole(1),
    "n_threads": either(None, whole(1)),
    "verbose": ("a whole number of at least 0", lambda v: isinstance(v, Integral) and int(v) >= 0),
    "method": one_of("spj1", "spj2"),
    "time_split": one_of("spell", "calendar"),
    "overlap": one_of(True, False),
    "n_partitions": whole(1),
    "n_draws": whole(2),
    "n_jobs": either(None, ("a whole number other than 0", lambda v: _is_integer(v) and v != 0)),
    "random_state": (
        "None, a whole number of at least 0 or a NumPy generator",
        lambda v: v is None or whole(0)[1](v) or isinstance(v, np.random.Generator | np.random.RandomState),
    ),
    "alpha": ("a number between 0 and 1", lambda v: isinstance(v, Real) and 0 < float(v) < 1),
    "kind": one_of("coef", "ape"),
}


def require(name: str, value: Any, rule: Rule) -> None:
    if not rule[1](value):
        raise ParameterError(f"{name} must be {rule[0]}, not {value!r}.")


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


def cluster_columns(vcov: str, cluster: Any, default: str) -> list[str] | str:
    """The columns to cluster by, or the `default` choice if clustering is asked for without any."""
    if cluster is None:
        return default if vcov == "cluster" else []
    return [cluster] if isinstance(cluster, str) else list(cluster)
