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


def test_rows_that_are_alike_get_the_solutions_that_they_would_alone():
    rng = np.random.default_rng(0)
    codes = np.array(layout("implicit", rng)) + np.array([[0], [700]])
    rows, effects = arrange(codes.astype(np.uint32), 1300, np.ones(codes.shape[1], bool))
    projection = Projection(effects, rng.uniform(0.01, 1, len(rows)))
    shared, other = rng.normal(size=(2, effects.n_rest))
    rhs = np.array([shared, -1e6 * shared, 1e-6 * other, 0 * other])
    rhs -= rhs.mean(axis=1, keepdims=True)  # S has a constant in its null space
    goal = 1e-22 * np.vecdot(rhs, rhs)

    together = projection.solve_alike(rhs, goal)

    assert projection.accurate
    for found, want in zip(together, projection.solve_rest(rhs, goal)):
        np.testing.assert_allclose(found, want, rtol=0, atol=1e-8 * abs(want).max())
