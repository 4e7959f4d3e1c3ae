"""Turns the values of `at` into scenarios: one for each of their combinations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
import pandas as pd

from skfe._core.messages import listing, warn
from skfe._design.at_values import At, Option
from skfe._design.data.labels import encode, match
from skfe._design.data.schema import read_numbers
from skfe._design.data.values import Values, as_values, holds_numbers
from skfe._design.design import Design
from skfe._design.formula.expressions import Input
from skfe._design.formula.learning import works_row_by_row
from skfe._design.variables.chosen_values import Scenario
from skfe._numerics.projection.basis import are_absorbed
from skfe.exceptions import DataError, DataWarning, ParameterError, SkfeError

_FAR_OUTSIDE = 0.25  # of a variable's range

Setter = Callable[[Values], Scenario]


class Scenarios:
    """They are made a few at a time, since each may have values for all rows."""

    def __init__(self, at: At, design: Design) -> None:
        self.at, self.design = at, design
        self._setters = {name: _find_setter(name, design) for name in at}
        self._far_outside: dict[str, dict[int, str]] = {name: {} for name in at}  # by option: the data's range
        self._first = {name: self._setting(name, 0) for name in at}  # it tells what a variable's values change
        _refuse_overlaps(list(at), list(self._first.values()), design)

    @cached_property
    def labels(self) -> pd.Index:
        """With a level for each variable."""
        if not self.at:
            return pd.Index(["all"], name="rows")
        combinations = product(*([option.label for option in options] for options in self.at.values()))
        labels = pd.MultiIndex.from_tuples(combinations, names=list(self.at))
        return labels if len(self.at) > 1 else labels.get_level_values(0)

    @property
    def terms(self) -> dict[str, list[str]]:
        """The columns that each variable changes."""
        spec = self.design.spec
        return {
            name: [spec.columns[j].name for j in first.changed_columns(spec)] for name, first in self._first.items()
        }

    def absorbed(self) -> list[str]:
        """The variables that the effects leave nothing of, so that the data cannot tell their effect."""
        return [name for name, first in self._first.items() if _is_absorbed(first, self.design)]

    def not_rebuilt(self) -> list[str]:
        """The factors that the scenarios change, and whose value in a row depends on other rows."""
        spec, inputs = self.design.spec, self.design.inputs
        changed = spec.factors_using(key for first in self._first.values() for key in first.inputs)
        computed = [
            f for f in changed if not spec.expressions[f].is_column and not self.design.problem.shards.are_several
        ]
        return [
            spec.factors[f].name
            for f in computed
            if not works_row_by_row(spec, f, inputs, spec.factor_arrays(f, inputs))
        ]

    def take(self, numbers: Sequence[int]) -> list[Scenario]:
        settings = {(name, 0): first for name, first in self._first.items()}
        combinations = list(product(*(range(len(options)) for options in self.at.values())))
        scenarios = []
        for number in numbers:
            scenario = Scenario()
            for name, k in zip(self.at, combinations[number]):
                if (name, k) not in settings:
                    settings[name, k] = self._setting(name, k)
                scenario |= settings[name, k]
            scenarios.append(scenario)
        return scenarios

    def warn_of_extrapolation(self) -> None:
        """For the scenarios that have been taken."""
        for name, ranges in self._far_outside.items():
            if ranges:
                warn(
                    f"at sets {name!r} to {listing(self.at[name][k].label for k in ranges)}, far outside the data's "
                    f"range of {next(iter(ranges.values()))}. The results there rest on the model's form alone. Check "
                    "the variable's units.",
                    DataWarning,
                )

    def _setting(self, name: str, k: int) -> Scenario:
        setting = _set(name, self._setters[name], self.at[name][k], self.design)
        observed_range = _range_if_far_outside(setting, self.design)
        if observed_range:
            self._far_outside[name][k] = observed_range
        return setting


def _range_if_far_outside(setting: Scenario, design: Design) -> str | None:
    """The observed range, if most rows are set far beyond it. An offset has no coefficient to extrapolate."""
    spec, shards = design.spec, design.problem.shards
    if not _has_coefficient(setting, design):
        return None
    pairs = [(values, design.inputs[key]) for key, values in setting.inputs.items()]
    pairs += [(values, design.problem.columns[j]) for j, values in setting.columns.items()]
    pairs += [(values, spec.factor_arrays(f, design.inputs)[0]) for f, values in setting.factors.items()]
    for values, observed in pairs:
        if holds_numbers(observed):
            low = shards.min(np.nanmin(observed))
            high = shards.max(np.nanmax(observed))
            reach = _FAR_OUTSIDE * (high - low)
            n_far, n_values = shards.sum(
                (np.count_nonzero((values < low - reach) | (values > high + reach)), len(values))
            )
            if 2 * n_far > n_values:
                return f"{low:.6g} to {high:.6g}"
    return None


def _has_coefficient(setting: Scenario, design: Design) -> bool:
    return any(j < design.spec.n_regressors for j in setting.changed_columns(design.spec))


def _set(name: str, setter: Setter, option: Option, design: Design) -> Scenario:
    values = option.read()
    values = values if len(values) == 1 else values[design.complete]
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
    if not _has_coefficient(setting, design):  # an exposure needs none
        return False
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
