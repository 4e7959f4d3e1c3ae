"""The fit knows its data in any order and at any scale, and no other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skfe import BinaryChoiceFE
from skfe._design.data.frames import Frame
from skfe._design.fingerprint import find_difference, take_fingerprint
from tests.support import make_panel


def difference(estimator, df, other):
    first, second = (estimator._design(Frame(rows), None, None, None) for rows in (df, other))
    return find_difference(take_fingerprint(first), second)


@pytest.mark.slow
@given(st.integers(0, 99), st.integers(-30, 30), st.sampled_from([0, 1e4, 1e9]))
def test_any_order_scale_and_origin(seed, power, origin):
    df = make_panel(30, 6, seed).assign(x=lambda df: (df.x + origin) * 10.0**power)
    estimator = BinaryChoiceFE("y ~ lag(y) + x + g + scale(z) | id + t", cluster="firm")
    same = df.sample(frac=1, random_state=seed).assign(id=lambda df: "unit " + df.id.astype(str))
    assert difference(estimator, df, same) is None
    assert "'x'" in difference(estimator, df, df.assign(x=df.x + 10.0**power))
    assert "'z'" in difference(estimator, df, df.assign(z=df.z + 1))
    assert "other rows" in difference(
        estimator, df, df.assign(x=df.groupby("t").x.transform(lambda x: x.to_numpy()[::-1]))
    )
    assert "'firm'" in difference(estimator, df, df.assign(firm=np.roll(df.firm, 1)))
    assert "other terms" in difference(estimator, df, df.replace({"g": {"c": "e"}}))


def test_rows_that_the_fit_dropped_may_be_absent():
    df = make_panel().assign(x=lambda df: df.x.mask(df.t == 2000))
    assert difference(BinaryChoiceFE("y ~ x | id + t", bandwidth=1), df, df.dropna()) is None


def test_a_time_that_only_the_bandwidth_reads():
    df, estimator = make_panel(), BinaryChoiceFE("y ~ x | id", panel=("id", "t"), bandwidth=1)
    assert difference(estimator, df, df.assign(t=df.t.max() - df.t))


def test_a_context_is_frozen_too(panel):
    context = {"cuts": [0.0], "unused": iter([])}
    model = BinaryChoiceFE("y ~ I(x > cuts[0]) + d | id + t", context=context).fit(panel)
    want = model.margins(panel, {"d": 1}).to_frame().estimate.item()
    context["cuts"][0] = 1.0
    assert model.margins(panel, {"d": 1}).to_frame().estimate.item() == pytest.approx(want)
