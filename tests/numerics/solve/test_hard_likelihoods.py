"""Hard likelihoods reach their optimum. The score is computed here, with SciPy, from the public attributes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skfe import BinaryChoiceFE
from tests.support import fitted_index

ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l, "cauchit": stats.cauchy}


def hard_panel(kind, link):
    rng = np.random.default_rng(1)
    n_units, n_periods = {"rare events": (1500, 20), "two rows": (3000, 2)}.get(kind, (300, 10))
    unit, time = np.indices((n_units, n_periods)).reshape(2, -1)
    x, z = rng.normal(size=(2, len(unit)))
    if kind == "nearly collinear":
        z = x + 1e-5 * z
    if kind == "unit far apart":
        x[:10] = 30 * np.sign(x[:10])
    latent = x + 0.3 * z + rng.normal(0, 0.5, n_units)[unit] - ERRORS[link].rvs(size=len(unit), random_state=rng)
    y = latent > (np.quantile(latent, 0.99) if kind == "rare events" else 0)
    if kind.startswith("outlier"):
        x[15] = (40 if "40" in kind else 20) * (-1 if "wrong" in kind else 1)
        y[14:16] = False, True
    if kind == "outlier, wrong side up":
        x[15], y[14:16] = 20, (True, False)
    return pd.DataFrame({"id": unit, "t": time, "y": y, "x": x, "z": z})


@pytest.mark.parametrize("link", ERRORS)
@pytest.mark.parametrize(
    "kind",
    [
        "rare events",
        "outlier",
        "outlier at 40",
        "outlier, wrong side",
        "outlier, wrong side up",
        "two rows",
        "nearly collinear",
        "unit far apart",
    ],
)
def test_score_is_zero_at_the_solution(kind, link):
    df = hard_panel(kind, link)
    model = BinaryChoiceFE("y ~ x + z | id + t", link=link, bias_correction=None).fit(df)
    used, errors = df[model.sample_mask_], ERRORS[link]
    index = fitted_index(model, used, ["x", "z"])
    with np.errstate(all="ignore"):
        loglik = np.where(used.y, errors.logcdf(index), errors.logsf(index))
        score = pd.Series(np.where(used.y, 1, -1) * np.exp(errors.logpdf(index) - loglik), used.index)
    assert model.converged_ and not model.dropped_terms_
    assert model.loglik_ == pytest.approx(loglik.sum(), rel=1e-9)
    newton_step = model.vcov_.to_numpy() @ (score.to_numpy() @ used[["x", "z"]].to_numpy())
    assert abs(newton_step / model.std_errors_).max() < 1e-5
    for effect in ("id", "t"):
        assert score.groupby(used[effect]).sum().abs().max() < 1e-5
