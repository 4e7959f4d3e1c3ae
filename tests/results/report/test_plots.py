import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, bandwidth_sensitivity, compare
from skfe.exceptions import ParameterError
from tests.support import DYNAMIC, STATIC, make_panel


@pytest.mark.parametrize("kind", ["coef", "ape"])
def test_estimates_and_intervals(panel, kind):
    model = BinaryChoiceFE(DYNAMIC).fit(panel)
    ax, table = model.plot(kind, alpha=0.1), model.tidy(kind, 0.1)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), table.estimate)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], table[["conf_low", "conf_high"]])


def test_several_models_on_the_callers_axes(panel):
    models = {"_static $": BinaryChoiceFE(STATIC).fit(panel), "dynamic": BinaryChoiceFE(DYNAMIC).fit(panel)}
    figure, ax = plt.subplots()
    assert compare(models).plot(ax) is ax
    figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), np.column_stack([models["dynamic"].coef_, [2.1, 0.1, 1.1]]))


def test_bandwidth_path(panel):
    report = bandwidth_sensitivity(BinaryChoiceFE(DYNAMIC), panel, [2, 0, 1], kind="ape")
    axes = report.plot()
    assert [ax.get_title() for ax in axes] == ["lag(y)", "x", "d"]
    np.testing.assert_allclose(
        axes[0].lines[0].get_ydata(), report.to_frame().estimate.unstack()["lag(y)"].sort_index()
    )


def test_effects_count_every_level(panel):
    panel.loc[panel.id <= 3, "y"] = 0
    model = BinaryChoiceFE(STATIC).fit(panel)
    units, _ = model.plot("effects")
    assert sum(bar.get_height() for bar in units.patches) == np.isfinite(model.fixed_effects_["id"]).sum()
    assert "3 at −∞" in units.get_xlabel()
    with pytest.raises(ParameterError, match="kind must be"):
        model.plot("residuals")


TIMES = {
    "years": lambda t: t,
    "waves": lambda t: t - 1999,
    "dates": lambda t: pd.to_datetime(t.astype(str)).dt.tz_localize("Europe/Berlin"),
    "periods": lambda t: pd.PeriodIndex(t.astype(str), freq="Y"),
    "text": lambda t: (t - 1999).astype(str),  # "10" sorts before "2"
}


@pytest.mark.parametrize("kind", TIMES)
def test_period_effects_are_a_line_in_the_order_of_time(panel, kind):
    units, periods = BinaryChoiceFE(STATIC).fit(panel.assign(t=TIMES[kind](panel.t))).plot("effects")
    periods.figure.canvas.draw()
    assert units.patches and not units.lines and not periods.patches
    np.testing.assert_allclose(periods.lines[0].get_ydata(), BinaryChoiceFE(STATIC).fit(panel).fixed_effects_["t"])


def test_which_effects_are_periods(panel):
    def lines(formula, df, **params):
        return [bool(ax.lines) for ax in BinaryChoiceFE(formula, **params).fit(df).plot("effects")]

    named = panel.assign(t=pd.Categorical.from_codes(panel.t - 2000, list("LKJIHGFEDCBA"), ordered=True))
    network = make_panel(20, 20).eval("t = t - 1999")
    assert lines("y ~ x | t + id", panel) == [True, False]
    assert lines("y ~ x | id + g", panel) == [False, False]
    assert lines(STATIC, network) == [False, False]
    assert lines(STATIC, network, panel=("id", "t")) == [False, True]
    assert lines(DYNAMIC, named) == [False, True]
