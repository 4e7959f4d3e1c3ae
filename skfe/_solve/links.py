"""The four links: their distribution functions and the likelihood's terms, exact in the tails."""

import math

import numpy as np

from skfe._solve.jit import MatrixOut, Vector, kernel, scalar

LINKS = ("logit", "probit", "cloglog", "cauchit")
LOGIT, PROBIT, CLOGLOG, CAUCHIT = range(4)

_SQRT_HALF = math.sqrt(0.5)
_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)
_LARGEST_EXPONENT = 700.0  # exp overflows a little further out

# log-likelihood l, score ∂l, observed weight −∂²l, expected weight ω, and F″/F′, for one row
Terms = tuple[float, float, float, float, float]


@scalar
def _log1p(x: float) -> float:
    """log(1 + x), by Kahan's correction of the logarithm, which is twice as fast as libm's log1p."""
    rounded = 1 + x
    return math.log(rounded) + (x - (rounded - 1)) / rounded


@scalar
def _logit(sign: float, eta: float) -> Terms:
    z = sign * eta
    odds = math.exp(-abs(z))
    likely = 1 / (1 + odds)
    unlikely = odds * likely
    weight = likely * unlikely
    miss = unlikely if z > 0 else likely
    return min(z, 0.0) - _log1p(odds), sign * miss, weight, weight, math.copysign(likely - unlikely, -eta)


@scalar
def _probit(sign: float, eta: float) -> Terms:
    z = sign * eta
    density = _NORMAL_PEAK * math.exp(-0.5 * z * z)
    if z < -20:  # Laplace's continued fraction for the inverse Mills ratio, less its leading term −z
        excess = 0.0
        for k in range(12, 0, -1):
            excess = k / (excess - z)
        mills = excess - z
        return math.log(_NORMAL_PEAK / mills) - 0.5 * z * z, sign * mills, mills * excess, mills * density, -eta
    tail = 0.5 * math.erfc(abs(z) * _SQRT_HALF)
    hit, miss = (1 - tail, tail) if z > 0 else (tail, 1 - tail)
    mills = density / hit
    loglik = math.log(hit) + ((1 - hit) - tail if z > 0 else 0.0)
    return loglik, sign * mills, mills * (mills + z), mills * density / max(miss, 1e-320), -eta


@scalar
def _cloglog(sign: float, eta: float) -> Terms:
    hazard = math.exp(min(eta, _LARGEST_EXPONENT))
    if hazard < 1e-5:  # series, where the closed forms cancel
        loglik, score = eta - hazard / 2 + hazard**2 / 24, 1 - hazard / 2 + hazard**2 / 12
        weight = hazard / 2 - hazard**2 / 6
    else:
        survival, event = math.exp(-hazard), -math.expm1(-hazard)
        loglik = _log1p(-survival) if survival < 0.5 else math.log(event)
        score = hazard * survival / event
        weight = score * (score + hazard - 1)
    if sign > 0:
        return loglik, score, weight, score * hazard, 1 - hazard
    return -hazard, -hazard, hazard, score * hazard, 1 - hazard


@scalar
def _cauchit(sign: float, eta: float) -> Terms:
    tail = math.atan2(1.0, abs(eta)) / math.pi
    density = 1 / (math.pi * (1 + eta * eta))
    hit, loglik = (1 - tail, _log1p(-tail)) if sign * eta > 0 else (tail, math.log(tail))
    score, bend = sign * density / hit, -2 * math.pi * eta * density
    return loglik, score, score * (score - bend), density * density / (tail * (1 - tail)), bend


@scalar
def terms(link: int, y: bool, eta: float) -> Terms:
    """l, ∂l, −∂²l, ω and F″/F′ of one row."""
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
            out[y, r] = terms(link, y == 1, index[r])[0]


def log_probabilities(link: int, index: np.ndarray) -> np.ndarray:
    """log(1 − F) and log F at the index, shape (2, n)."""
    out = np.empty((2, len(index)))
    _log_probabilities(link, index, out)
    return out
