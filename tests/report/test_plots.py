import matplotlib.pyplot as plt
import numpy as np
import pytest

from skfe import BinaryChoiceFE, bandwidth_sensitivity, compare
from skfe.exceptions import ParameterError
from tests.support import DYNAMIC, STATIC


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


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
