"""Each way of solving for the effects, against sparse least squares."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

from skfe._numerics.projection.projection import Projection
from skfe._numerics.projection.sorting import arrange


def layout(name, rng):
    if name == "direct, in blocks":
        return np.divmod(np.arange(24_000), 12)
    if name == "sparse, disconnected":
        worker = np.repeat(np.arange(3000), 4)
        return worker, worker // 1500 * 400 + (worker // 4 + rng.integers(0, 9, len(worker))) % 400
    if name == "implicit":
        return rng.integers(0, 700, 22_000), rng.integers(0, 600, 22_000)
    a, b, t = np.indices((30, 30, 10)).reshape(3, -1)
    return a * 30 + b, a * 10 + t, b * 10 + t


@pytest.mark.parametrize("name", ["direct, in blocks", "sparse, disconnected", "implicit", "implicit, three effects"])
def test_projection_equals_weighted_least_squares(name):
    rng = np.random.default_rng(0)
    codes = np.array(layout(name, rng))
    codes += np.append(0, np.cumsum(codes.max(axis=1) + 1)[:-1])[:, None]
    rows, effects = arrange(codes.astype(np.uint32), codes.max() + 1, np.ones(codes.shape[1], bool))
    assert (effects.cells is not None) == name.startswith("sparse")
    weights, X = rng.uniform(0.01, 1, len(rows)), rng.normal(size=(2, len(rows)))

    projection = Projection(effects, weights)
    table, gram = projection.fit(X, tol=1e-11)

    D = sparse.csr_array((np.ones(codes.size), (np.tile(np.arange(len(rows)), len(codes)), codes[:, rows].ravel())))
    root = np.sqrt(weights)
    want = np.array([D @ lsqr(D * root[:, None], x * root, atol=1e-14, btol=1e-14, iter_lim=10**5)[0] for x in X])
    assert projection.accurate
    np.testing.assert_allclose(np.hstack([effects.spread(table, block) for block in effects.blocks]), want, atol=1e-7)
    np.testing.assert_allclose(gram, (X - want) * weights @ (X - want).T, rtol=1e-9)

    other_table, _ = Projection(effects, weights**2).fit(X, tol=1e-3)
    table, started_nearby = projection.fit(X, tol=1e-11, start=other_table)
    np.testing.assert_allclose(np.hstack([effects.spread(table, block) for block in effects.blocks]), want, atol=1e-7)
    np.testing.assert_allclose(started_nearby, gram, rtol=1e-9)
