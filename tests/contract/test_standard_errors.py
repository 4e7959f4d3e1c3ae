"""Every estimate has a finite, positive error, or a warning that names it.

All calls in this folder go through `listen`, which fails on a warning from NumPy or pandas.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, milp

from skfe import ConditionalLogit, DistributionRegression, ParametricBootstrap
from skfe.exceptions import DataError
from tests.contract.cases import (
    CASES,
    cases,
    estimates,
    examples,
    fitted_with_warnings,
    listen,
    predictions,
    quietly,
    seeds,
    terms_of,
)
from tests.contract.frames import BOUNDS, LAYOUTS, codes
from tests.contract.summaries import complete_rows, effects_of, levels_with_an_effect, rank_of_dummies, used_rows

ROUNDING = 1e-12  # the data are of order 1, so an error below this is zero


def is_fairly_refused(case, df, message):
    """Whether the error names a cause that this frame has, or a limit of this meta-estimator."""
    if case.differences:  # it screens the rows as the conditional logit does
        case = replace(case, estimator=ConditionalLogit())
    rows = complete_rows(case, df)
    is_distribution = isinstance(case.estimator, DistributionRegression)
    causes = {
        "No row is complete": lambda: rows.empty,
        "only one (class|value)": lambda: rows.y.nunique() == 1,
        "rows are perfectly classified": lambda: used_rows(case, rows).empty,
        "dummies that predict|separat": lambda: is_separated(case, used_rows(case, rows)),
        "never changes": lambda: (rows.y.groupby(codes(rows, levels_with_an_effect(case)[0])).nunique() == 1).all(),
        "needs more rows": lambda: len(rows) <= rank_of_dummies(rows, effects_of(case)) + len(case.terms.split(" + ")),
        "jackknife needs": lambda: case.resamples and min(rows[name].nunique() for name in effects_of(case)) <= 3,
        "bootstrap draws failed": lambda: isinstance(case.estimator, ParametricBootstrap),
        "needs units that adopt|turns off again|No treated cell": lambda: case.is_staggered,
        "at any threshold": lambda: is_distribution,
        "on one side": lambda: (
            is_distribution and not rows.y.min() <= min(t := case.estimator.thresholds) <= max(t) < rows.y.max()
        ),
    }
    return any(holds() for words, holds in causes.items() if re.search(words, message))


def is_separated(case, rows):
    """By a linear programme: some index moves rows towards the bound at which they lie, and moves no other row."""
    if rows.empty or isinstance(case.estimator, DistributionRegression):
        return True
    dummies = [pd.get_dummies(codes(rows, effect)) for effect in levels_with_an_effect(case)]
    X = np.hstack([rows[case.terms.split(" + ")], *dummies]).astype(float)
    side = sum(sign * (rows.y == bound).to_numpy() for sign, bound in zip([-1, 1], BOUNDS[case.outcome]))
    moves = LinearConstraint(X, np.minimum(side, 0), np.maximum(side, 0))
    return milp(-side @ X, constraints=moves, bounds=(-np.inf, np.inf)).fun < -1e-6


def assert_errors_or_warnings(model, table, messages):
    least = ROUNDING if model.converged_ else 0  # under separation, which has its warning, all slopes vanish
    is_sound = np.isfinite(table.estimate) & np.isfinite(table.std_error) & (table.std_error > least)
    text = " ".join(messages)
    unnamed = [term for term in terms_of(table[~is_sound]).unique() if not re.search(f"'{re.escape(term)}'", text)]
    assert not unnamed, f"\n{table[~is_sound].iloc[:, :2]}\n{messages}"


def assert_sound(case, df, model, messages, subgroups):
    assert_errors_or_warnings(model, estimates(model), messages)
    reported = set(terms_of(model.tidy()))
    assert all(term in reported or repr(term) in " ".join(messages) for term in case.reported_terms)
    assert model.converged_ or messages
    quietly(lambda: str(model.summary()))
    if hasattr(model, "partial_effects"):
        for by in subgroups:
            table, more = listen(model.partial_effects, df, by=by)
            assert_errors_or_warnings(model, table, messages + more)
    _, more = listen(getattr(model, "predict_proba", model.predict), df.dropna())
    assert np.isfinite(predictions(model, df.dropna())).all() or (case.is_staggered and more)


@cases()
@examples(1)
@given(seeds)
def test_ordinary_frames(case, seed):
    """The subgroups hold whole units, or are the levels of the last effect."""
    assert_sound(
        case, *fitted_with_warnings(case, seed), ["w", LAYOUTS[case.layout].effects.split("^")[-1].split()[-1]]
    )


AWKWARD = {
    "nothing else": lambda df: df,
    "a rare dummy": lambda df: df.assign(d=1 * (df.index == len(df) // 2)),
    "a dummy in one unit": lambda df: df.assign(d=df.d * (df.iloc[:, 0] == 0)),
    "an absorbed dummy": lambda df: df.assign(d=df.iloc[:, 0] % 2),
    "ties": lambda df: df.assign(x=df.x.round()),
    "an outlier": lambda df: df.assign(x=df.x.mask(df.index == 3, 300)),
    "separation": lambda df: df.assign(x=df.y + df.x / 100),
    "holes": lambda df: df.assign(x=df.x.mask(df.index % 4 == 1)),
}


def assert_sound_or_fairly_refused(case, seed, shape, awkward):
    n, length = shape
    sizes = {"network": (n + 1, n + 1), "gravity": (min(n, 5) + 1,) * 2 + (length,)}.get(case.layout, shape)
    df = AWKWARD[awkward](case.frame(seed, sizes=sizes))
    try:
        assert_sound(case, df, *listen(case.make().fit, df), ["s"])
    except DataError as error:
        if not is_fairly_refused(case, df, str(error)):
            raise


@cases()
@examples(3)
@given(seeds, st.sampled_from([(6, 5), (3, 8), (12, 3), (4, 4), (2, 2)]), st.sampled_from(list(AWKWARD)))
def test_small_awkward_frames(case, seed, shape, awkward):
    assert_sound_or_fairly_refused(case, seed, shape, awkward)


@pytest.mark.parametrize(
    ("name", "seed", "shape", "awkward"),
    [
        pytest.param("cloglog, abc3", 0, (6, 5), "nothing else", id="a correction that runs off"),
        pytest.param("poisson, dynamic", 1, (4, 4), "an outlier", id="a mean that overflows"),
        pytest.param("poisson, network", 0, (3, 8), "separation", id="a discrete change that overflows"),
        pytest.param("linear", 0, (2, 2), "nothing else", id="an exact fit, clustered"),
        pytest.param("linear, dynamic", 1, (4, 4), "holes", id="an exact fit, classical"),
        pytest.param("poisson", 1, (2, 2), "nothing else", id="an exact fit of counts"),
        pytest.param("tobit, dynamic", 1, (3, 8), "holes", id="a subgroup without a variance"),
        pytest.param("random, dynamic", 0, (3, 8), "nothing else", id="separation by the effect's terms"),
    ],
)
def test_frames_that_a_longer_search_found(name, seed, shape, awkward):
    assert_sound_or_fairly_refused(CASES[name], seed, shape, awkward)


def test_a_subgroup_whose_rows_are_all_perfectly_classified():
    case = CASES["logit, cross-section"]
    df = case.frame(0)
    df["y"] = df.y.mask(df.region == 0, 1)
    assert_sound(case, df, *listen(case.make().fit, df), ["region"])
