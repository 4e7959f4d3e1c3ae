"""A count that could not finish is refused by name, and a large one that can is cheap."""

import tracemalloc

import numpy as np
import pytest

from skfe import BinaryChoiceFE, DistributionRegression, ParametricBootstrap, SplitPanelJackknife, bandwidth_sensitivity
from skfe.datasets import make_dynamic_panel
from skfe.exceptions import ParameterError
from tests.support import make_panel

PANEL, HUGE = make_panel(), 10**9


@pytest.fixture(scope="module")
def model():
    return BinaryChoiceFE("y ~ x + d | id + t").fit(PANEL)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("digits", lambda model: model.summary(digits=HUGE)),
        ("expressions", lambda model: model.combine(range(HUGE))),
        ("restrictions", lambda model: model.wald_test(["x = 0"] * 10_000)),
        ("restrictions", lambda model: model.wald_test("x + " * 100_000 + "d")),
        ("restrictions", lambda model: model.wald_test("x + " * 10_000 + "d")),
        ("bandwidths", lambda model: bandwidth_sensitivity(model, PANEL, range(HUGE))),
        ("n_draws", lambda model: ParametricBootstrap(model, n_draws=HUGE).fit(PANEL)),
        ("n_jobs", lambda model: ParametricBootstrap(model, n_jobs=HUGE).fit(PANEL)),
        ("n_partitions", lambda model: SplitPanelJackknife(model, n_partitions=HUGE).fit(PANEL)),
        ("thresholds", lambda model: DistributionRegression(model, thresholds=HUGE).fit(PANEL)),
        ("thresholds", lambda model: DistributionRegression(model, thresholds=range(HUGE)).fit(PANEL)),
        ("n_units", lambda model: make_dynamic_panel(HUGE)),
        ("n_periods", lambda model: make_dynamic_panel(1, HUGE)),
    ],
)
def test_a_count_that_cannot_finish(model, name, call):
    with pytest.raises(ParameterError, match=name):
        call(model)


def test_many_expressions_need_no_covariance_of_all(model):
    factors = np.arange(1, 2001)
    tracemalloc.start()
    table = model.combine([f"{factor} * x" for factor in factors])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(table.std_error, factors * model.std_errors_.x)
    assert peak < 8 * len(factors) ** 2 / 2
