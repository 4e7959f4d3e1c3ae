"""The four links: their distribution functions and the likelihood's terms, exact in the tails."""

import math

import numpy as np

from skfe._jit import MatrixOut, Vector, kernel, scalar

LINKS = ("logit", "probit", "cloglog", "cauchit")
LOGIT, PROBIT, CLOGLOG, CAUCHIT = range(4)

_SQRT_HALF = math.sqrt(0.5)
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
_LARGEST_EXPONENT = 700.0  # exp overflows a little further out

# One row's likelihood as exp(a)·b with b > 1e-100, so that a sum of logs can be the log of a product; then the score
# ∂l, the observed weight −∂²l, the expected weight ω, and F″/F′.
Terms = tuple[float, float, float, float, float, float]


@scalar
def _hit_and_miss(z: float, tail: float) -> tuple[float, float]:
    """F(z) and F(−z) from the smaller of them, without a branch: the outcomes would make it unpredictable."""
    right = 0.5 + math.copysign(0.5, z)
    signed = math.copysign(tail, z)
    return right - signed, (1 - right) + signed


@scalar
def _logit(sign: float, eta: float) -> Terms:
    z = sign * eta
    odds = math.exp(-abs(z))
    likely = 1 / (1 + odds)
    hit, miss = _hit_and_miss(z, odds * likely)
    return (z - abs(z)) / 2, likely, sign * miss, hit * miss, hit * miss, sign * (miss - hit)


@scalar
def _probit(sign: float, eta: float) -> Terms:
    z = sign * eta
    density = _NORMAL_PEAK * math.exp(-0.5 * z * z)
    if z < -20:  # Laplace's continued fraction for the inverse Mills ratio, less its leading term −z
        excess = 0.0
        for k in range(12, 0, -1):
            excess = k / (excess - z)
        mills = excess - z
        return -0.5 * z * z, _NORMAL_PEAK / mills, sign * mills, mills * excess, mills * density, -eta
    hit, miss = _hit_and_miss(z, 0.5 * math.erfc(abs(z) * _SQRT_HALF))
    mills = density / hit
    return 0.0, hit, sign * mills, mills * (mills + z), mills * density / (miss + 1e-307), -eta


@scalar
def _cloglog(sign: float, eta: float) -> Terms:
    hazard = math.exp(min(eta, _LARGEST_EXPONENT))
    if hazard < 1e-5:  # series, where the closed forms cancel
        exponent, event = eta - hazard / 2 + hazard**2 / 24, 1.0
        score, weight = 1 - hazard / 2 + hazard**2 / 12, hazard / 2 - hazard**2 / 6
    else:
        exponent, event = 0.0, -math.expm1(-hazard)
        score = hazard * math.exp(-hazard) / event
        weight = score * (score + hazard - 1)
    if sign > 0:
        return exponent, event, score, weight, score * hazard, 1 - hazard
    return -hazard, 1.0, -hazard, hazard, score * hazard, 1 - hazard


@scalar
def _cauchit(sign: float, eta: float) -> Terms:
    hit, miss = _hit_and_miss(sign * eta, math.atan2(1.0, abs(eta)) / math.pi)
    density = 1 / (math.pi * (1 + eta * eta))
    score, bend = sign * density / hit, -2 * math.pi * eta * density
    return 0.0, hit, score, score * (score - bend), density * density / (hit * miss), bend


@scalar
def terms(link: int, y: bool, eta: float) -> Terms:
    """The `Terms` of one row."""
    sign = 2.0 * y - 1.0
    if link == LOGIT:
        return _logit(sign, eta)
    if link == PROBIT:
        return _probit(sign, eta)
    if link == CLOGLOG:
        return _cloglog(sign, eta)
    return _cauchit(sign, eta)


@kernel
def _distribution(link: int, index: Vector, with_cdf: bool, out: MatrixOut) -> None:
    for r in range(len(index)):
        eta, cdf = index[r], 0.0
        if link == LOGIT:
            odds = math.exp(-abs(eta))
            cdf = (1.0 if eta > 0 else odds) / (1 + odds)
            density = odds / (1 + odds) ** 2
            first, second = 1 - 2 * cdf, 1 - 6 * density
        elif link == PROBIT:
            if with_cdf:
                cdf = 0.5 * math.erfc(-eta * _SQRT_HALF)
            density = _NORMAL_PEAK * math.exp(-0.5 * eta * eta)
            first, second = -eta, eta * eta - 1
        elif link == CLOGLOG:
            hazard = math.exp(min(eta, _LARGEST_EXPONENT / 2))
            cdf, density = -math.expm1(-hazard), hazard * math.exp(-hazard)
            first, second = 1 - hazard, (1 - hazard) ** 2 - hazard
        else:
            spread = 1 + eta * eta
            cdf, density = math.atan2(1.0, -eta) / math.pi, 1 / (math.pi * spread)
            first, second = -2 * eta / spread, (6 * eta * eta - 2) / spread**2
        out[0, r], out[1, r], out[2, r] = density, density * first, density * second
        if with_cdf:
            out[3, r] = cdf


def density_derivatives(link: int, index: np.ndarray) -> np.ndarray:
    """F′, F″ and F‴ at the index, shape (3, n)."""
    out = np.empty((3, len(index)))
    _distribution(link, index, False, out)
    return out


def cdf_derivatives(link: int, index: np.ndarray) -> np.ndarray:
    """F, F′ and F″ at the index, shape (3, n)."""
    out = np.empty((4, len(index)))
    _distribution(link, index, True, out)
    return out[[3, 0, 1]]


@kernel
def _log_probabilities(link: int, index: Vector, out: MatrixOut) -> None:
    for y in range(2):
        for r in range(len(index)):
            exponent, factor, _, _, _, _ = terms(link, y == 1, index[r])
            out[y, r] = exponent + math.log(factor)


def log_probabilities(link: int, index: np.ndarray) -> np.ndarray:
    """log(1 − F) and log F at the index, shape (2, n)."""
    out = np.empty((2, len(index)))
    _log_probabilities(link, index, out)
    return out
