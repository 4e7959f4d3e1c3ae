"""The links against arbitrary-precision arithmetic."""

import mpmath as mp
import numpy as np
import pytest

from skfe._families import LINKS
from skfe._numerics.solve.likelihood import evaluate_rows

PROBABILITIES = {  # of y = 0 and of y = 1
    "logit": (lambda z: 1 / (1 + mp.exp(z)), lambda z: 1 / (1 + mp.exp(-z))),
    "probit": (lambda z: mp.ncdf(-z), mp.ncdf),
    "cloglog": (lambda z: mp.exp(-mp.exp(z)), lambda z: -mp.expm1(-mp.exp(z))),
    "cauchit": (lambda z: mp.atan2(1, z) / mp.pi, lambda z: mp.atan2(1, -z) / mp.pi),
}
POINTS = [-60.0, -25.0, -19.0, -12.0, -8.0, -1.3, 0.0, 0.4, 3.0, 6.0, 19.0, 25.0, 60.0]


@pytest.mark.parametrize("y", [0, 1])
@pytest.mark.parametrize("link", LINKS)
def test_likelihood_terms_are_exact_in_the_tails(link, y):
    def loglik(z, y=y):
        hit = PROBABILITIES[link][y](z)
        return mp.log(hit) if hit < 0.5 else mp.log1p(-PROBABILITIES[link][1 - y](z))

    for z in POINTS[: -3 if link == "cloglog" else None]:
        score, observed, omega, skew = np.empty((4, 1))
        row = LINKS[link], np.array([y], float), np.array([z]), np.ones(1)
        value = evaluate_rows(*row, expected=False, score=score, curvature=observed, skew=skew)
        evaluate_rows(*row, expected=True, score=score, curvature=omega, skew=skew)
        with mp.workdps(80):
            first, second = mp.diff(loglik, z), mp.diff(loglik, z, 2)
            want = [first, -second, -first * mp.diff(lambda v: loglik(v, 1 - y), z)]
            assert value == pytest.approx(float(loglik(mp.mpf(z))), rel=1e-13, abs=1e-15)
        np.testing.assert_allclose([score[0], observed[0], omega[0]], np.array(want, float), rtol=1e-9, atol=1e-280)
        assert LINKS[link].log_probabilities(np.array([z]))[y, 0] == pytest.approx(value)


@pytest.mark.parametrize("link", LINKS)
def test_distribution_and_its_derivatives(link):
    index = np.array([-5.0, -1.3, 0.1, 0.7, 2.5])
    with mp.workdps(40):
        want = np.array([[mp.diff(PROBABILITIES[link][1], z, order) for z in index] for order in range(4)], float)
    np.testing.assert_allclose(
        [LINKS[link].mean(index), *LINKS[link].mean_derivatives(index)[:2]], want[:3], rtol=1e-11
    )
    np.testing.assert_allclose(LINKS[link].mean_derivatives(index), want[1:], rtol=1e-11)
