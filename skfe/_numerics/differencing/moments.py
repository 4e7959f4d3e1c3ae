"""A spell's moment g, and its exact derivative.

On the grid, a sequence s has the probability m(s), the posterior Wₛ, the weight uₛ and the score S(s) = ∂ log m(s).
With the observed sequence y,

    A = Σ uₛ Wₛ Wₛ′,    d = A·1,    M = (1 − λ)A + λ diag d,
    a = M⁻¹W_y,    rₛ = 1{s is y} − uₛ Wₛ′a,    g = Σ rₛ S(s).

Whatever the effect, rₛ has a mean near zero, and so has g. For the derivative, let σₛₖ be the score of s at the node k,
and Q(s) = Σₖ aₖ Wₛₖ σₛₖ. Then ∂Wₛₖ = Wₛₖ(σₛₖ − S(s)), ∂uₛ = uₛ S(s), and with ρₛ = rₛ + λuₛWₛ′a

    (M ∂a)ₖ = Σ Wₛₖ [(ρₛ − λ aₖ uₛ) σₛₖ − ρₛ S(s) − (1 − λ) uₛ Q(s)],
    ∂g = Σ rₛ Σₖ Wₛₖ (∂σₛₖ + σₛₖσₛₖ′) − Σ S(s) [rₛ S(s) + uₛ Q(s) + uₛ Wₛ′∂a]′.
"""

from typing import NamedTuple

import numpy as np

from skfe._core.jit import Cube, CubeOut, Matrix, MatrixOut, scalar, summing_kernel
from skfe._numerics.differencing.batches import Batch, Loadings, RowLikelihoods
from skfe._numerics.differencing.outcome_sequences import as_polynomial, find_cells, find_posteriors

_NEGLIGIBLE_SHARE = 1e-9  # of a node in a sequence's posterior


class Moments(NamedTuple):
    """Of a batch's spells, with derivatives in their directions."""

    values: np.ndarray  # g: (spells, directions)
    jacobian: np.ndarray  # (spells, directions, directions)
    masses: np.ndarray  # dₖaₖ: (spells, nodes). They sum to 1, and stand in for the effect's distribution.
    mass_slopes: np.ndarray  # (spells, nodes, directions)


class _ScoreSums(NamedTuple):
    """Sums of Wₛₖσₛₖ."""

    S: np.ndarray  # this and the next: (spells, directions, sequences)
    Q: np.ndarray
    with_rho: np.ndarray  # this and the next: over the sequences, (spells, nodes, directions)
    with_u: np.ndarray
    second_derivative: np.ndarray  # Σ rₛ Wₛₖ (∂σₛₖ + σₛₖσₛₖ′)


def find_moments(batch: Batch, loadings: Loadings, likelihoods: RowLikelihoods) -> Moments:
    ridge = batch.setting.ridge
    outcomes = batch.sequences.outcomes
    spells, observed = np.arange(len(batch.spells)), batch.sequences.observed
    W, log_m = find_posteriors(likelihoods.log_chances, batch.log_prior, outcomes)
    u = np.exp(log_m + batch.sequences.log_weights)

    weighted = W * np.sqrt(u)[:, None]
    A = weighted @ weighted.mT
    d = A.sum(axis=2)
    inverse = _invert_with_ridge(A, d, ridge)
    a = (inverse @ W[spells, :, observed, None])[..., 0]
    fitted = u * (a[:, None] @ W)[:, 0]
    r = -fitted
    r[spells, observed] += 1
    rho = r + ridge * fitted

    S, Q, with_rho, with_u, second_derivative = _sum_scores(likelihoods, loadings, outcomes, W, a, u, r, rho)
    u, r, rho = u[:, None], r[:, None], rho[:, None]
    Q *= u
    a_slopes = inverse @ (with_rho - ridge * a[..., None] * with_u - W @ (rho * S + (1 - ridge) * Q).mT)
    signed = r * S
    jacobian = second_derivative - S @ (signed + Q).mT - ((u * S) @ W.mT) @ a_slopes
    return Moments(signed.sum(axis=2), jacobian, d * a, a[..., None] * with_u + d[..., None] * a_slopes)


def _invert_with_ridge(A: np.ndarray, d: np.ndarray, ridge: float) -> np.ndarray:
    """M⁻¹. In units of √d, the eigenvalues of M lie between λ and 1."""
    root = np.sqrt(d)
    scale = root[:, None] * root[..., None]
    return np.linalg.inv((1 - ridge) * A / scale + ridge * np.eye(d.shape[1])) / scale


def _sum_scores(
    likelihoods: RowLikelihoods,
    loadings: Loadings,
    outcomes: np.ndarray,
    W: np.ndarray,
    a: np.ndarray,
    u: np.ndarray,
    r: np.ndarray,
    rho: np.ndarray,
) -> _ScoreSums:
    n_spells, n_nodes, n_sequences = W.shape
    n_directions = loadings.of_directions.shape[1]
    n_periods, n_states = likelihoods.scores.shape[2:4]
    S, Q = np.zeros((2, n_spells, n_directions, n_sequences))
    with_rho, with_u = np.empty((2, n_spells, n_nodes, n_directions))
    products = np.zeros((n_spells, n_directions, n_directions))
    curvatures = np.zeros((n_spells, n_periods, max(n_states, 2)))
    tables = [likelihoods.scores, likelihoods.curvatures]
    if n_states > 2:
        outcomes = find_cells(outcomes, n_periods)
    else:
        tables = [as_polynomial(table) for table in tables]
    _sum_over_nodes(
        tables[0].reshape(n_spells, n_nodes, -1),
        tables[1].reshape(n_spells, n_nodes, -1),
        outcomes,
        loadings.of_states,
        loadings.of_periods,
        W,
        np.ascontiguousarray(a),
        u,
        r,
        rho,
        np.empty((n_directions + 1, n_sequences)),
        np.empty((2, n_sequences)),
        S,
        Q,
        with_rho,
        with_u,
        products,
        curvatures,
    )
    curvatures = (curvatures if n_states > 1 else curvatures.sum(axis=2)).reshape(n_spells, -1, 1)
    bend = loadings.of_indices.mT @ (curvatures * loadings.of_indices)
    return _ScoreSums(S, Q, with_rho, with_u, products + np.tril(products, -1).mT - bend)


@summing_kernel
def _sum_over_nodes(
    scores: Cube,  # this and the next: (spells, nodes, periods × cells). Up to one lag, they are polynomials.
    curvatures: Cube,
    outcomes: Cube,  # or with more lags, their cells
    of_states: Cube,
    of_periods: Cube,
    W: Cube,
    a: Matrix,
    u: Matrix,
    r: Matrix,
    rho: Matrix,
    sigma: MatrixOut,  # this and the next are working space
    signed: MatrixOut,
    S: CubeOut,
    Q: CubeOut,
    with_rho: CubeOut,
    with_u: CubeOut,
    products: CubeOut,  # the lower half
    curvature_sums: CubeOut,  # Σ rₛWₛₖ(−∂²l), by period and state
) -> None:
    """One node at a time, find σ for all sequences and add it to every sum. The inner loops run over the sequences.

    With more lags than one, a row's terms are looked up. The polynomials are quicker, as they take several at a time.
    """
    n_spells, n_periods, n_states = curvature_sums.shape
    n_dynamic = of_states.shape[2]
    n_directions, n_parameters = len(sigma) - 1, of_periods.shape[2]
    first_dynamic = n_directions - n_dynamic
    for i in range(n_spells):
        y = outcomes[min(i, len(outcomes) - 1)]
        for k in range(W.shape[1]):
            first, stop = _likely_sequences(W, i, k)
            for s in range(first, stop):
                signed[0, s] = r[i, s] * W[i, k, s]
            for p in range(0 if n_parameters else first_dynamic, n_directions):
                for s in range(first, stop):
                    sigma[p, s] = 0.0
            for t in range(n_periods):
                own = n_directions if n_parameters else t  # the spare last row, if a period is no direction
                if n_states > 2:
                    for s in range(first, stop):
                        cell = np.uintp(y[t, s])
                        at, state = np.uintp(2 * n_states * t) + cell, cell >> np.uintp(1)
                        sigma[own, s] = scores[i, k, at]
                        curvature_sums[i, t, state] += signed[0, s] * curvatures[i, k, at]
                        for j in range(n_dynamic):
                            sigma[first_dynamic + j, s] += of_states[i, at >> np.uintp(1), j] * scores[i, k, at]
                else:
                    score, curvature = _coefficients(scores, i, k, t), _coefficients(curvatures, i, k, t)
                    in_all = after_an_event = 0.0
                    for s in range(first, stop):
                        sigma[own, s] = _evaluate(score, y[t, s], y[t + 1, s])
                        term = signed[0, s] * _evaluate(curvature, y[t, s], y[t + 1, s])
                        in_all += term
                        after_an_event += term * y[t, s]
                    curvature_sums[i, t, 0] += in_all - after_an_event
                    curvature_sums[i, t, 1] += after_an_event
                    for j in range(n_dynamic):
                        shift = of_states[i, 2 * t + 1, j]
                        for s in range(first, stop):
                            sigma[first_dynamic + j, s] += shift * y[t, s] * sigma[own, s]
                for p in range(n_parameters):
                    loading = of_periods[i, t, p]
                    for s in range(first, stop):
                        sigma[p, s] += loading * sigma[own, s]

            for p in range(n_directions):
                of_node, times_rho, times_u = a[i, k], 0.0, 0.0
                for s in range(first, stop):
                    term = W[i, k, s] * sigma[p, s]
                    S[i, p, s] += term
                    Q[i, p, s] += of_node * term
                    times_rho += rho[i, s] * term
                    times_u += u[i, s] * term
                with_rho[i, k, p], with_u[i, k, p] = times_rho, times_u
                for s in range(first, stop):
                    signed[1, s] = signed[0, s] * sigma[p, s]
                for q in range(p + 1):
                    product = 0.0
                    for s in range(first, stop):
                        product += signed[1, s] * sigma[q, s]
                    products[i, p, q] += product


@scalar
def _likely_sequences(W: np.ndarray, i: int, k: int) -> tuple[np.uintp, np.uintp]:
    """The run of sequences outside which the node has no share. Unsigned ends let the compiler vectorise."""
    first, stop = 0, W.shape[2]
    while first < stop and W[i, k, first] < _NEGLIGIBLE_SHARE:
        first += 1
    while stop > first and W[i, k, stop - 1] < _NEGLIGIBLE_SHARE:
        stop -= 1
    return np.uintp(first), np.uintp(stop)


@scalar
def _coefficients(polynomials: np.ndarray, i: int, k: int, t: int) -> tuple[float, float, float, float]:
    return (
        polynomials[i, k, 4 * t],
        polynomials[i, k, 4 * t + 1],
        polynomials[i, k, 4 * t + 2],
        polynomials[i, k, 4 * t + 3],
    )


@scalar
def _evaluate(polynomial: tuple[float, float, float, float], lag: float, outcome: float) -> float:
    return polynomial[0] + polynomial[1] * outcome + lag * (polynomial[2] + polynomial[3] * outcome)
