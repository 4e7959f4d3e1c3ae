"""The plot and the joint test of an event study."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, compare
from skfe.exceptions import DataWarning, ParameterError
from tests.support import STATIC, make_panel, recorded

EVENT = "y ~ i(t, treated, ref=2004) + x | id + t"


@pytest.fixture(scope="module")
def df():
    df = make_panel(200, 8).eval("treated = id % 2")
    df["rel"] = np.where(df.treated, df.t - 2003 - df.id % 3, -1000)
    df["day"] = pd.to_datetime(df.t.astype(str))
    df["wave"] = pd.Categorical.from_codes(df.t - 2000, list("hgfedcba"), ordered=True)
    yield df
    plt.close("all")


@pytest.mark.parametrize("show", ["coef", "ape"])
def test_the_plot_has_each_period_and_the_reference(df, show):
    model = BinaryChoiceFE(EVENT).fit(df)
    ax = model.plot("event", alpha=0.1, show=show)
    table = model.tidy(show, alpha=0.1).drop(index="x")
    _, dashed, dots, hollow = ax.lines
    np.testing.assert_allclose(dots.get_xydata().T, [range(2000, 2008), np.insert(table.estimate, 4, 0)])
    assert hollow.get_xydata().tolist() == [[2004, 0]] and dashed.get_xdata()[0] == 2004
    intervals = [segment[:, 1] for segment in ax.collections[0].get_segments() if len(segment)]
    np.testing.assert_allclose(intervals, table[["conf_low", "conf_high"]])


def test_the_never_treated_stay_off_the_axis(df):
    ax = BinaryChoiceFE("y ~ i(rel, ref=[-1, -1000]) | id + t").fit(df).plot("event")
    assert ax.lines[-2].get_xdata().tolist() == list(range(-5, 5))


@pytest.mark.parametrize(
    ("term", "earlier"),
    [
        ("i(t, treated, ref=2004)", "t < 2004"),
        ("i(t, treated, ref=2004)", "1990 < t <= 2003.5"),
        ("i(day, treated, ref='2004-01-01')", "day < 2004-01-01"),
        ("i(wave, treated, ref='d')", "wave < 'd'"),
    ],
)
def test_earlier_periods_jointly(df, term, earlier):
    model = BinaryChoiceFE(f"y ~ {term} + x | id + t").fit(df)
    for kind, values, vcov in [("coef", model.coef_, model.vcov_), ("ape", model.ape_, model.ape_vcov_)]:
        first = values.to_numpy()[:4]
        test = model.wald_test(earlier, kind)
        assert test.df == 4 and test.statistic == pytest.approx(first @ np.linalg.solve(vcov.iloc[:4, :4], first))
    assert model.wald_test(model.coef_.index[:4]).equals(model.wald_test(earlier))
    assert model.wald_test(f"x = 1, {earlier}").df == 5
    model.plot("event").figure.canvas.draw()


def test_several_paths(df):
    model = BinaryChoiceFE("y ~ i(day, treated, ref='2004-01-01') + i(day, z, ref='2004-01-01') | id + t").fit(df)
    ax = model.plot("event")
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2
    assert model.wald_test("day > 2004").df == 6


def test_what_has_no_answer(df):
    with pytest.raises(ParameterError, match=r"needs a term such as i\("):
        BinaryChoiceFE(STATIC).fit(df).plot("event")
    model = BinaryChoiceFE(EVENT).fit(df)
    with pytest.raises(ParameterError, match="No period with t < 2000"):
        model.wald_test("t < 2000")
    with pytest.raises(ParameterError, match="soon is no period of 't'"):
        model.wald_test("t < soon")


def test_mistakes_that_change_the_study(df):
    with pytest.warns(DataWarning, match="'rel' of i.. is missing in 800 rows.*never treated"):
        BinaryChoiceFE("y ~ i(rel, ref=[-1, -5]) | id + t").fit(df.assign(rel=df.rel.mask(df.rel == -1000)))
    with recorded() as caught:
        BinaryChoiceFE(EVENT).fit(df.assign(treated=df.treated.map({0: "no", 1: "yes"})))
    assert "ref2=" in str(caught[0].message)
    with pytest.raises(ParameterError, match="ax must be matplotlib axes"):
        compare({"event": BinaryChoiceFE(EVENT).fit(df)}).plot("event")
