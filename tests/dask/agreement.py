"""Holds a fit on a Dask frame against the fit on the collected one."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask import delayed
from sklearn.base import clone

from tests.support import recorded


def scattered(df, n_partitions=3):
    """The rows in any order, so that each unit is in many partitions. The first and the fourth are empty."""
    df = df.sample(frac=1, random_state=0)
    parts = [df.iloc[k::n_partitions] for k in range(n_partitions)]
    parts = [df[:0], *parts[:2], df[:0], *parts[2:]]
    return dd.from_delayed([delayed(part, traverse=False) for part in parts], meta=df[:0]), pd.concat(parts)


def assert_agrees(model, local):
    for kind in ("coef", "ape") if local.ape_ is not None else ("coef",):
        got, want = model.tidy(kind), local.tidy(kind)
        assert list(got.index) == list(want.index)
        columns = ["estimate", "std_error"]
        assert (abs(got[columns] - want[columns]).div(want.std_error, axis=0).fillna(0) < 1e-6).all(axis=None), kind
    assert str(model.summary()) == str(local.summary())
    assert model.doubtful_terms_ == local.doubtful_terms_ and model.dropped_terms_ == local.dropped_terms_
    for name, levels in local.fixed_effects_.items():
        pd.testing.assert_series_equal(model.fixed_effects_[name], levels, atol=1e-5, check_index_type=False)


def fit_both(estimator, df, **arguments):
    """Both fits, which must agree in their numbers and their warnings, and the Dask frame."""
    lazy, collected = scattered(df)
    with recorded() as here:
        local = clone(estimator).fit(collected, **arguments)
    with recorded() as there:
        model = clone(estimator).fit(lazy, **arguments)
    assert_agrees(model, local)
    assert {str(w.message) for w in there if "skfe" in w.category.__module__} == {str(w.message) for w in here}
    np.testing.assert_array_equal(model.sample_mask_.compute(), local.sample_mask_)
    with recorded():
        predict = "decision_function" if hasattr(local, "classes_") else "predict"
        np.testing.assert_allclose(getattr(model, predict)(collected), getattr(local, predict)(collected), 1e-5, 1e-5)
    return model, local, lazy
