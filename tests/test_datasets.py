import numpy as np
import pytest
from scipy.stats import norm

from skfe import BinaryChoiceFE
from skfe.datasets import make_dynamic_panel
from skfe.exceptions import ParameterError


@pytest.mark.parametrize("pattern", ["dropout", "rotating"])
@pytest.mark.parametrize(("n_periods", "short", "long"), [(15, 300, 100), (20, 150, 150), (25, 60, 180)])
def test_the_papers_unbalanced_designs(pattern, n_periods, short, long):
    df = make_dynamic_panel(200, n_periods, pattern=pattern, random_state=0)
    spells = df.groupby("id").time.agg(["min", "max", "size"])
    assert spells["size"].value_counts().to_dict() == {11: short, 31: long}
    assert (spells["max"] - spells["min"] + 1).equals(spells["size"]) and spells["max"].max() == 30
    assert (spells["min"].max() == 0) == (pattern == "dropout")
    assert not (spells["size"].is_monotonic_increasing or spells["size"].is_monotonic_decreasing)


def test_a_long_panel_recovers_the_coefficients():
    df = make_dynamic_panel(400, 200, random_state=0)
    model = BinaryChoiceFE("y ~ lag(y) + x | id + time", link="probit").fit(df)
    assert (abs(model.coef_ - list(df.attrs["coef"].values())) < 3 * model.std_errors_).all()
    assert df.equals(make_dynamic_panel(400, 200, random_state=0))


def test_the_true_partial_effects_are_the_populations():
    rng, n, means = np.random.default_rng(0), 400_000, []
    alpha, x = rng.normal(0, 0.25, n), rng.normal(size=n)
    y = x + alpha + rng.normal(0, 0.25, n) >= rng.normal(size=n)
    for _ in range(6):
        effects = alpha + rng.normal(0, 0.25, n)
        x = 0.5 * x + effects + rng.normal(0, 0.5**0.5, n)
        means.append(
            [np.mean(norm.cdf(0.5 + x + effects) - norm.cdf(x + effects)), norm.pdf(0.5 * y + x + effects).mean()]
        )
        y = 0.5 * y + x + effects >= rng.normal(size=n)
    np.testing.assert_allclose(list(make_dynamic_panel(1, 6).attrs["ape"].values()), np.mean(means, axis=0), atol=4e-4)


@pytest.mark.parametrize("arguments", [{"pattern": 3}, {"n_units": 0}, {"pattern": "dropout", "n_periods": 40}])
def test_bad_arguments(arguments):
    with pytest.raises(ParameterError, match=list(arguments)[-1]):
        make_dynamic_panel(**arguments)
