"""Fits on wagepan with known answers: from R's alpaca, or from a plain implementation that agrees with it."""

import json
from pathlib import Path

import numpy as np
import pytest

import skfe

CASES = json.loads((Path(__file__).parents[2] / "fixtures" / "wagepan_references.json").read_text())


@pytest.mark.filterwarnings("ignore::skfe.exceptions.InferenceWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_case(case, wagepan):
    model = getattr(skfe, case["estimator"])(case["formula"], **case["params"])
    if "jackknife" in case:
        model = skfe.SplitPanelJackknife(model, **case["jackknife"])
    model.fit(wagepan.sample(frac=1, random_state=0))
    for name, want in case["expect"].items():
        np.testing.assert_allclose(getattr(model, name), want, rtol=1e-5, atol=1e-6, err_msg=name)
