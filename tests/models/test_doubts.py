"""A fit says when its correction is not enough, and keeps quiet when it is."""

import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, LinearProbabilityFE, bandwidth_sensitivity, compare
from skfe.datasets import make_dynamic_panel
from skfe.exceptions import InferenceWarning, PanelWarning
from tests.numerics.inference.plain import Plain
from tests.support import DYNAMIC, ESTIMATORS, QUICKSTART, STATIC, lagged, make_panel, recorded


def static_panel(n_units, n_periods, slope, seed=0):
    rng = np.random.default_rng(seed)
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    x = rng.normal(size=len(unit))
    y = slope * x + rng.normal(size=n_units)[unit] > rng.logistic(size=len(unit))
    return pd.DataFrame({"id": unit, "t": time, "x": x, "y": y.astype(int)})


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_quickstarts_lag_is_doubted_in_one_warning_and_in_every_report(name, wagepan):
    with recorded() as caught:
        model = ESTIMATORS[name](QUICKSTART).fit(wagepan)
    assert "lag(union)" in model.doubtful_terms_ and "married" not in model.doubtful_terms_
    assert [w.category for w in caught] == [InferenceWarning] and "'lag(union)'" in str(caught[0].message)
    marked = [line.split()[0] for line in str(model.summary()).splitlines() if line.endswith("(?)")]
    assert marked.count("lag(union)") == 2 and "married" not in marked
    for report in (model.summary(), compare({"a": model}), compare({"a": model}, "ape")):
        assert all(form.count("(?)") >= 2 for form in (str(report), report.to_html(), report.to_latex()))


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("name", ["binary", "jackknife"])
def test_a_long_panel_raises_no_doubt(name, link):
    with recorded() as caught:
        model = ESTIMATORS[name]("y ~ lag(y) + x | id + time", link=link).fit(
            make_dynamic_panel(200, 30, random_state=0)
        )
    assert not caught and model.doubtful_terms_ == {} and "(?)" not in str(model.summary())


def test_the_size_of_a_static_doubt_is_the_second_step():
    df = static_panel(250, 6, slope=1.5)
    model = BinaryChoiceFE("y ~ x | id", bias_correction="abc1").fit(df)
    at = Plain(df[model.sample_mask_], ["x"], ["id"], "logit", model.coef_, 0)
    second_step = model.mle_coef_.x - model.coef_.x - np.linalg.solve(at.W, at.bias())[0]
    assert f"about {abs(second_step) / model.std_errors_.x:.1f} standard errors" in model.doubtful_terms_["x"]


def test_a_doubt_reaches_the_partial_effect_of_a_variable_in_several_columns(wagepan):
    model = BinaryChoiceFE("union ~ C(lag(union)):C(married) + lwage | nr + year").fit(wagepan)
    assert any(name.startswith("C(lag(union))") for name in model.ape_.index.intersection(list(model.doubtful_terms_)))
    assert "lag(union)" in BinaryChoiceFE(QUICKSTART, ape=None).fit(wagepan).doubtful_terms_


def test_an_uncorrected_fit_says_so_and_doubts_nothing(wagepan):
    model = BinaryChoiceFE(QUICKSTART, bias_correction=None).fit(wagepan)
    assert model.doubtful_terms_ == {} and "uncorrected" in str(model.summary())


def test_a_bandwidth_that_leaves_the_dynamic_bias_in_is_doubted():
    df, model = make_dynamic_panel(200, 30, random_state=0), BinaryChoiceFE("y ~ lag(y) + x | id + time")
    assert list(model.set_params(bandwidth=0).fit(df).doubtful_terms_) == ["lag(y)"]
    assert str(bandwidth_sensitivity(model, df, [0, 2])).count("(?)") == 2  # one estimate, and the note


def test_a_ready_made_lag_is_doubted(panel):
    with pytest.warns(PanelWarning):
        model = BinaryChoiceFE("y ~ before + x | id + t").fit(panel.assign(before=lagged(panel, "y")))
    assert "before" in model.doubtful_terms_


@pytest.mark.parametrize(("n_periods", "doubted"), [(12, ["lag(y)"]), (13, [])])
def test_the_linear_model_doubts_a_lag_under_twelve_periods(n_periods, doubted):
    assert list(LinearProbabilityFE(DYNAMIC).fit(make_panel(n_periods=n_periods)).doubtful_terms_) == doubted


@pytest.mark.filterwarnings("ignore:.*rows a level")
@pytest.mark.parametrize(
    ("link", "n_periods", "slope", "scale"),
    [("logit", 6, 3, 1), ("logit", 2, 1, 1), ("logit", 5, 6, 1), ("probit", 6, 3, 1.75), ("cloglog", 6, 3, 1.6)],
)
def test_an_overshoot_gives_way_to_abc2(link, n_periods, slope, scale):
    df, model = static_panel(2000, n_periods, slope), BinaryChoiceFE("y ~ x | id + t", link=link)
    with pytest.warns(InferenceWarning, match="overshoots.*ABC2 is reported"):
        auto = model.fit(df).coef_.x
    assert model.bias_correction_ == "abc2" and model.converged_ and "x" in model.doubtful_terms_
    assert auto == pytest.approx(slope / scale, rel=0.25)
    assert model.set_params(bias_correction="abc2").fit(df).coef_.x == pytest.approx(auto)
    with pytest.warns(InferenceWarning, match="overshoots.*Set bias_correction"):
        model.set_params(bias_correction="abc1").fit(df)
    assert model.bias_correction_ == "abc1" and (auto - model.coef_.x) / (model.mle_coef_.x - model.coef_.x) > 1 / 3


def test_abc2_solves_its_equation_where_plain_steps_would_swing():
    df = static_panel(300, 3, slope=1.5)
    with recorded():
        model = BinaryChoiceFE("y ~ x | id").fit(df)
    at = Plain(df[model.sample_mask_], ["x"], ["id"], "logit", model.coef_, 0)
    np.testing.assert_allclose(model.coef_, model.mle_coef_ - np.linalg.solve(at.W, at.bias()), rtol=1e-5)


@pytest.mark.parametrize("name", ["binary", "linear"])
def test_the_automatic_bandwidth_reaches_the_longest_lag(name):
    assert ESTIMATORS[name]("y ~ lag(y) + lag(y, 4):d + lag(x, 5) | id + t").fit(make_panel(60, 14)).bandwidth_ == 4


def spells(keep):
    df = static_panel(400, 8, slope=0.5).eval("z = x + t / 3")
    earlier_events = df.groupby("id").y.cumsum() - df.y
    return df.assign(y=df.y | (earlier_events > 0)) if keep else df[earlier_events == 0]


@pytest.mark.parametrize("name", ["binary", "linear", "jackknife"])
@pytest.mark.parametrize(
    ("df", "panel"),
    [
        (spells(keep=False).sample(frac=1, random_state=0), ("id", "t")),
        (spells(keep=False).eval("y = 1 - y"), ("id", "t")),
        (spells(keep=True), ("id", "t")),
    ],
)
def test_an_outcome_that_changes_one_way_only(name, df, panel):
    with recorded() as caught:
        model = ESTIMATORS[name]("y ~ z | id", panel=panel).fit(df)
    assert any("first event" in str(w.message) for w in caught) and "z" in model.doubtful_terms_


def test_spells_are_found_without_a_time_but_not_in_sorted_rows_or_without_unit_effects(panel):
    with recorded() as caught:
        BinaryChoiceFE("y ~ z | id", bias_correction=None).fit(spells(keep=False))
    assert len(caught) == 1
    BinaryChoiceFE("y ~ x | t", panel=("id", "t")).fit(spells(keep=False))
    BinaryChoiceFE("y ~ x | id").fit(panel.sort_values("y"))


def test_time_that_pairs_few_rows_is_reported(panel):
    dates = pd.to_datetime(panel.t.astype(str)) + pd.to_timedelta(panel.id, "D")
    df = panel.assign(day=dates.where(panel.id > 6, pd.Timestamp("1990") + pd.to_timedelta(panel.t, "D")))
    with pytest.warns(PanelWarning, match=r"Only \d+\.\d% of the rows.*bandwidth"):
        BinaryChoiceFE(STATIC, panel=("id", "day"), bandwidth=1).fit(df)
    with pytest.warns(PanelWarning, match="Only 66 of the 660 rows that could have a lag"):
        BinaryChoiceFE("y ~ lag(x) | id", panel=("id", "day")).fit(df)
