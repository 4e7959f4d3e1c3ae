"""Predictions for categories that only incomplete rows had, and for periods beyond a trend."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects, LinearProbabilityFE, PoissonFE, TobitFE
from skfe.exceptions import DataError, PredictionWarning

pytestmark = pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning")


def make_panel(trend=0.0):
    rng = np.random.default_rng(0)
    unit, time = np.indices((100, 9)).reshape(2, -1)
    df = pd.DataFrame({"id": unit, "t": 2000 + time, "x": rng.normal(size=len(unit)), "region": unit % 2})
    index = 0.5 * df.x + 0.5 * rng.normal(size=100)[unit] + trend * (time - 4)
    return df.assign(y=rng.binomial(1, expit(index)), n=rng.poisson(np.exp(index)), g=rng.choice(["a", "b"], len(df)))


@pytest.mark.parametrize("estimator", [BinaryChoiceFE, LinearProbabilityFE, CorrelatedRandomEffects])
def test_the_period_that_only_supplies_lags_is_nan(estimator):
    df = make_panel()
    model = estimator("y ~ lag(y) + x + C(t) | id", panel=("id", "t")).fit(df)
    later = df.t > 2000
    with pytest.warns(PredictionWarning, match="no complete row of the fit had.*100 rows"):
        predicted = model.predict(df)
    assert np.isnan(predicted[~later]).all()
    np.testing.assert_allclose(predicted[later], model.predict(df[later]))
    with pytest.raises(DataError, match="has not seen"):
        model.predict(df[df.t == 2008].assign(t=2009))


@pytest.mark.filterwarnings("ignore:The term .* is undefined")
@pytest.mark.parametrize(
    ("terms", "change", "without"),
    [
        ("C(t)", lambda df: df.assign(n=df.n.where(df.t != 2003)), []),
        ("C(t) + log(x + 9)", lambda df: df.assign(x=df.x.where(df.t != 2003, -10)), ["n"]),
        ("g", lambda df: df.assign(n=df.n.where(df.t != 2003), g=df.g.where(df.t != 2003, "c")), ["n"]),
    ],
)
def test_a_category_of_incomplete_rows_is_nan(terms, change, without):
    df = change(make_panel())
    model = PoissonFE(f"n ~ {terms} | id").fit(df)
    with pytest.warns(PredictionWarning, match="no complete row"):
        predicted = model.predict(df.drop(columns=without))
    np.testing.assert_array_equal(np.isnan(predicted), df.t == 2003)


@pytest.mark.parametrize(
    "model",
    [
        BinaryChoiceFE("y ~ x | id + t"),
        LinearProbabilityFE("y ~ lag(y) + x | id + t"),
        PoissonFE("n ~ x | id + region^t"),
        TobitFE("n ~ x | id + t"),
        ConditionalLogit("y ~ x | id + t"),
        CorrelatedRandomEffects("y ~ x | id + t"),
    ],
)
def test_only_a_trend_brings_a_warning(model):
    df = make_panel(trend=0.4)
    model.fit(df[df.t < 2008]).predict(df[df.t == 2007].assign(id=df.id + 100))
    with pytest.warns(PredictionWarning, match="'t' follow a trend.*100 rows"):
        model.predict(df[df.t > 2006])
    df = make_panel()
    model.fit(df[df.t < 2008]).predict(df[df.t > 2006])
