"""A fit's influences give its errors, and clusters that hold whole levels do not cancel a margin's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, ConditionalLogit, PoissonFE
from skfe._design.data.frames import Frame
from skfe._numerics.inference.cluster_counts import clusters_hold_levels
from tests.support import STATIC, dummy_glm, make_panel


def influences(estimator, df):
    frame = Frame(df)
    return estimator._estimate(frame, estimator._design(frame, None, None, "auto"), seed=None).influences


@pytest.mark.parametrize(
    "estimator",
    [
        BinaryChoiceFE(STATIC, cluster="firm", ape_variance="conditional"),
        PoissonFE("w ~ x + d | id + t", vcov="robust", ape_variance="conditional"),
        ConditionalLogit("y ~ lag(y) + x | id + t"),
    ],
)
@pytest.mark.filterwarnings("ignore:The rows used have only")
def test_their_sandwich_is_the_covariance(estimator, panel):
    found, model = influences(estimator, panel), estimator.fit(panel)
    np.testing.assert_allclose(found["coef"]().covariance().matrix, model.vcov_, rtol=1e-6)
    np.testing.assert_allclose(found["ape"]().covariance().matrix, model.ape_vcov_, rtol=1e-6)


def test_a_rows_influence_is_the_response_to_its_weight():
    df = make_panel(20, 25)
    found = influences(BinaryChoiceFE(STATIC, bias_correction=None), df)["coef"]().values
    for row in (3, 77):
        up, down = (
            dummy_glm(df, ["x", "d"], ["id", "t"], weights=1 + step * (df.index == row)) for step in (1e-3, -1e-3)
        )
        np.testing.assert_allclose(found[row], (up.params - down.params)[:2] / 2e-3, rtol=1e-4)


@given(st.integers(0, 99), st.integers(1, 12))
def test_whether_clusters_hold_levels(seed, n_clusters):
    df = make_panel(15, 8, seed).assign(c=np.random.default_rng(seed).integers(n_clusters, size=120))
    shares = [
        ((df.groupby([effect, "c"]).y.transform("size") - 1) / df.groupby(effect).y.transform("size")).mean()
        for effect in ("id", "t")
    ]
    problem = BinaryChoiceFE(STATIC, cluster="c")._design(Frame(df), None, None, None).problem
    assert clusters_hold_levels(problem) == (max(shares) > 0.2) or max(shares) == pytest.approx(0.2)


@pytest.mark.parametrize(
    "options", [{"ape_variance": "conditional"}, {"ape_variance": "unrestricted"}, {"n_population": 1500}]
)
def test_clusters_do_not_cancel_the_noise_of_the_observed_mean(options):
    df = make_panel(100, 15)
    margin = BinaryChoiceFE(STATIC, cluster="id", **options).fit(df).margins(df).to_frame()
    assert margin.std_error.item() == pytest.approx(df.groupby("id").y.mean().std(ddof=0) / 10, rel=1e-6)
