"""A fitted model shares no memory with its input, so a later change of the caller's arrays cannot reach it."""

import gc
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
import pytest

import skfe
from skfe import BinaryChoiceFE
from tests.contract.cases import ONE_CASE_EACH
from tests.support import in_turn

NAMES = [name for name, case in ONE_CASE_EACH.items() if not case.is_staggered]
WRAPPERS = {
    "DeleteOneJackknife": {},
    "DistributionRegression": {"thresholds": np.array([1.5, 2.5])},
    "ParametricBootstrap": {"n_draws": 3, "random_state": 0},
    "SplitPanelJackknife": {},
}


def arrays_in(root, path="model", seen=None):
    """Every NumPy array that an object keeps alive, with the way to it."""
    seen = {} if seen is None else seen
    if id(root) in seen or isinstance(root, type | ModuleType | FunctionType | str):
        return
    seen[id(root)] = root
    if isinstance(root, np.ndarray):
        yield path, root
        return
    named = root if isinstance(root, dict) else getattr(root, "__dict__", {})
    for name, part in [*named.items(), *enumerate(gc.get_referents(root))]:
        yield from arrays_in(part, f"{path}.{name}", seen)


def shared_with(model, *inputs):
    """Hyperparameters stay the caller's own objects, as scikit-learn demands. What was fitted must not use them."""
    fitted = {name: value for name, value in vars(model).items() if name not in model.get_params(deep=False)}
    given = [array for _, array in arrays_in(inputs)]
    return [path for path, kept in arrays_in(fitted) if any(np.may_share_memory(kept, array) for array in given)]


@pytest.mark.filterwarnings("ignore::skfe.exceptions.SkfeWarning")
@pytest.mark.parametrize("terms", ["x + C(g) + offset(z) | id", "lag(x) + bs(z, knots=knots) + C(g) | id + t"])
@pytest.mark.parametrize(("name", "labels"), in_turn(NAMES, ["codes", "categories", "dates"]))
def test_nothing_fitted_is_a_view_of_the_input(panel, name, terms, labels):
    df = panel.query("t < 2008").reset_index(drop=True)
    df = df.assign(id=df.id - 1, t=df.t - 2000, g=df.firm, w=df.id % 2 + 1.0, z=df.z / 4)
    if labels == "categories":
        df = df.astype({"id": "category", **dict.fromkeys(["t", "g"], pd.CategoricalDtype(ordered=True))})
    if labels == "dates":
        df = df.assign(t=pd.to_datetime(df.t, unit="D"), g=pd.to_datetime(df.g, unit="D"))
    df = df.set_index("id")
    y = np.random.default_rng(0).normal(2, 1, len(df)) if name == "DistributionRegression" else df.y.to_numpy(float)
    weights = df.w.to_numpy()
    settings = {"formula": f"y ~ {terms}", "panel": ("id", "t"), "context": {"knots": np.array([0.5])}}
    if name in WRAPPERS:
        model = getattr(skfe, name)(BinaryChoiceFE(**settings), **WRAPPERS[name])
    else:
        model = getattr(skfe, name)(**settings, **({"ape": None} if name == "ConditionalLogit" else {}))
    model.fit(df, y, weights)
    assert not shared_with(model, df, y, weights, settings, WRAPPERS)


@pytest.mark.filterwarnings("ignore::skfe.exceptions.SkfeWarning")
@pytest.mark.parametrize("effects", ["cohort", "unit"])
def test_nor_in_a_staggered_design(panel, effects):
    df = panel.assign(id=panel.id - 1, t=panel.t - 2000, treated=1.0 * (panel.t >= 2003 + 5 * (panel.id % 4)))
    y, weights = df.y.to_numpy(float), df.z.to_numpy()
    model = skfe.StaggeredDiD(BinaryChoiceFE("y ~ x | id + t"), treatment="treated", effects=effects)
    assert not shared_with(model.fit(df, y, weights), df, y, weights)


def test_a_later_change_of_the_context_does_not_reach_predictions(panel):
    scores = {"a": 0.0, "b": 1.0, "c": 3.0}
    model = BinaryChoiceFE("y ~ I(g.map(scores)) | id", context={"scores": scores}).fit(panel)
    before = model.predict_proba(panel)
    scores["c"] = -3.0
    np.testing.assert_array_equal(model.predict_proba(panel), before)
