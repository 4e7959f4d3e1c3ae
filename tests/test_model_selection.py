import numpy as np
import polars as pl
import pytest

from skfe.exceptions import DataError
from skfe.model_selection import PanelTimeSplit


def test_earlier_periods_train_and_later_ones_test(panel):
    df = panel.sample(frac=0.9, random_state=0)
    splits = [(set(df.t.iloc[train]), set(df.t.iloc[test])) for train, test in PanelTimeSplit("t").split(df)]
    assert splits == [(set(range(2000, first)), {first, first + 1}) for first in (2006, 2008, 2010)]


def test_time_in_other_forms(panel):
    text = (panel.t - 2000).astype(str)  # "10" follows "9"
    for time, X in [
        ("t", panel.assign(t=text)),
        ("t", pl.from_pandas(panel)),
        ("t", panel.set_index(["id", "t"])),
        (text, np.zeros((720, 1))),
    ]:
        ((train, test),) = PanelTimeSplit(time, 1, test_size=1).split(X)
        assert test.tolist() == panel.index[panel.t == 2011].tolist() and len(train) == 660


def test_too_many_splits(panel):
    with pytest.raises(DataError, match="12 periods"):
        next(PanelTimeSplit("t", 12).split(panel))
