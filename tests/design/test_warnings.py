"""Doubtful input gives a result, with a warning that names the cause."""

import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, LinearProbabilityFE
from skfe.exceptions import (
    DataError,
    DataWarning,
    DroppedTermWarning,
    InferenceWarning,
    PanelWarning,
    SeparationWarning,
)
from tests.support import ESTIMATORS, STATIC, assert_same_fit, in_turn, lagged, make_panel

every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


@pytest.mark.parametrize(
    ("name", "term", "reason"),
    in_turn(
        ESTIMATORS,
        [
            ("female", "absorbed"),
            ("age", "absorbed"),
            ("age32", "absorbed"),
            ("constant", "absorbed"),
            ("twin", "collinear with 'x'"),
            ("mix", "collinear with 'x', 'd'"),
        ],
    ),
)
def test_absorbed_and_duplicate_terms_are_dropped(name, term, reason, panel):
    data = panel.eval("female = id % 2\nage = t - 1970 + id % 9\nconstant = 0.1\ntwin = x\nmix = 1e6 * (x - d) + id")
    data["age32"] = (data.age / 10).astype(np.float32)
    with pytest.warns(DroppedTermWarning, match=f"'{term}' \\({reason}") as caught:
        model = ESTIMATORS[name](f"y ~ x + d + {term} | id + t").fit(data)
    assert caught[0].filename == __file__
    assert list(model.dropped_terms_) == [term] and term in str(model.summary())
    want = ESTIMATORS[name](STATIC).fit(panel)
    assert_same_fit(model, want)
    np.testing.assert_allclose(model.predict(data), want.predict(panel), atol=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_the_intercept_is_named_only_if_it_is_part_of_the_collinearity(seed, panel):
    data = panel.sample(100, random_state=seed).eval("total = x + z\nshifted = x + 1e-3")
    with pytest.warns(DroppedTermWarning):
        model = BinaryChoiceFE("y ~ x + z + total + shifted", ape=None).fit(data)
    assert model.dropped_terms_ == {"total": "collinear with 'x', 'z'", "shifted": "collinear with 'Intercept', 'x'"}


def test_a_category_with_one_level_does_not_vanish_in_silence(panel):
    with pytest.warns(DroppedTermWarning, match=r"g\[T.a\]"):
        BinaryChoiceFE("y ~ x + g | id + t").fit(panel.assign(g="a"))


@pytest.mark.filterwarnings("ignore::skfe.exceptions.DroppedTermWarning")
def test_the_jackknife_names_a_separating_term(panel):
    with pytest.warns(SeparationWarning, match="'v'"):
        model = ESTIMATORS["jackknife"]("y ~ x + v | id + t").fit(panel.assign(v=panel.y * panel.z * (panel.d == 1)))
    assert not model.converged_


@every_estimator
def test_swapped_unit_and_time(name, panel):
    with pytest.warns(PanelWarning, match="panel="):
        ESTIMATORS[name]("y ~ lag(y) + x | t + id").fit(panel)
    ESTIMATORS[name]("y ~ lag(y) + x | t + id", panel=("id", "t")).fit(panel)


@pytest.mark.parametrize("estimator", [BinaryChoiceFE, LinearProbabilityFE])
@pytest.mark.parametrize("effects", ["id + t", "id"])
@pytest.mark.parametrize("coding", [{0: 0, 1: 1}, {0: 1, 1: 2}, {0: "out", 1: "in"}])
def test_a_ready_made_lag(estimator, effects, coding, panel):
    data = panel.assign(before=lagged(panel, "y")).dropna()
    data["before"] = data.before.map(coding)
    with pytest.warns(PanelWarning, match=r"'before.*lag\(y\).*bandwidth="):
        assert estimator(f"y ~ before + x + d | {effects}").fit(data).bandwidth_ == 0
    estimator(f"y ~ before + x | {effects}", bandwidth=1, panel=("id", "t"), vcov="robust").fit(data)


@every_estimator
@pytest.mark.parametrize("column", ["g", "state"])
def test_labels_that_differ_in_case_or_spaces(name, column, panel):
    data = panel.assign(**{column: panel.g.map({"a": "Ohio", "b": "ohio ", "c": "Utah"})})
    formula = "y ~ x + g | id" if column == "g" else "y ~ x | id + state"
    with pytest.warns(DataWarning, match="'Ohio', 'ohio '"):
        model = ESTIMATORS[name](formula, panel=("id", "t")).fit(data)
    assert len(model.coef_ if column == "g" else model.fixed_effects_["state"]) == 3


@pytest.mark.filterwarnings("ignore::skfe.exceptions.PanelWarning")
@every_estimator
def test_short_panels(name):
    with pytest.warns(InferenceWarning, match="large-T"):
        ESTIMATORS[name]("y ~ x | id + t", bandwidth=1 if name == "linear" else 0).fit(make_panel(300, 4))
    BinaryChoiceFE("y ~ x | id + t", bias_correction=None).fit(make_panel(300, 4))


@pytest.mark.filterwarnings("ignore:The rows used have only", "ignore:The bootstrap draws independent")
@every_estimator
def test_missing_values_drop_rows_and_are_counted(name, panel):
    data = panel.astype({"id": "Int64", "firm": float, "y": float})
    data.loc[3, "id"] = data.loc[20, "firm"] = data.loc[40, "x"] = data.loc[50, "y"] = np.nan
    model = ESTIMATORS[name](STATIC, cluster="firm").fit(data)
    assert_same_fit(model, ESTIMATORS[name](STATIC, cluster="firm").fit(panel.drop([3, 20, 40, 50])))
    assert "4 with missing values" in str(model.summary())


def test_blank_text_is_missing_and_other_marks_are_pointed_out(panel):
    assert BinaryChoiceFE("y ~ g | id").fit(panel.assign(g=panel.g.mask(panel.index < 9, " "))).n_obs_ == len(panel) - 9
    with pytest.warns(DataWarning, match="look like missing values: '.'"):
        BinaryChoiceFE("y ~ g | id").fit(panel.assign(g=panel.g.mask(panel.index < 30, ".")))


def test_an_undefined_term_drops_its_rows(panel):
    with pytest.warns(DataWarning, match=rf"undefined \(NaN\) in {(panel.x < -1).sum()} rows"):
        model = BinaryChoiceFE("y ~ scale(log(x + 1)) + scale(z) | id").fit(panel)
    assert_same_fit(model, BinaryChoiceFE(model.formula).fit(panel[panel.x > -1]))


@pytest.mark.parametrize(
    "term", ["I(x.rank())", "winsorise(x)", "winsorise(x / 1e12)", "I(x.values[::-1])", "fill(v.fillna(v))"]
)
def test_a_term_that_depends_on_other_rows(panel, term):
    context = {"winsorise": lambda x: x.clip(upper=x.mean() + 2 * x.std()), "fill": lambda x: x.fillna(x.mean())}
    with pytest.warns(DataWarning, match="depends on other rows"):
        BinaryChoiceFE(f"y ~ {term} | id", context=context).fit(panel.assign(v=panel.x.where(panel.index != 9)))


def test_ids_that_floats_may_have_merged(panel):
    with pytest.warns(DataWarning, match=r"2\*\*53"):
        BinaryChoiceFE("y ~ x | id").fit(panel.assign(id=panel.id + 2.0**54))


@pytest.mark.filterwarnings("ignore:No row has its lags and leads in 1 period")
def test_numbers_that_spell_months(panel):
    months = panel.t - 2000 + 6
    with pytest.warns(PanelWarning, match="jumps from 200112 to 200201"):
        BinaryChoiceFE("y ~ lag(y) | id + t").fit(panel.assign(t=200101 + months // 12 * 100 + months % 12))


def test_dates_as_serial_numbers_do_not_pass_in_silence(panel):
    serials = panel.assign(t=(pd.to_datetime(panel.t.astype(str)) - pd.Timestamp("1899-12-30")).dt.days)
    with pytest.warns(PanelWarning, match="No two periods of 't' are within 1 step.*dates as numbers"):
        BinaryChoiceFE("y ~ x | id + t", bandwidth=1).fit(serials)
    with pytest.raises(DataError, match="missing lag.*dates as numbers"):
        BinaryChoiceFE("y ~ lag(y) + x | id + t").fit(serials)
