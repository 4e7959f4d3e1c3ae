"""The tobit, against its likelihood on dummies with numerical derivatives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime

from skfe import SplitPanelJackknife, TobitFE
from skfe._families.rows import terms_of
from skfe._families.tobit import Tobit
from skfe.exceptions import DataError, DataWarning, ParameterError
from tests.panels import make_outcomes
from tests.support import DYNAMIC, STATIC, dummies, fitted_index

LIMITS = [(0, None), (0, 1.5), (None, 1.0)]


def log_likelihoods(y, index, sigma, left, right):
    left, right = -np.inf if left is None else left, np.inf if right is None else right
    normal = stats.norm(index, sigma)
    return np.select([y <= left, y >= right], [normal.logcdf(left), normal.logsf(right)], normal.logpdf(y))


def censored_mean(index, sigma, left, right):
    a, b = (((far if limit is None else limit) - index) / sigma for limit, far in ((left, -99), (right, 99)))
    return index + sigma * (a * stats.norm.cdf(a) + b * stats.norm.sf(b) + stats.norm.pdf(a) - stats.norm.pdf(b))


@pytest.mark.slow
@pytest.mark.parametrize(("left", "right"), LIMITS)
def test_the_maximum_its_errors_and_its_effects(left, right):
    df = make_outcomes("tobit", 12, 8)
    params = {"left": left, "right": right, "bias_correction": None, "ape_variance": "conditional"}
    model = TobitFE(STATIC, **params).fit(df)
    used = df[model.sample_mask_]
    X = np.hstack([used[["x", "d"]], dummies(used, ["id", "t"])])
    index = fitted_index(model, used, ["x", "d"])
    theta = np.append(np.linalg.lstsq(X, index)[0], model.sigma_)

    def scores(theta):
        return approx_fprime(
            theta, lambda v: log_likelihoods(used.y, X @ v[:-1], v[-1], left, right), 1e-5, centered=True
        )

    bread = np.linalg.inv(-approx_fprime(theta, lambda v: scores(v).sum(axis=0), 1e-4, centered=True))
    assert abs(scores(theta).sum(axis=0)).max() < 1e-6
    assert model.loglik_ == pytest.approx(log_likelihoods(used.y, index, model.sigma_, left, right).sum())
    assert model.n_params_ == len(theta)
    np.testing.assert_allclose(model.vcov_, bread[:2, :2], rtol=1e-4)
    sandwich = bread @ scores(theta).T @ scores(theta) @ bread
    np.testing.assert_allclose(TobitFE(STATIC, vcov="robust", **params).fit(df).vcov_, sandwich[:2, :2], rtol=1e-4)
    np.testing.assert_allclose(model.predict(used), censored_mean(index, model.sigma_, left, right), atol=1e-9)

    def effect_of_d(theta):
        without = X @ theta[:-1] - theta[1] * used.d
        means = [censored_mean(without + theta[1] * d, theta[-1], left, right) for d in (0, 1)]
        return (means[1] - means[0]).sum() / len(df)

    # The delta method, with the expected information
    family = Tobit(-np.inf if left is None else left, np.inf if right is None else right, model.sigma_)
    omega = terms_of(family, used.y.to_numpy(), index, expected=True).curvature
    _, c, d = family.scale_terms(used.y.to_numpy(), index, expected=True)
    information = np.block([[X.T * omega @ X, (X.T @ c)[:, None]], [X.T @ c, d.sum()]])
    influence = scores(theta) @ np.linalg.solve(information, approx_fprime(theta, effect_of_d, 1e-5, centered=True))
    assert model.ape_["d"] == pytest.approx(effect_of_d(theta))
    assert model.ape_std_errors_["d"] == pytest.approx(np.linalg.norm(influence), rel=1e-5)


@pytest.mark.parametrize("index", [-3.0, 0.2, 1.4, 6.0])
def test_the_expected_information_is_the_mean_of_the_observed(index):
    family = Tobit(0.0, 1.5, 0.8)

    def terms(y, expected, at=index):
        y, at = np.array([y]), np.array([at])
        return np.ravel(
            [terms_of(family, y, at, expected=expected).curvature, *family.scale_terms(y, at, expected=expected)[1:]]
        )

    normal = stats.norm(index, 0.8)
    mean = integrate.quad_vec(lambda y: terms(y, False) * normal.pdf(y), 0, 1.5)[0]
    mean += terms(0.0, False) * normal.cdf(0) + terms(1.5, False) * normal.sf(1.5)
    np.testing.assert_allclose(terms(1.0, True), mean, rtol=1e-6)
    growth = (terms(1.0, True, index + 1e-5) - terms(1.0, True, index - 1e-5))[0] / 2e-5
    assert family.row_terms(1.0, index, family.constants).growth == pytest.approx(growth, rel=1e-3)


@pytest.mark.slow
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.sampled_from([0, -40, 1e4]), st.sampled_from([1, -1]), st.sampled_from(["abc1", "abc3"]))
def test_the_outcomes_unit_level_and_sign(power, level, sign, correction):
    df = make_outcomes("tobit")
    unit = sign * 10.0**power
    limits = dict(zip(["left", "right"][::sign], [unit * level, None]))
    want = TobitFE(DYNAMIC, bias_correction=correction).fit(df)
    moved = df.assign(y=unit * (df.y + level))
    model = TobitFE(DYNAMIC, bias_correction=correction, **limits).fit(moved)
    np.testing.assert_allclose(model.coef_ / [1, unit, unit], want.coef_, rtol=1e-5)
    np.testing.assert_allclose(abs(model.tidy("ape").statistic), abs(want.tidy("ape").statistic), rtol=1e-5)
    assert (
        model.sigma_ == pytest.approx(abs(unit) * want.sigma_, 1e-6) and model.doubtful_terms_ == want.doubtful_terms_
    )
    for rows in (df.t > 2000, df.id == 5):
        new_id = df.id.mask(df.id == 5, 99)
        got = model.predict(moved.assign(id=new_id)[rows]) / unit - level
        np.testing.assert_allclose(got, want.predict(df.assign(id=new_id)[rows]), atol=1e-5)


@pytest.mark.parametrize("effects", ["| id", ""])
def test_a_raw_calendar_year(effects):
    df = make_outcomes("tobit")
    raw, centred = (TobitFE(f"y ~ x + t + I(t**2) {effects}").fit(df.eval(f"t = t - {by}")) for by in (0, 2005))
    np.testing.assert_allclose(raw.ape_, centred.ape_, rtol=1e-5)
    np.testing.assert_allclose(raw.predict(df), centred.predict(df.eval("t = t - 2005")), rtol=1e-5, atol=1e-8)


def test_the_correction_raises_sigma_as_degrees_of_freedom_would():
    df = make_outcomes("tobit").query("id > 2")
    with pytest.warns(DataWarning, match="No row is censored"):
        mle, model = (TobitFE(STATIC, left=None, bias_correction=own).fit(df) for own in (None, "abc1"))
    assert model.sigma_ == pytest.approx(mle.sigma_ * (1 + (38 + 10) / (2 * 380)))
    np.testing.assert_allclose(model.coef_, mle.coef_)


def test_the_jackknife_corrects_sigma_too():
    df = make_outcomes("tobit")
    model = TobitFE("y ~ x | id", panel=("id", "t"), bias_correction=None)
    whole, first, second = (model.fit(rows).sigma_ for rows in (df, df[df.t < 2005], df[df.t >= 2005]))
    assert SplitPanelJackknife(model).fit(df).sigma_ == pytest.approx(2 * whole - (first + second) / 2)


def test_the_summary_and_the_limits():
    df = make_outcomes("tobit")
    model = TobitFE(DYNAMIC, right=2).fit(df)
    y = df.y[df.t > 2000]
    counts = f"{(y <= 0).sum()} rows at the lower limit 0, {(y >= 2).sum()} rows at the upper limit 2"
    assert counts in str(model.summary())
    np.testing.assert_allclose(model.coef_, TobitFE(DYNAMIC, right=2).fit(df.assign(y=df.y.clip(upper=2))).coef_)
    for limits in ({"left": 2, "right": 1}, {"right": 0}, {"left": "0"}, {"left": np.nan}):
        with pytest.raises(ParameterError, match="left must be"):
            TobitFE(STATIC, **limits).fit(df)
    with pytest.raises(DataError, match="only one value"):
        TobitFE(STATIC, left=99).fit(df)
