"""Margins stay within their range, say when they cannot be trusted, and refuse what would not finish."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import special

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects, LinearProbabilityFE, PoissonFE
from skfe._models import averages
from skfe.exceptions import DataWarning, InferenceWarning, ParameterError
from tests.support import STATIC, make_panel, recorded

MARK = "(?)"


@pytest.fixture(scope="module")
def df():
    return make_panel(120, 12).assign(state=lambda df: df.id % 30)


@pytest.fixture(scope="module")
def model(df):
    return BinaryChoiceFE(STATIC).fit(df)


def fit_quietly(estimator, df):
    with recorded():
        return estimator.fit(df)


def marked_rows(report):
    return [line.endswith(MARK) for line in str(report).splitlines()[4 : 4 + len(report._frame)]]


@pytest.mark.parametrize("estimator", [BinaryChoiceFE("rare ~ x | id + t"), PoissonFE("rare ~ x | id + t")])
def test_a_mean_and_its_interval_stay_in_range(estimator, df):
    rng = np.random.default_rng(0)
    df = df.assign(rare=rng.binomial(1, special.expit(1.5 * df.x - 2.5)), part=rng.integers(12, size=len(df)))
    with pytest.warns(InferenceWarning, match="where no mean can lie"):
        report = fit_quietly(estimator, df).margins(df, {"x": -3}, by="part")
    table = report.to_frame()
    assert table.conf_low.min() == 0 and (table.conf_low <= table.estimate).all() and (table.conf_high > 0).all()
    assert (table.estimate == 0).any() and all(np.array(marked_rows(report))[table.estimate == 0])


def test_the_interval_of_a_spread_stays_in_range():
    df = make_panel(25, 3, seed=2)
    table = fit_quietly(CorrelatedRandomEffects("y ~ d | id"), df).tidy("ancillary", alpha=0.001).loc[["sigma", "rho"]]
    assert (table.estimate < 3.29 * table.std_error).all() and (table.conf_low == 0).all()


def test_a_line_may_leave_the_range_but_is_marked(df):
    report = LinearProbabilityFE(STATIC).fit(df).margins(df, {"x": [0, 4]})
    assert report.to_frame().estimate[4] > 1 and marked_rows(report) == [False, True]


def test_a_ratio_is_tested_and_bounded_in_logs(model, df):
    up, down = (model.margins(df, {"x": x}, contrast="ratio").to_frame().iloc[0] for x in ([-2, 2], [2, -2]))
    np.testing.assert_allclose([up.conf_low * down.conf_high, up.conf_high * down.conf_low], 1)
    assert (
        up.statistic
        == pytest.approx(-down.statistic)
        == pytest.approx(np.log(up.estimate) * up.estimate / up.std_error)
    )


@pytest.mark.parametrize(
    "estimator", [BinaryChoiceFE(STATIC, cluster="state"), ConditionalLogit(STATIC, cluster="state")]
)
def test_a_subgroup_of_few_clusters_is_doubted(estimator, df):
    model, part = estimator.fit(df), np.digitize(df.state, [2, 7])
    assert marked_rows(model.margins(df, {"d": 1}, by=part)) == [True, False, False]
    with pytest.warns(InferenceWarning, match="'0, x', '0, d' .its subgroup counts as under 5 clusters"):
        model.partial_effects(df, by=part)


def test_a_period_or_a_unit_is_no_such_subgroup(model, df):
    assert not any(marked_rows(model.margins(df, {"d": 1}, by="t")))
    assert MARK not in str(model.margins(df, by=df.id.where(df.id == 3, 0)))


@pytest.mark.parametrize("category", ["a", "c"])
@pytest.mark.parametrize("estimator", [BinaryChoiceFE, PoissonFE, ConditionalLogit])
def test_rows_that_a_category_predicts_cannot_leave_it_in_silence(estimator, category, df):
    df = df.assign(y=df.y.where(df.g != category, 0))
    model = fit_quietly(estimator("y ~ x + g | id + t"), df)
    with pytest.warns(InferenceWarning, match="predicts them perfectly"):
        report = model.margins(df, {"g": "b"}, by=(df.g == category) | (df.t == 2000))
    assert marked_rows(report) == [False, True]
    assert MARK not in str(model.margins(df, {"x": 0}))


def test_an_exposure_that_the_effects_absorb_can_be_set(df):
    df = df.assign(people=100 + df.id)
    model = PoissonFE("w ~ x + exposure(people) | id + t").fit(df)
    assert model.margins(df, {"people": 1}).to_frame().estimate.item() == pytest.approx((df.w / df.people).mean())


def test_a_term_that_needs_other_rows_is_doubted(df):
    model = fit_quietly(BinaryChoiceFE("y ~ x.rank() + d | id + t"), df)
    with pytest.warns(InferenceWarning, match="'x.rank..' depends on other rows"):
        model.margins(df, {"x": [-1, 1]})
    assert MARK not in str(model.margins(df, {"d": [0, 1]}))


@pytest.mark.parametrize("at", [{"x": [0, 25]}, {"d": 2}, {"x": lambda df: df.x + 100}])
def test_a_value_far_outside_the_data_is_named(model, df, at):
    with pytest.warns(DataWarning, match="far outside the data's range"):
        model.partial_effects(df, at=at)


def test_subgroups_keep_their_own_names_and_gaps(model, df):
    df = df.assign(region=df.g.mask(df.g == "c"))
    report = model.margins(df, {"d": pa.array([0, 1])}, by=["d", "region"])
    table = report.to_frame()
    assert table.index.names == ["observed d", "region", "d"]
    assert str(report).splitlines()[2].split()[:4] == ["observed", "d", "region", "d"]
    np.testing.assert_allclose(table, model.margins(df, {"d": [0, 1]}, by=["d", "g"]).to_frame())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda df: {"at": {"x": range(10**9)}}, "over 1,000 scenarios"),
        (lambda df: {"at": {"x": itertools.count()}}, "over 1,000 scenarios"),
        (lambda df: {"at": {"d": df.d[:50]}}, "pass a function"),
        (lambda df: {"by": "x"}, "continuous.*use at"),
        (lambda df: {"by": np.arange(len(df))}, "continuous"),
        (lambda df: {"by": pd.Series([[k] for k in df.d])}, "lists"),
    ],
)
def test_what_would_not_finish_is_refused(model, df, arguments, words):
    with pytest.raises(ParameterError, match=words):
        model.margins(df, **arguments(df))


@pytest.mark.parametrize("contrast", [None, "difference"])
def test_batches_change_no_number(model, df, contrast, monkeypatch):
    arguments = {"at": {"x": [-1, 0, lambda df: df.x / 2], "d": [0, 1]}, "by": "firm"}
    whole, effects = (
        model.margins(df, **arguments, contrast=contrast).to_frame(),
        model.partial_effects(df, **arguments),
    )
    monkeypatch.setattr(averages, "_MEANS_AT_ONCE", 2)
    monkeypatch.setattr(averages, "_SUBGROUP_ROWS_AT_ONCE", 1)
    pd.testing.assert_frame_equal(model.margins(df, **arguments, contrast=contrast).to_frame(), whole)
    pd.testing.assert_frame_equal(model.partial_effects(df, **arguments), effects)


def test_memory_does_not_grow_with_the_scenarios(model, df):
    peaks = []
    for count in (40, 200):
        at = {"x": {k: lambda df, k=k: df.x + k / 200 for k in range(count)}}
        tracemalloc.start()
        model.margins(df, at)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
