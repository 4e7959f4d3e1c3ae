"""Dyadic covariances, against a double loop over the rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skfe import BinaryChoiceFE, ConditionalLogit, LinearProbabilityFE
from skfe._numerics.inference.covariance import Sampling, clustered_squares
from skfe.exceptions import DataWarning, ParameterError
from tests.numerics.inference.plain import Plain
from tests.support import assert_same_fit, dummies

NETWORK = "y ~ x + d | i + j"
DYADIC = {"vcov": "dyadic", "cluster": ("i", "j")}


def make_network(n_nodes=22, n_periods=1, seed=0):
    """Self-pairs stay, and node 0 only receives."""
    rng = np.random.default_rng(seed)
    i, j, t = np.indices((n_nodes, n_nodes, n_periods)).reshape(3, -1)
    x, slope = rng.normal(size=len(i)), rng.normal(0.4, 0.4, n_nodes)
    y = (slope[i] + slope[j]) * x + rng.logistic(size=len(i)) > 0
    df = pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "d": rng.integers(0, 2, len(i)), "y": 1 * y})
    return df[df.i > 0].reset_index(drop=True)


def double_loop(scores, i, j):
    total = np.zeros((scores.shape[1],) * 2)
    nodes = [set(pair) for pair in zip(i, j)]
    for a in range(len(scores)):
        for b in range(len(scores)):
            if nodes[a] & nodes[b]:
                total += np.outer(scores[a], scores[b])
    return total


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=25))
def test_any_set_of_rows(pairs):
    i, j = np.array(pairs).T
    scores = np.random.default_rng(0).normal(size=(len(i), 2))
    np.testing.assert_allclose(
        clustered_squares(scores.T, Sampling("dyadic", [i, j])), double_loop(scores, i, j), atol=1e-12
    )


def test_coefficients_and_partial_effects():
    df = make_network()
    model = BinaryChoiceFE(NETWORK, link="probit", ape_variance="conditional", **DYADIC).fit(df)
    used = df[model.sample_mask_]
    plain = Plain(used, ["x", "d"], ["i", "j"], "probit", model.coef_, bandwidth=0)
    bread = np.linalg.inv(plain.W)
    meat = double_loop(plain.MX * plain.dl[:, None], used.i, used.j)
    np.testing.assert_allclose(model.vcov_, bread @ meat @ bread, rtol=1e-6)
    *_, gamma = plain.ape(lambda b, pi: (b[0] * plain.link.inverse_deriv(plain.X @ b + pi))[:, None], len(df))
    assert model.ape_vcov_.loc["x", "x"] == pytest.approx(
        double_loop(gamma, used.i, used.j).item() / len(df) ** 2, 1e-5
    )
    assert "dyadic, by i and j (22 nodes)" in str(model.summary())


def test_least_squares():
    df = make_network()
    D = dummies(df, ["i", "j"])
    X, y = (values - D @ (D.T @ values) for values in (df[["x", "d"]].to_numpy(), df.y.to_numpy()))
    bread = np.linalg.inv(X.T @ X)
    meat = double_loop(X * (y - X @ bread @ X.T @ y)[:, None], df.i, df.j)
    np.testing.assert_allclose(LinearProbabilityFE(NETWORK, **DYADIC).fit(df).vcov_, bread @ meat @ bread, rtol=1e-6)


def test_nodes_are_matched_by_label_and_not_by_code():
    df = make_network()
    relabelled = df.assign(i=pd.Categorical(df.i, categories=range(21, -1, -1)), j=df.j.astype(str))
    model = BinaryChoiceFE(NETWORK, **DYADIC)
    assert_same_fit(model.fit(relabelled), BinaryChoiceFE(NETWORK, **DYADIC).fit(df))


@pytest.mark.parametrize("estimator", [BinaryChoiceFE, ConditionalLogit])
def test_two_kinds_of_node_give_two_way_clusters(estimator):
    df = make_network(14, 8).eval("j = j + 100")
    with pytest.warns(DataWarning, match="No label of 'j'"):
        model = estimator("y ~ x | i^j", **DYADIC).fit(df)
    assert_same_fit(model, estimator("y ~ x | i^j", cluster=["i", "j"]).fit(df))


@pytest.mark.parametrize("cluster", [None, "i", ("i", "i"), ("i", "j", "t"), ("i^t", "j")])
def test_it_needs_two_roles(cluster):
    with pytest.raises(ParameterError, match="two columns that name a row's nodes"):
        BinaryChoiceFE(NETWORK, vcov="dyadic", cluster=cluster).fit(make_network())
