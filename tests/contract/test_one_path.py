"""Every estimator and wrapper makes the same checks, keeps its fit frozen, and lets no doubt leave unmarked."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from skfe import LinearProbabilityFE, TobitFE, compare
from skfe.exceptions import DataError
from tests.contract.cases import (
    ONE_CASE_EACH,
    cases,
    estimates,
    every_estimator,
    fitted,
    fitted_with_weights,
    listen,
    predictions,
    quietly,
)

MARK = "(?)"
ANOTHER_VALUE = {
    "formula": "y ~ s | id",
    "link": "cloglog",
    "bias_correction": None,
    "bandwidth": 3,
    "panel": ("town", "s"),
    "vcov": "robust",
    "cluster": "s",
    "small_sample": True,
    "ape": "terms",
    "ape_variance": "unrestricted",
    "n_population": 1000,
    "ape_bias_rows": "movers",
    "shrink_effects": False,
    "solver": "pyhdfe",
    "context": {"x": 0},
    "tol": 0.5,
    "max_iter": 1,
    "left": -1,
    "right": 1,
    "correlate": None,
    "predetermined": ["d"],
    "method": "spj2",
    "time_split": "calendar",
    "overlap": False,
    "n_partitions": 2,
    "n_draws": 3,
    "random_state": 7,
    "thresholds": 5,
    "treatment": "s",
    "control": "never",
    "effects": "unit",
}
NEED_NO_FIT = {"estimator", "handle_unknown", "n_threads", "n_jobs", "verbose"}


def each_estimator(applies):
    chosen = {name: case for name, case in ONE_CASE_EACH.items() if applies(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen)


def with_the_data(model, df, **arguments):
    """The numbers of a method that takes the estimation data, if the estimator has one."""
    if hasattr(model, "margins"):
        return quietly(lambda: model.margins(df, {"d": [0, 1]}, **arguments).to_frame())
    if hasattr(model, "distributions"):
        return quietly(lambda: model.distributions(df, **arguments).to_frame())
    return quietly(lambda: model.aggregate("event").to_frame())


def takes_the_data(case):
    return hasattr(case.estimator, "margins") or hasattr(case.estimator, "distributions")


@cache
def with_one_treated_town(case):
    df = case.frame(0, sizes=(120, 8)).assign(town=lambda df: df.id % 20)
    df["d"] = 1 * ((df.town == 0) & (df.t >= 2004))
    return df, *listen(case.make(cluster="town", vcov="cluster").fit, df)


@every_estimator
def test_one_treated_cluster_is_doubted(case):
    _, model, messages = with_one_treated_town(case)
    assert "clusters" in model.doubtful_terms_["d"]
    assert any("Do not trust" in message and "'d'" in message for message in messages)


@every_estimator
def test_a_doubt_follows_its_estimate(case):
    df, model, _ = with_one_treated_town(case)
    frames = [model.tidy, lambda: model.tidy("ape"), model.summary().to_frame]
    reports = [model.summary()]
    if hasattr(model, "wald_test"):
        reports.append(compare({"one": model}))
        frames += [model.conf_int, model.fit_statistics, lambda: model.wald_test("d"), lambda: model.combine("2 * d")]
    if hasattr(model, "margins"):
        reports.append(quietly(model.margins, df, {"d": [0, 1]}))
        frames.append(lambda: model.partial_effects(df, by="s"))
    if hasattr(model, "aggregate"):
        reports.append(model.aggregate("event"))
    if hasattr(model, "distributions"):
        reports.append(quietly(model.distributions, df, {"all": df.assign(d=1)}))

    for make_frame in [*frames, *(report.to_frame for report in reports)]:
        assert any("Do not trust" in message for message in listen(make_frame)[1])
    assert all(MARK in str(report) for report in reports)
    for source in [model, *(report for report in reports if hasattr(report, "plot"))]:
        figure = Figure()
        n_panels = 2 if source is model and hasattr(model, "distributions") else 1
        source.plot(ax=figure.subplots(1, n_panels))
        assert any("doubtful" in text.get_text() for text in figure.findobj(Text))


@every_estimator
def test_only_a_doubt_warns_after_the_fit(case):
    _, model = fitted(case, 0)
    signs = [listen(model.tidy)[1], listen(model.summary().to_frame)[1], MARK in str(model.summary())]
    assert any(signs) == bool(model.doubtful_terms_)


@each_estimator(lambda case: not isinstance(case.inner, LinearProbabilityFE | TobitFE))  # their index has y's units
def test_a_huge_offset_warns(case):
    """Also if the fit then fails."""
    df = case.frame(0).assign(people=lambda df: 1000 + 60 * (df.id % 7))
    model = case.make()
    getattr(model, "estimator", model).formula = f"y ~ {case.terms} + offset(people) | id + t"

    def attempt():
        try:
            model.fit(df)
        except DataError:
            return

    assert any("'offset(people)'" in message and "logarithm" in message for message in listen(attempt)[1])


@cases()
def test_set_params_without_a_fit_changes_no_result(case):
    df, original = fitted(case, 0)
    model = copy.deepcopy(original)
    names = [name for name in model.get_params() if name.split("__")[-1] not in NEED_NO_FIT]
    model.set_params(**{name: ANOTHER_VALUE[name.split("__")[-1]] for name in names})
    model = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(quietly(estimates, model), quietly(estimates, original))
    pd.testing.assert_frame_equal(with_the_data(model, df), with_the_data(original, df))
    np.testing.assert_array_equal(predictions(model, df), predictions(original, df))
    assert str(model.summary()) == str(original.summary())


def other_frames(case, df):
    """Each differs from the data in a column that the fit read."""
    last = df.index == df.index[-1]
    yield df.assign(x=df.x + 1)
    yield df.assign(x=2 * df.x)
    yield df.assign(x=df.x.mask(last, df.x + 0.01))
    yield df.assign(x=np.roll(df.x, 1))
    yield df.assign(y=np.roll(df.y, 1))
    yield df[~last]
    effect = df.columns[0]
    yield df.assign(**{effect: df[effect].mask(last, 999)})
    if getattr(case.inner, "cluster", None) == "town":
        yield df.assign(town=df.town // 2)


@cases(takes_the_data)
def test_other_data_are_refused(case):
    df, model = fitted(case, 0)
    for other in other_frames(case, df):
        with pytest.raises(DataError, match="estimation data"):
            with_the_data(model, other)
    with pytest.raises(DataError, match="estimation data"):
        with_the_data(model, df, sample_weight=df.w)
    if hasattr(model, "specification_test"):
        with pytest.raises(DataError, match="estimation data"):
            model.specification_test(df.assign(x=df.x + 1))


@each_estimator(takes_the_data)
def test_the_same_data_in_another_form_are_taken(case):
    df, model = fitted_with_weights(case, 0)
    want = with_the_data(model, df, sample_weight="w")
    rounded = df.astype({"x": "float32", "d": bool, "id": float}).assign(unused=0).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(with_the_data(model, rounded, sample_weight="w"), want, rtol=1e-4, atol=1e-6)
    with pytest.raises(DataError, match="sample_weight"):
        with_the_data(model, df, sample_weight=2 * df.w)
