import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

from skfe import LinearProbabilityFE
from tests.panels import make_trade
from tests.support import DYNAMIC, STATIC, dummies, lagged, make_panel


@pytest.mark.parametrize("weighted", [False, True])
def test_the_within_estimator_is_least_squares_on_dummies(panel, weighted):
    weights = panel.w if weighted else np.ones(len(panel))
    ols = sm.WLS(panel.y.to_numpy(), np.hstack([panel[["x", "d"]], dummies(panel, ["id", "t"])]), weights).fit()
    model = LinearProbabilityFE(STATIC).fit(panel, sample_weight=weights)
    np.testing.assert_allclose(model.coef_, ols.params[:2])
    np.testing.assert_allclose(model.predict(panel), ols.fittedvalues, atol=1e-10)
    two_way = cov_cluster_2groups(ols, panel.id.to_numpy(), panel.t.to_numpy(), use_correction=False)[0]
    np.testing.assert_allclose(model.vcov_, two_way[:2, :2])
    np.testing.assert_allclose(model.tidy("ape"), model.tidy())
    np.testing.assert_allclose(
        model.set_params(vcov="robust").fit(panel, sample_weight=weights).std_errors_, ols.HC0_se[:2]
    )
    assert model.n_obs_used_ == len(panel) and model.bias_correction_ is None
    if not weighted:
        np.testing.assert_allclose(model.set_params(vcov="hessian").fit(panel).std_errors_, ols.bse[:2])
        assert model.score(panel) == pytest.approx(ols.rsquared)


def test_hahn_kuersteiner_with_gaps():
    df = make_panel(30, 18).sample(frac=0.9, random_state=0)
    model = LinearProbabilityFE(DYNAMIC, bandwidth=3, vcov="robust").fit(df)
    df = df.assign(ly=lagged(df, "y")).dropna()
    D = dummies(df, ["id", "t"])
    X, y = (values - D @ (D.T @ values) for values in (df[["ly", "x", "d"]].to_numpy(), df.y.to_numpy()))
    beta, bread = np.linalg.lstsq(X, y)[0], np.linalg.inv(X.T @ X)
    df["e"], T = y - X @ beta, df.groupby("id").y.transform("size").to_numpy()
    corrected = beta + bread @ X.T @ sum(np.nan_to_num(lagged(df, "e", lag)) / (T - lag) for lag in (1, 2, 3))
    np.testing.assert_allclose(model.mle_coef_, beta)
    np.testing.assert_allclose(model.coef_, corrected)
    np.testing.assert_allclose(model.vcov_, bread @ (X.T * (y - X @ beta) ** 2) @ X @ bread)


@pytest.mark.parametrize(("n_periods", "bandwidth"), [(6, 1), (11, 3), (16, 4)])
def test_automatic_bandwidth(n_periods, bandwidth):
    model = LinearProbabilityFE(DYNAMIC, vcov="robust").fit(make_panel(n_periods=n_periods))
    assert (model.bandwidth_, model.bias_correction_) == (bandwidth, "hk")


def test_an_offset_is_taken_off_the_outcome(panel):
    plain, shifted = (LinearProbabilityFE(f"y ~ x{more} | id").fit(panel) for more in ("", " + offset(2 * x)"))
    pd.testing.assert_series_equal(shifted.coef_ + 2, plain.coef_)
    np.testing.assert_allclose(shifted.predict(panel), plain.predict(panel))


def test_classical_errors_of_a_network_count_the_rank_of_its_dummies():
    df = make_trade(n_countries=7).assign(
        y=lambda d: 1 * (d.y > 1), it=lambda d: 10 * d.t + d.i, jt=lambda d: 10 * d.t + d.j
    )
    X = np.column_stack([df.x, dummies(df.assign(ij=10 * df.i + df.j), ["it", "jt", "ij"])])
    model = LinearProbabilityFE("y ~ x | i^t + j^t + i^j", vcov="hessian").fit(df)
    assert model.std_errors_["x"] == pytest.approx(sm.OLS(df.y.to_numpy(), X).fit().bse[0])
