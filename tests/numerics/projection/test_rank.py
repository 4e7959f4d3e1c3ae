"""The count of parameters, against the rank of the dummy matrix."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, ConditionalLogit, CorrelatedRandomEffects, LinearProbabilityFE, SplitPanelJackknife
from skfe._numerics.projection import normalisation
from tests.support import DYNAMIC, STATIC, dummies, dummy_glm


def count(df, effects):
    df = df.assign(x=np.sin(np.arange(len(df))), y=np.arange(len(df)) % 2)
    model = LinearProbabilityFE(f"y ~ 0 | {' + '.join(effects)}", vcov="robust").fit(df)
    return model.n_params_


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 4), st.integers(8, 60))
def test_any_small_panel(seed, n_effects, n_rows):
    df = pd.DataFrame(np.random.default_rng(seed).integers(0, 12, (n_rows, n_effects))).add_prefix("e")
    assert count(df, list(df)) == dummies(df, list(df)).shape[1]


def test_age_period_and_cohort(panel):
    df = panel.assign(age=panel.t - panel.id % 7)
    assert count(df, ["id", "t", "age"]) == dummies(df, ["id", "t", "age"]).shape[1] == 60 + 12 + 18 - 3


def test_a_network_too_large_for_the_matrix(monkeypatch):
    monkeypatch.setattr(normalisation, "_DENSE_LEVELS", 0)
    i, j, t = np.indices((7, 7, 4)).reshape(3, -1)
    df = pd.DataFrame({"it": 10 * i + t, "jt": 10 * j + t, "ij": 10 * i + j})[i != j]
    for effects in (["it", "jt", "ij"], ["ij", "it", "jt"]):
        assert count(df, effects) == dummies(df, effects).shape[1]


def criteria(model):
    found = re.search(r"AIC ([\d,.]+) and BIC ([\d,.]+)", str(model.summary()))
    return found and [float(number.replace(",", "")) for number in found.groups()]


@pytest.mark.parametrize("wrap", [lambda model: model, SplitPanelJackknife])
def test_the_criteria_are_those_of_the_mle(panel, wrap):
    panel.loc[panel.id <= 5, "y"] = 1
    model = wrap(BinaryChoiceFE(STATIC, link="probit")).fit(panel)
    glm = dummy_glm(panel[model.sample_mask_], ["x", "d"], ["id", "t"], "probit")
    assert model.n_params_ == len(glm.params)
    assert criteria(model) == pytest.approx([glm.aic, glm.bic_llf], abs=0.051)


def test_the_estimators_for_short_panels(panel):
    random = CorrelatedRandomEffects(STATIC).fit(panel)
    assert random.n_params_ == 2 + 11 + len(random.effect_coef_) + 1
    assert criteria(random)[0] == pytest.approx(2 * random.n_params_ - 2 * random.loglik_, abs=0.051)
    assert ConditionalLogit(STATIC).fit(panel).n_params_ == 2 + 11
    assert criteria(ConditionalLogit(DYNAMIC).fit(panel)) is None
