"""Rows of a numeric outcome whose mean is at its limit: for want of exposure, or by separation."""

import pickle

import numpy as np
import pandas as pd
import pytest

from skfe import BinaryChoiceFE, PoissonFE, TobitFE
from skfe.exceptions import DataError, DataWarning, DroppedTermWarning
from tests.panels import REGRESSORS, make_outcomes
from tests.support import assert_same_fit, make_panel, recorded


@pytest.mark.parametrize("kind", REGRESSORS)
def test_levels_of_zeros_add_nothing_to_the_predicted_mean(kind):
    df = make_outcomes(kind).assign(y=lambda d: d.y.where(d.id > 30, 0))
    model = REGRESSORS[kind]("y ~ x | id", bias_correction=None).fit(df)
    assert model.predict(df[df.id <= 30]).max() < 1e-5
    of_others = model.predict(df[df.id > 30].assign(x=0)).mean()
    assert model.predict(df[:1].assign(id=999, x=0)) == pytest.approx(of_others / 4, rel=1e-3)


@pytest.mark.parametrize("estimator", [PoissonFE, TobitFE])
def test_zeros_that_two_regressors_separate_are_predicted_as_zero(estimator):
    df = make_outcomes("poisson").query("id > 2")
    is_separated = (df.index % 9 == 0).astype(bool)
    df = df.assign(other=df.z + is_separated * df.w, y=df.y.mask(is_separated, 0))
    with pytest.warns(DroppedTermWarning):
        model = pickle.loads(pickle.dumps(estimator("y ~ z + other | id + t").fit(df)))
    assert not model.predict(df[is_separated]).any() and not model.predict(df[is_separated].assign(id=999)).any()
    ordinary = df[~is_separated]
    np.testing.assert_allclose(
        model.predict(ordinary), estimator("y ~ z | id + t").fit(ordinary).predict(ordinary), 1e-6
    )


def test_zeros_that_two_effects_separate_are_predicted_as_zero():
    df = pd.DataFrame({"a": [0, 0, 0, 1, 1], "b": [0, 0, 1, 1, 1], "y": [2, 4, 0, 5, 1]})
    np.testing.assert_allclose(PoissonFE("y ~ 1 | a + b", vcov="hessian").fit(df).predict(df), [3, 3, 0, 3, 3])


@pytest.mark.parametrize("estimator", [PoissonFE, lambda formula: BinaryChoiceFE(formula, link="cloglog")])
def test_rows_without_exposure_are_dropped_and_predicted_as_zero(estimator):
    df, formula = make_panel(), "y ~ x + offset(log(w)) | id + t"
    df.loc[::13, ["w", "y"]] = 0
    model = estimator(formula).fit(df)
    assert_same_fit(model, estimator(formula).fit(df[df.w > 0]))
    assert not model.predict(df[df.w == 0]).any() and "56 without exposure" in str(model.summary())
    with pytest.raises(DataError, match="56 rows where something happened"):
        estimator(formula).fit(df.assign(y=df.y.mask(df.w == 0, 1)))


@pytest.mark.parametrize("estimator", [PoissonFE, BinaryChoiceFE])
def test_an_exposure_without_its_logarithm_is_named(estimator):
    with recorded() as caught:
        estimator("y ~ x + offset(people) | id + t").fit(make_panel().assign(people=lambda d: 900 * d.z))
    assert any(warning.category is DataWarning and "logarithm" in str(warning.message) for warning in caught)
    assert not any(issubclass(warning.category, RuntimeWarning) for warning in caught)
