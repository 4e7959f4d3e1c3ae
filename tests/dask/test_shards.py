"""Any cut of a panel into shards of whole units gives the fit of the whole. Threads stand in for the workers."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, PoissonFE
from skfe._core.messages import holding
from skfe._core.shards import Shards
from skfe._dask.lockstep import _combine
from skfe._design.build import build_design
from skfe._design.data.frames import Frame
from tests.panels import make_trade
from tests.support import make_panel, recorded


class Line(Shards):
    are_several = True

    def __init__(self, number, board, barrier):
        self.number, self.board, self.barrier = number, board, barrier

    def combine(self, how, value):
        self.board[self.number] = value
        self.barrier.wait()
        answer = _combine(how, list(self.board))
        self.barrier.wait()
        return answer


def fit_on_threads(estimator, shards, unit):
    board, barrier = [None] * len(shards), threading.Barrier(len(shards), timeout=60)
    request = replace(estimator._request("auto"), shard_by=unit)

    def fit(number):
        frame = Frame(shards[number], shards=Line(number, board, barrier))
        with holding([]):
            fitted = estimator._estimate(frame, build_design(request, frame, None, "w"), seed=None)
            return fitted.results, fitted.predictors.fitted.get()

    with ThreadPoolExecutor(len(shards)) as pool:
        return list(pool.map(fit, range(len(shards))))


def fit_whole(estimator, df):
    with recorded():
        return estimator.fit(df, sample_weight="w")


def assert_shards_agree(whole, df, unit=("id",), n_shards=3, seed=0):
    """The unit is the first effect, so that the levels that all shards share come last."""
    codes = df.groupby(list(unit)).ngroup()
    shard = np.random.default_rng(seed).integers(n_shards, size=codes.max() + 1)[codes]
    n_shared = sum(map(len, whole.fixed_effects_.values())) - codes.nunique()
    want = whole._internals.predictors.fitted.get()
    for k, (results, predictor) in enumerate(fit_on_threads(whole, [df[shard == k] for k in range(n_shards)], unit)):
        pd.testing.assert_frame_equal(results.coef.tidy(0.05), whole.tidy(), rtol=1e-6)
        pd.testing.assert_frame_equal(results.ape.tidy(0.05), whole.tidy("ape"), rtol=1e-6)
        assert results.doubtful_terms == whole.doubtful_terms_ and results.n_params == whole.n_params_
        np.testing.assert_array_equal(results.sample_mask, whole.sample_mask_[shard == k])
        got, expected = ([own.constant, *own.coef, *own.levels[::-1][:n_shared]] for own in (predictor, want))
        np.testing.assert_allclose(got, expected, atol=1e-5)


@given(
    model=st.sampled_from([BinaryChoiceFE, PoissonFE]),
    terms=st.sampled_from(["x", "lag(y) + x", "x * d + log(z)", "g + lag(x)"]),
    effects=st.sampled_from(["id", "id + t", "id + t^d", "id + t + firm"]),
    errors=st.sampled_from([{"vcov": "hessian"}, {"vcov": "robust"}, {"cluster": ["id", "t"]}, {"cluster": "firm"}]),
    n_shards=st.integers(2, 4),
    seed=st.integers(0, 1000),
)
def test_every_shard_finds_the_fit_of_the_whole(model, terms, effects, errors, n_shards, seed):
    df = make_panel(60, 9).sample(frac=0.85, random_state=seed)
    whole = fit_whole(model(f"y ~ {terms} | {effects}", panel=("id", "t"), **errors), df)
    assume(whole.converged_)
    assert_shards_agree(whole, df, n_shards=n_shards, seed=seed)


def test_rows_that_a_dummy_a_base_level_and_a_period_classify():
    df = make_panel(60, 10).eval("rare = (firm == 0) & (z > 3)")
    df.loc[df.rare, "y"] = 1
    df.loc[(df.g == "a") | (df.t == 2009), "y"] = 0
    whole = fit_whole(BinaryChoiceFE("y ~ x + rare + g | id + t"), df)
    assert "rare" in whole.dropped_terms_ and whole.fixed_effects_["t"][2009] == -np.inf
    assert_shards_agree(whole, df)


@pytest.mark.parametrize("link", ["probit", "cauchit"])
def test_two_blocks_of_a_panel_that_one_way_edges_join(link):
    df = make_panel(60, 10)
    df["y"] = np.where((df.id <= 30) == (df.t < 2005), df.y, df.id <= 30)
    whole = fit_whole(BinaryChoiceFE("y ~ x + d | id + t", link=link), df)
    assert whole.n_obs_used_ <= 300
    assert_shards_agree(whole, df)


def test_dyadic_errors():
    df = make_trade().assign(w=1)
    whole = fit_whole(PoissonFE("y ~ x + z | i^j + i^t + j^t", vcov="dyadic", cluster=("i", "j")), df)
    assert_shards_agree(whole, df, unit=("i", "j"))


def test_a_second_effect_too_large_to_solve_directly():
    df = make_panel(700, 8).assign(firm=lambda df: np.random.default_rng(0).integers(0, 560, len(df)))
    assert_shards_agree(fit_whole(PoissonFE("z ~ x | id + firm"), df), df)
