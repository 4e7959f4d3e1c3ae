"""A model is saved without any class of scikit-learn, and at any time."""

import pickle
from concurrent.futures import thread

import numpy as np
import pytest
import sklearn

from skfe import BinaryChoiceFE, SplitPanelJackknife
from tests.support import STATIC, make_panel


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_requests_are_saved_as_plain_data(routing, panel):
    inner = BinaryChoiceFE(STATIC).set_fit_request(sample_weight="survey")
    wrapper = SplitPanelJackknife(inner).set_score_request(sample_weight=False).fit(panel)
    saved = pickle.dumps(wrapper)
    opened = pickle.loads(saved).get_metadata_routing()
    assert b"sklearn" not in saved
    assert (opened.fit.requests["sample_weight"], opened.score.requests["sample_weight"]) == ("survey", False)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_file_that_holds_scikit_learns_class_routes(routing, panel, is_fitted):
    model = BinaryChoiceFE(STATIC).set_fit_request(sample_weight=True)
    state = (model.fit(panel) if is_fitted else model).__getstate__() | {"format": 10}
    state["attributes"]["_metadata_request"] = held = model._metadata_request
    del held.owner, held.fit.owner  # as if another version had made it
    opened = object.__new__(BinaryChoiceFE)
    opened.__setstate__(state)
    assert sklearn.clone(opened).get_metadata_routing().fit.requests["sample_weight"] is True


def test_work_goes_on_when_pools_take_none(monkeypatch):
    df = make_panel(2500, 10)
    want = BinaryChoiceFE(STATIC, n_threads=2).fit(df)
    monkeypatch.setattr(thread, "_shutdown", True)  # as once the main thread has ended
    found = pickle.loads(pickle.dumps(BinaryChoiceFE(STATIC, n_threads=2).fit(df)))
    np.testing.assert_array_equal(found.predict_proba(df), want.predict_proba(df))
