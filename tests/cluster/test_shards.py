"""Any cut of a panel into shards of whole units gives the fit of the whole. Threads stand in for the workers."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
from hypothesis import assume, given
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, PoissonFE, _shards
from skfe._cluster.lockstep import _combine
from skfe._data.frames import Frame
from skfe._design.build import build_design
from skfe._messages import holding
from tests.support import make_panel, recorded


class Line:
    def __init__(self, number, board, barrier):
        self.number, self.board, self.barrier = number, board, barrier

    def combine(self, how, value):
        self.board[self.number] = value
        self.barrier.wait()
        answer = _combine(how, list(self.board))
        self.barrier.wait()
        return answer


def fit_on_threads(estimator, shards):
    board, barrier = [None] * len(shards), threading.Barrier(len(shards), timeout=60)
    request = replace(estimator._request("auto"), shard_by=("id",))

    def fit(number):
        with _shards.as_shard(Line(number, board, barrier)), holding([]):
            design = build_design(request, Frame(shards[number]), None, "w")
            return estimator._estimate(design, None, [None]).results

    with ThreadPoolExecutor(len(shards)) as pool:
        return list(pool.map(fit, range(len(shards))))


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
    shard = np.random.default_rng(seed).integers(n_shards, size=df.id.max() + 1)[df.id]
    estimator = model(f"y ~ {terms} | {effects}", panel=("id", "t"), **errors)
    with recorded():
        whole = estimator.fit(df, sample_weight="w")
    assume(whole.converged_)
    found = fit_on_threads(estimator, [df[shard == k] for k in range(n_shards)])
    for results in found:
        pd.testing.assert_frame_equal(results.coef.tidy(0.05), whole.tidy(), rtol=1e-6)
        pd.testing.assert_frame_equal(results.ape.tidy(0.05), whole.tidy("ape"), rtol=1e-6)
        assert results.doubtful_terms == whole.doubtful_terms_ and results.n_params == whole.n_params_
    for k, results in enumerate(found):
        np.testing.assert_array_equal(results.sample_mask, whole.sample_mask_[shard == k])
