"""A fitted model stands on its own: apart from its input, after pickle, and for any subset of rows."""

import gc
import pickle
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd
from hypothesis import given

from tests.contract.cases import cases, estimates, examples, fitted, predictions, seeds


def arrays_of(root):
    """Every array that can be reached from an object."""
    seen, queue = set(), [root]
    for item in queue:
        if id(item) in seen or isinstance(item, type | ModuleType):
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            yield item
        else:
            queue += (item.__closure__ or ()) if isinstance(item, FunctionType) else gc.get_referents(item)


@cases()
@examples(1)
@given(seeds)
def test_no_memory_is_shared_with_the_input(case, seed):
    original = case.frame(seed, share=1)  # sorted and complete, so that nothing forces a copy
    for df in (original.copy(), original.astype(float)):
        weights = original.w.to_numpy(copy=True)
        model = case.fit(df, weights)
        pd.testing.assert_frame_equal(df, original, check_dtype=False, check_exact=True)
        np.testing.assert_array_equal(weights, original.w)
        inputs = {name: df[name].to_numpy() for name in df} | {"sample_weight": weights}
        held = list(arrays_of(model))
        assert held
        assert not [name for name, column in inputs.items() if any(np.shares_memory(column, own) for own in held)]


@cases(quick=True)
@examples(1)
@given(seeds)
def test_pickle(case, seed):
    df, model = fitted(case, seed)
    loaded = pickle.loads(pickle.dumps(model))
    unseen = df.assign(**{df.columns[0]: df.iloc[:, 0] + 1000})
    for rows in (df, unseen):
        np.testing.assert_array_equal(predictions(loaded, rows), predictions(model, rows))
    pd.testing.assert_frame_equal(estimates(loaded), estimates(model), check_exact=True)
    assert str(loaded.summary()) == str(model.summary())


@cases()
@examples(1)
@given(seeds)
def test_a_subset_of_rows(case, seed):
    df, model = fitted(case, seed)
    whole = predictions(model, df)
    assert len(whole) == len(df) and np.isfinite(whole).all()
    for count in (1, 25):
        subset = df.sample(count, random_state=seed)
        if case.layout == "matched sets":  # a choice is among the rows of its set
            subset = df[df.stratum.isin(subset.stratum)]
        np.testing.assert_allclose(predictions(model, subset), whole[subset.index], rtol=1e-7)
