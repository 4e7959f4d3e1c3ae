"""The one search for a posterior's mode, as shrinkage uses it."""

import numpy as np
import pytest

from skfe._core.shards import IN_MEMORY
from skfe._families import LINKS
from skfe._numerics.shrinkage.level_likelihoods import LevelRows


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("sigma", [0.3, 2.0, 15.0])
def test_a_mode_is_found_from_far_away(link, sigma):
    family, rng = LINKS[link], np.random.default_rng(0)
    n_levels, n_rows = 40, 8
    y = (rng.random((n_levels, n_rows)) < np.linspace(0, 1, n_levels)[:, None]).astype(float)
    index = rng.normal(size=y.shape) + rng.uniform(-10, 10, (n_levels, 1))
    starts = np.arange(0, y.size + 1, n_rows, dtype=np.uint32)
    rows = LevelRows(family, y.ravel(), index.ravel(), np.ones(y.size), starts, IN_MEMORY)
    modes = rng.uniform(-50, 50, n_levels)
    rows.on_grids(np.zeros(n_levels), sigma, modes, np.zeros(n_levels))

    def log_posterior(effects):
        other, event = family.log_probabilities(index + effects[..., None])
        return np.where(y > 0, event, other).sum(axis=-1) - (effects / sigma) ** 2 / 2

    highest = log_posterior(np.linspace(-30, 30, 3001)[:, None]).max(axis=0)
    assert (log_posterior(modes) > highest - 1).all()
