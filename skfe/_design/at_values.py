"""Reads `at`, which maps variables to values, into scenarios: one for each combination of the values."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._design.data.frames import Frame
from skfe._design.data.labels import encode, match
from skfe._design.data.schema import read_numbers
from skfe._design.data.values import Values, as_values, holds_numbers, read_vector
from skfe._design.design import Design
from skfe._design.formula.expressions import Input
from skfe._design.variables.chosen_values import Scenario
from skfe._numerics.projection.basis import are_absorbed
from skfe.exceptions import DataError, ParameterError, SkfeError

_MOST_SCENARIOS = 1000


class Option(NamedTuple):
    """One of a variable's values: a single one, or one for each row of the data."""

    label: Any
    values: Values


At = dict[str, list[Option]]  # by the variable's name


class Scenarios(NamedTuple):
    labels: pd.Index  # with a level for each variable
    each: list[Scenario]
    terms: dict[str, list[str]]  # the columns that each variable changes
    absorbed: list[str]  # the variables that the effects leave nothing of, so that the data cannot tell their effect


def read_at(at: Any, data: Any, frame: Frame | None) -> At:
    """Check the argument's form, and call its functions on the caller's `data`. A Dask frame has no `frame`."""
    if at is None:
        return {}
    if not isinstance(at, Mapping) or not all(isinstance(name, str) for name in at):
        raise ParameterError(f"at must map the names of variables to values, as in {{'x': [0, 1]}}, not {at!r}.")
    labelled = {name: _with_labels(name, given) for name, given in at.items()}
    if prod(map(len, labelled.values())) > _MOST_SCENARIOS:
        raise ParameterError(
            f"The values of {listing(at)} make over {_MOST_SCENARIOS:,} scenarios. For one scenario with a value for "
            "each row, pass a function, as in at={'x': lambda data: data.x + 1}."
        )
    return {
        name: [Option(label, _read_value(name, value, data, frame)) for label, value in pairs]
        for name, pairs in labelled.items()
    }


def _with_labels(name: str, given: Any) -> list[tuple[Any, Any]]:
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        pairs = [(_label(value, number, len(values)), value) for number, value in enumerate(values, 1)]
    if not pairs:
        raise ParameterError(f"at gives no value for {name!r}.")
    return pairs


def _label(value: Any, number: int, count: int) -> Any:
    if not callable(value):
        return value
    name = getattr(value, "__name__", "")
    if name.isidentifier():
        return name
    return "function" if count == 1 else f"function {number}"


def _read_value(name: str, value: Any, data: Any, frame: Frame | None) -> Values:
    if callable(value):
        if frame is None:
            raise ParameterError(f"On a Dask frame, at takes values and no functions, as it has for {name!r}.")
        value = value(data)
        if np.ndim(value):
            frame.warn_if_reordered(value, f"the function for {name!r}")
            return read_vector(value, f"What the function for {name!r} gives", frame.n_rows)
    if pd.api.types.is_list_like(value):
        raise ParameterError(f"Each value of {name!r} in at must be a single one or a function, not {value!r}.")
    return as_values([value])


def find_scenarios(at: At, design: Design) -> Scenarios:
    settings = []
    for name, options in at.items():
        setter = _find_setter(name, design)
        settings.append([_set(name, setter, option, design) for option in options])
    terms = {
        name: [design.spec.columns[j].name for j in of_name[0].changed_columns(design.spec)]
        for name, of_name in zip(at, settings)
    }
    _refuse_overlaps(list(at), [of_name[0] for of_name in settings], design)

    scenarios = []
    for combination in product(*settings):
        scenario = Scenario()
        for setting in combination:
            scenario |= setting
        scenarios.append(scenario)
    if not at:
        return Scenarios(pd.Index(["all"], name="rows"), scenarios, terms, absorbed=[])
    absorbed = [name for name, of_name in zip(at, settings) if _is_absorbed(of_name[0], design)]
    labels = pd.MultiIndex.from_tuples(
        product(*([o.label for o in options] for options in at.values())), names=list(at)
    )
    return Scenarios(labels if len(at) > 1 else labels.get_level_values(0), scenarios, terms, absorbed)


Setter = Callable[[Values], Scenario]


def _set(name: str, setter: Setter, option: Option, design: Design) -> Scenario:
    values = option.values if len(option.values) == 1 else option.values[design.complete]
    try:
        if pd.isna(values).any():
            raise DataError("It is missing in rows that the fit used.")
        scenario = setter(values)
        with np.errstate(all="ignore"):
            columns = scenario.build(design.spec, design.inputs)
    except SkfeError as error:
        raise DataError(f"at cannot set {name!r} to {listing([option.label])}. {error}") from None
    undefined = [design.spec.columns[j].name for j, column in columns.items() if not np.isfinite(column).all()]
    if design.problem.shards.any(bool(undefined)):
        raise DataError(f"With {name!r} at {listing([option.label])}, {listing(undefined)} is infinite or undefined.")
    return scenario


def _is_absorbed(setting: Scenario, design: Design) -> bool:
    """Its own column would be dropped, but it may stand in products only."""
    problem = design.problem
    codes = problem.codes[1:] if design.has_random_units else problem.codes
    for observed in (design.inputs[key] for key in setting.inputs):
        numbers = np.nan_to_num(observed) if holds_numbers(observed) else encode(observed, "at")[0]
        if are_absorbed([numbers], codes, problem.n_levels, problem.sharing)[0]:
            return True
    return False


def _find_setter(name: str, design: Design) -> Setter:
    known = list(_Setters(design).by_name())
    for candidate, setter in known:
        if _plainly(candidate) == _plainly(name):
            return setter
    if any(name in effect.columns for effect in design.effects):
        raise DataError(f"{name!r} is a fixed effect, which at cannot set. For its subgroups use by={name!r}.")
    names = dict.fromkeys(candidate for candidate, _ in known)
    raise ParameterError(f"at names {name!r}, which is no variable of the model. Those are {listing(names, 12)}.")


def _plainly(name: str) -> str:
    return "".join(name.split()).replace("`", "").replace('"', "'")


def _refuse_overlaps(names: list[str], settings: list[Scenario], design: Design) -> None:
    """As of x and log(x), where one of the two would be ignored."""
    spec = design.spec
    for (name, one), (other_name, other) in product(zip(names, settings), repeat=2):
        reached = {*spec.factors_using(other.inputs), *other.factors}
        is_twice = one.inputs.keys() & other.inputs.keys() or reached & one.factors.keys()
        if name != other_name and (is_twice or one.columns.keys() & set(other.changed_columns(spec))):
            raise ParameterError(f"at sets both {name!r} and {other_name!r}, which change the same term. Keep one.")


@dataclass(frozen=True)
class _Setters:
    """What can be set: an input of the formula, a factor as a whole, one of its categories, or a column."""

    design: Design

    def by_name(self) -> Iterator[tuple[str, Setter]]:
        """If a name has several meanings, the first reaches the most columns."""
        spec = self.design.spec
        for key in spec.inputs:
            yield key.name, partial(self._input, key)
        for f, factor in enumerate(spec.factors):
            if f not in spec.indicator_columns:
                yield factor.name, partial(self._factor, f)
                for level in factor.other_levels:
                    assert factor.levels is not None
                    yield f"{factor.name}[T.{factor.levels[level]}]", partial(self._category, f, level)
        for j, column in enumerate(spec.columns[: spec.n_regressors]):
            if column.parts:
                yield column.name, partial(self._column, j)

    def _input(self, key: Input, values: Values) -> Scenario:
        design = self.design
        if key in design.spec.outcome_lags:
            return Scenario(inputs={key: self._outcome(values)})
        read = design.fitted_design.schema[key.column].read(values, key.name)
        observed = design.inputs[key]
        if isinstance(observed, pd.Categorical):
            self._codes(values, observed.categories)
        return Scenario(inputs={key: read})

    def _outcome(self, values: Values) -> np.ndarray:
        """A lag takes the outcome's own values, or else 0 and 1 as it is coded."""
        design = self.design
        if design.has_classes and holds_numbers(values):
            classes = design.fitted_design.classes.values
            if not holds_numbers(classes) or classes.tolist() == [0, 1]:
                return _numbers(values)
        return design.outcome.code(values)

    def _factor(self, f: int, values: Values) -> Scenario:
        spec = self.design.spec
        expression, levels = spec.expressions[f], spec.factors[f].levels
        if expression.shows_a_column:
            return self._input(expression.inputs[0], values)
        if levels is not None:
            return Scenario(factors={f: self._codes(values, levels)})
        if len(spec.factor_arrays(f, self.design.inputs)) > 1:
            raise DataError(f"It has several columns. Set {listing(key.name for key in expression.inputs)} itself.")
        return Scenario(factors={f: _numbers(values)})

    def _category(self, f: int, level: int, values: Values) -> Scenario:
        """1 is the category, and 0 the base."""
        factor, is_on = self.design.spec.factors[f], _numbers(values)
        if not np.isin(is_on, (0, 1)).all():
            raise DataError("A category's dummy is 0 or 1.")
        assert factor.levels is not None
        return self._factor(f, as_values(factor.levels[np.where(is_on, level, factor.base)]))

    def _column(self, j: int, values: Values) -> Scenario:
        """The other dummies of an i() term are switched off, as for its partial effects."""
        binary = self.design.problem.traits.binary
        terms = [columns for columns in self.design.spec.indicator_columns.values() if j in columns]
        others = [k for columns in terms if all(binary[k] for k in columns) for k in columns]
        return Scenario(columns={k: np.zeros(1) for k in others} | {j: _numbers(values)})

    def _codes(self, values: Values, categories: pd.Index) -> np.ndarray:
        codes, labels = encode(values, "at")
        found = match(labels, categories)
        if (found < 0).any() or (codes < 0).any():
            raise DataError(f"The fit has not seen that category. Its categories are {listing(categories, 12)}.")
        return found[codes]


def _numbers(values: Values) -> np.ndarray:
    return read_numbers(values, "at", complaint="It needs numbers, but gets")
