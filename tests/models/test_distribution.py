"""Distribution regression against separate binary fits, the paper's formulas, and literal multiplier draws."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skfe import BinaryChoiceFE, DistributionRegression, PoissonFE, SplitPanelJackknife, compare
from skfe.exceptions import (
    DataError,
    DataWarning,
    DroppedTermWarning,
    FormulaError,
    InferenceWarning,
    ParameterError,
    PredictionWarning,
    SeparationWarning,
)
from tests.numerics.inference.plain import Plain
from tests.support import lagged, make_panel, recorded

FORMULA = "v ~ x + d | id + t"
THRESHOLDS = [-1.0, 0.3, 1.5]


def make_amounts(seed=0):
    """`v` is continuous. Unit 1 is below every threshold, and unit 2 above."""
    df = make_panel(24, 14, seed)
    rng = np.random.default_rng(seed + 1000)
    effects = np.append([-20, 20], rng.normal(0, 0.5, 22))
    return df.assign(v=0.4 * df.x + 0.6 * df.d + effects[df.id - 1] + rng.logistic(size=len(df)))


def regression(formula=FORMULA, thresholds=THRESHOLDS, **params):
    return DistributionRegression(BinaryChoiceFE(formula, **params), thresholds=thresholds, random_state=0)


def both(df):
    return {"off": df.assign(d=0), "on": df.assign(d=1)}


@pytest.fixture(scope="module")
def df():
    return make_amounts()


@pytest.fixture(scope="module")
def model(df):
    return regression().fit(df)


def plain_distributions(df, threshold, columns, scenarios, link="logit"):
    """The corrected distributions, with each row's Δ and Γ. The scenarios hold the columns ready made."""
    df = df.assign(y=(df.v <= threshold).astype(int))
    binary = BinaryChoiceFE(f"y ~ {' + '.join(columns)} | id + t", link=link, bias_correction="abc1").fit(df)
    used = binary.sample_mask_
    plain = Plain(df[used], columns, ["id", "t"], link, binary.coef_, bandwidth=0)

    def delta(beta, effects):
        return np.column_stack(
            [plain.link.inverse(own[used][columns].to_numpy() @ beta + effects) for own in scenarios]
        )

    mean, bias, of_used, gamma_of_used = plain.ape(delta, len(df))
    deltas = np.outer(df.y, np.ones(len(scenarios)))
    deltas[used] = of_used
    gamma = np.zeros_like(deltas)
    gamma[used] = gamma_of_used
    return mean - bias + df.y[~used].sum() / len(df), deltas, gamma


@pytest.mark.parametrize("params", [{}, {"link": "probit", "cluster": "id", "small_sample": True}])
def test_each_threshold_is_a_binary_fit(df, params):
    model = regression(**params).fit(df, sample_weight="w")
    separate = []
    for c in THRESHOLDS:
        binary = BinaryChoiceFE(FORMULA, bias_correction="abc1", **params).fit(df, df.v <= c, sample_weight="w")
        for name in ("coef_", "std_errors_", "mle_coef_", "ape_", "ape_std_errors_"):
            pd.testing.assert_series_equal(getattr(model, name).loc[c], getattr(binary, name), check_names=False)
        if not params or binary.n_obs_used_ == model.n_obs_used_.min():  # which lends all its degrees of freedom
            pd.testing.assert_frame_equal(model.tidy("ape", alpha=0.1).loc[c], binary.tidy("ape", alpha=0.1))
        np.testing.assert_allclose(model.fixed_effects_["id"].loc[c], binary.fixed_effects_["id"])
        assert (model.n_obs_, model.n_obs_used_[c]) == (binary.n_obs_, binary.n_obs_used_)
        separate.append(binary.predict_proba(df.assign(id=df.id + 1))[:, 1])
    np.testing.assert_allclose(model.predict_distribution(df.assign(id=df.id + 1)), np.sort(separate, axis=0).T)
    assert model.converged_ and model.bias_correction_ == "abc1"


@pytest.mark.parametrize("cluster", [None, "pair", "id"])
def test_distributions_and_bands_follow_the_paper(df, cluster):
    df = df.assign(pair=np.arange(len(df)) % 167)
    found = regression(cluster=cluster).fit(df).distributions(df, both(df), alpha=0.1).to_frame()
    values, deltas, gammas = zip(*(plain_distributions(df, c, ["x", "d"], both(df).values()) for c in THRESHOLDS))
    deltas, gamma = (np.stack(each, axis=2).reshape(len(df), -1) for each in (deltas, gammas))
    if cluster == "id":  # within which Γ cancels
        gamma += deltas - deltas.mean(axis=0)
    if cluster:
        gamma = pd.DataFrame(gamma).groupby(df[cluster]).sum().to_numpy()
    errors = np.linalg.norm(gamma, axis=0)
    np.testing.assert_allclose(found.estimate, np.transpose(values).ravel(), rtol=1e-6)
    np.testing.assert_allclose(found.std_error, errors / len(df), rtol=1e-6)

    multipliers = np.random.default_rng(0).normal(size=(10_000, len(gamma)))
    critical_value = np.quantile((abs(multipliers @ gamma) / errors).max(axis=1), 0.9)
    for reach in (found.conf_high - found.estimate, found.estimate - found.conf_low):
        np.testing.assert_allclose(reach / found.std_error, critical_value, atol=0.06)  # three simulation errors


def test_a_scenario_moves_interactions_powers_and_lags(df):
    def by_hand(frame):
        columns = {"squared": (frame.x - df.x.mean()) ** 2, "before": lagged(frame, "x"), "product": frame.x * frame.d}
        return frame.assign(**columns).dropna()

    changed = df.assign(x=df.x + 0.3 * df.d)
    model = regression("v ~ x + I((x - mean) ** 2) + lag(x) + x:d | id + t", [0.3], link="probit")
    model.set_params(estimator__context={"mean": df.x.mean()}).fit(df)
    found = model.distributions(df, {"changed": changed}).to_frame()
    columns = ["x", "squared", "before", "product"]
    value, _, gamma = plain_distributions(by_hand(df), 0.3, columns, [by_hand(changed)], "probit")
    np.testing.assert_allclose(found.estimate, value, rtol=1e-6)
    np.testing.assert_allclose(found.std_error, np.linalg.norm(gamma) / len(gamma), rtol=1e-6)
    with pytest.raises(DataError, match="'x' is missing in rows where the data has it"):
        model.distributions(df, {"gap": df.assign(x=df.x.where(df.t > 2000))})


@pytest.mark.parametrize("is_count", [False, True])
def test_quantile_effects_invert_the_band(df, is_count):
    df = df.assign(v=np.clip(np.round(df.v) + 2, 0, 5)) if is_count else df
    grid = [0, 1, 2, 3, 4] if is_count else [-1.5, -0.6, 0.3, 1.2, 2.1]
    model = regression(thresholds=grid).fit(df)
    bands = model.distributions(df, both(df)).to_frame()
    levels = [0.1, 0.45, 0.5, 0.97]
    with pytest.warns(InferenceWarning, match="quantile 0.97:" if is_count else "quantile 0.1, 0.97:"):
        found = model.quantile_effects(df, *both(df).values(), levels).to_frame()

    def quantile(name, column, level):
        return next((c for c in grid if bands.loc[(name, c), column] >= level), grid[-1])

    def least(name, level):
        before = [c for c in grid if c < quantile(name, "conf_high", level)]
        return df.v[df.v > max(before, default=-np.inf)].min()

    for level, row in found.iterrows():
        assert row.estimate == quantile("on", "estimate", level) - quantile("off", "estimate", level)
        assert row.conf_low == least("on", level) - quantile("off", "conf_low", level)
        assert row.conf_high == quantile("on", "conf_low", level) - least("off", level)
    assert found.beyond_thresholds.tolist() == [not is_count, False, False, True]


@pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning")
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), count=st.integers(1, 3))
def test_weights_repeat_rows_in_any_order_and_any_rising_scale(seed, count):
    df = make_amounts(seed)
    repeated = df.loc[df.index.repeat(df.w)].sample(frac=1, random_state=seed).assign(v=lambda own: np.exp(own.v))
    first = regression(thresholds=count, ape=None).fit(df, sample_weight="w")
    second = regression(thresholds=count, ape=None).fit(repeated)
    np.testing.assert_allclose(np.exp(first.thresholds_), second.thresholds_)
    found = first.distributions(df, {"observed": df} | both(df), sample_weight="w").to_frame()
    again = second.distributions(repeated, {"observed": repeated} | both(repeated)).to_frame()
    np.testing.assert_allclose(found, again, rtol=1e-6)
    shares = [np.average(df.v <= c, weights=df.w) for c in first.thresholds_]
    np.testing.assert_allclose(found.estimate["observed"], shares, rtol=1e-6)  # as a logit's scores demand


def test_workers_change_nothing(df, model, capsys):
    with parallel_config("threading"):
        parallel = clone(model).set_params(n_jobs=2, verbose=1).fit(df)
        pd.testing.assert_frame_equal(parallel.distributions(df).to_frame(), model.distributions(df).to_frame())
    pd.testing.assert_frame_equal(parallel.tidy(), model.tidy(), check_exact=True)
    assert "Thresholds" in capsys.readouterr().err


def test_small_sample_widens_the_band(df):
    models = (regression(thresholds=[0.3], cluster="id", small_sample=flag).fit(df) for flag in (False, True))
    usual, adjusted = (model.distributions(df).to_frame().iloc[0] for model in models)
    assert adjusted.std_error == pytest.approx(usual.std_error * np.sqrt(22 / 21))
    assert adjusted.conf_high - adjusted.estimate > (usual.conf_high - usual.estimate) * np.sqrt(22 / 21)


def test_ties_leave_fewer_thresholds(df):
    counts = df.assign(v=np.clip(np.round(df.v), 0, 2))
    with pytest.warns(DataWarning, match="19 quantiles give only 2 thresholds: 0.0, 1.0"):
        assert regression(thresholds=19).fit(counts).thresholds_.tolist() == [0, 1]
    with pytest.warns(DataWarning, match="between the threshold 0.5 and the one before"):
        regression(thresholds=[0.5, 0]).fit(counts)


@pytest.mark.parametrize("thresholds", [19, [-0.0, 1]])
@pytest.mark.filterwarnings("ignore:.*has ties")
def test_no_threshold_is_minus_zero(thresholds, df):
    counts = df.assign(v=np.where(df.v < 0.5, -0.0, np.clip(np.round(df.v), 1, 2)))
    assert str(regression(thresholds=thresholds).fit(counts).thresholds_.tolist()) == "[0.0, 1.0]"


def test_a_threshold_that_cannot_be_fitted_is_left_out(df):
    df = df.assign(tell=np.where(df.v <= 0.3, -df.z, df.z))
    with pytest.raises(DataError, match="any threshold: every row .*-10.* separation by 'tell' .at 0.3"):
        regression("v ~ tell | id", [-10, 0.3]).fit(df)
    with pytest.warns(DataWarning, match="Left out 1 threshold: every row is perfectly classified"):
        model = regression(thresholds=[-10, 0.3]).fit(df)
    assert model.thresholds_.tolist() == [0.3] and list(model.dropped_thresholds_) == [-10] and model.converged_
    with pytest.warns(SeparationWarning, match="separation by .*'tell' .at 0.3"):
        model = regression("v ~ tell", [-10, 0.3]).fit(df)
    assert not model.converged_ and model.predict_distribution(df).shape == (len(df), 1)
    assert "WARNING: left out c = 0.3" in str(model.summary())


def test_a_term_that_one_threshold_loses(df):
    df = df.assign(g=df.g.mask((df.g == "a") & (df.v <= -1), "b"))
    with pytest.warns(DroppedTermWarning, match=r"cannot be told from 'g\[T.c\]' .at -1.0") as caught:
        model = regression("v ~ x + g | id + t").fit(df)
    assert sum(warning.category is DroppedTermWarning for warning in caught) == 1
    assert model.coef_.isna().sum(axis=1).tolist() == model.ape_.isna().sum(axis=1).tolist() == [2, 0, 0]
    with pytest.raises(DataError, match="'no a' needs a coefficient that is not identified at the threshold -1.0,"):
        model.distributions(df, {"no a": df.assign(g=df.g.replace("a", "b"))})
    assert model.distributions(df, {"more": df.assign(x=df.x + 1)}).to_frame().notna().all(axis=None)


def test_a_scenario_must_keep_what_is_absorbed_or_collinear(df):
    df = df.assign(cohort=df.id % 3, twice=2 * df.x)
    with pytest.warns(DroppedTermWarning, match="'cohort': absorbed by the fixed effects;"):
        model = regression("v ~ x + cohort + twice | id + t", [0.3]).fit(df)
    assert list(model.coef_) == ["x"]
    for scenario in (df.assign(cohort=0), df.assign(x=0)):
        with pytest.raises(DataError, match="not identified"):
            model.distributions(df, {"s": scenario})
    want = regression("v ~ x | id + t", [0.3]).fit(df).distributions(df, {"s": df.assign(x=0)})
    found = model.distributions(df, {"s": df.assign(x=0, twice=0)})
    pd.testing.assert_frame_equal(found.to_frame(), want.to_frame())


def test_warnings_come_once_and_doubts_carry_over():
    df = make_panel(400, 3).assign(v=lambda own: own.x + np.random.default_rng(0).logistic(size=len(own)))
    with recorded() as caught:
        model = regression("v ~ x | id", cluster="firm").fit(df)
    for words in ("5 clusters of 'firm'", "rows a level", "Do not trust"):
        assert sum(words in str(warning.message) for warning in caught) == 1
    assert "standard errors" in model.doubtful_terms_["x"] and "of x (?)" in str(model.summary())
    with pytest.warns(InferenceWarning, match="Do not trust .* of 'x' .*, nor what builds on them"):
        assert "(?) Doubtful" in str(model.distributions(df, {"more": df.assign(x=df.x + 1)}))


@pytest.mark.parametrize(
    ("estimator", "error", "words"),
    [
        (regression("v ~ lag(v) + x | id + t"), FormulaError, "strictly exogenous"),
        (regression("exp(v) ~ lag(v) + x | id + t"), FormulaError, "strictly exogenous"),
        (regression("v ~ before | id + t"), FormulaError, "'before' looks like the lagged outcome"),
        (regression(bandwidth=1), ParameterError, "bandwidth must be"),
        (regression("g ~ x | id"), DataError, "must be numbers"),
        (regression(thresholds=[0, 99]), DataError, "one side of the threshold 99.0"),
        (DistributionRegression(PoissonFE(FORMULA)), ParameterError, "must be a BinaryChoiceFE"),
        (SplitPanelJackknife(regression()), ParameterError, "not DistributionRegression"),
        *(
            (regression(thresholds=wrong), ParameterError, "thresholds must be")
            for wrong in (0, 0.5, True, None, "9", [], [1, 1], [np.nan], ["a"], [[1, 2]], np.array(3))
        ),
    ],
)
def test_what_cannot_be_fitted(df, estimator, error, words):
    with pytest.raises(error, match=words):
        estimator.fit(df.assign(before=lagged(df, "v")))


def test_bad_calls(df, model):
    for scenario, words in [
        (df[1:], "335 rows, and the data 336"),
        (df.assign(t=2000), "'t' differs"),
        (df[::-1], "'id' differs"),
        (df.assign(x=np.nan), "missing value in 'x'"),
        (df.assign(x=np.inf), "infinite"),
    ]:
        with pytest.raises(DataError, match=f"In the scenario 's'.*{words}"):
            model.distributions(df, {"s": scenario})
    for other in (df[1:], df.assign(d=1), df.assign(v=df.v + 0.5)):
        with pytest.raises(DataError, match="need the estimation data"):
            model.distributions(other)
    with pytest.warns(DataWarning, match="changes none of the model's terms"):
        model.distributions(df, {"typo": df.assign(D=1)})
    with pytest.raises(ParameterError, match="scenarios must map"):
        model.distributions(df, df.assign(d=1))
    with pytest.raises(DataError, match="'baseline' must be the data's rows"):
        model.quantile_effects(df, {"d": 0}, {"d": 1})
    with pytest.raises(ParameterError, match="quantiles must be"):
        model.quantile_effects(df, df, df, [50])
    with pytest.raises(ParameterError, match="one at each threshold"):
        compare({"a": model})
    with pytest.raises(NotFittedError):
        regression().distributions(df)


def test_prediction_and_pipelines(df, model):
    probabilities = model.predict_distribution(df)
    medians = [next((c for c, p in zip(THRESHOLDS, row) if p >= 0.5), THRESHOLDS[-1]) for row in probabilities]
    assert model.predict(df).tolist() == medians and is_regressor(model)
    assert model.score(df) == pytest.approx(r2_score(df.v, medians))
    with pytest.warns(PredictionWarning) as caught:
        assert np.isnan(model.predict(df[:2].assign(x=[np.nan, 0]))).tolist() == [True, False]
    assert len(caught) == 1
    X = df[["x", "d"]].to_numpy()
    pipeline = make_pipeline(StandardScaler(), regression(None)).fit(X, df.v)
    np.testing.assert_array_equal(pipeline.predict(X), regression("v ~ x + d").fit(df).predict(df))


def test_round_trip(df):
    model = regression().set_params(random_state=None).fit(df)
    saved = pickle.dumps(model)
    opened = pickle.loads(saved)
    assert b"pandas" not in saved and b"skfe._" not in saved and vars(opened).keys() == vars(model).keys()
    assert str(opened.summary(kind="ape")) == str(model.summary(kind="ape"))
    np.testing.assert_array_equal(opened.predict_distribution(df), model.predict_distribution(df))
    pd.testing.assert_frame_equal(opened.distributions(df).to_frame(), model.distributions(df).to_frame())


def test_reports_and_plots(df, model):
    distributions = model.distributions(df, both(df))
    effects = model.quantile_effects(df, *both(df).values(), [0.5])
    for report in (model.summary(), distributions, effects):
        figure = f"{report.to_frame().conf_high.iloc[-1]:.4f}"
        assert all(figure in text for text in (str(report), report.to_html(), report.to_latex()))
    np.testing.assert_array_equal(model.plot("ape")[1].lines[-1].get_xydata(), model.ape_.d.reset_index())
    np.testing.assert_array_equal(distributions.plot().lines[1].get_ydata(), distributions.to_frame().estimate["on"])
    np.testing.assert_array_equal(effects.plot().lines[1].get_ydata(), effects.to_frame().estimate)
    plt.close("all")
