"""Average partial effects: the estimate, its bias, and each row's influence Γ on it."""

from dataclasses import dataclass

import numpy as np

from skfe._arrays.problem import take
from skfe._design.contrasts import Contrast
from skfe._effects.layout import Block
from skfe._infer.bias import Loadings
from skfe._infer.covariance import Scores
from skfe._infer.deltas import Deltas
from skfe._infer.information import TOLERANCE, Information
from skfe._solve.sample import Sample, Solution
from skfe._threads import total


@dataclass(frozen=True)
class Expansion:
    """Weighted sums over the sample, and terms for each of its rows. Dividing by the total weight gives averages."""

    sum: np.ndarray  # ΣΔ
    bias: np.ndarray  # B + C
    delta: np.ndarray  # Δ, shape (effects, rows)
    influence: Scores  # Γ


def sum_of_effects(deltas: Deltas, sample: Sample, solution: Solution, weights: np.ndarray) -> np.ndarray:
    """ΣΔ alone, with `weights` over all complete rows."""

    def add(block: Block) -> tuple[np.ndarray]:
        rows = sample.rows[block.rows]
        return (deltas.on(rows, solution.index[block.rows], take(weights, rows))[0][0].sum(axis=1),)

    return total(add, sample.effects.blocks)[0]


def expand(deltas: Deltas, information: Information, loadings: Loadings | None, weights: np.ndarray) -> Expansion:
    """The paper's expansion of ΣΔ, with Ψ = −∂Δ/ω and the loadings h, s and c of `bias.loadings`:

    B + C = Σ (c PΨ + ½ h ∂²Δ + s ∂Δ),    Γ = (J W⁻¹ MZ − PΨ) ∂l,    J = Σ (∂Δ/∂β at fixed η + ∂Δ MZ).

    Ψ is only ever projected, which needs ωΨ = −∂Δ, so nothing is divided by a weight that has underflowed.
    """
    sample, projection = information.sample, information.projection
    effects, basis = sample.effects, sample.basis.matrix
    delta, means = np.empty((len(deltas), effects.n_rows)), effects.table(len(deltas))

    def reduce(block: Block) -> tuple[np.ndarray, ...]:
        r, rows = block.rows, sample.rows[block.rows]
        (delta[:, r], first, second), gradient = deltas.on(rows, information.solution.index[r], take(weights, rows))
        jacobian = gradient[:, : len(basis)] @ basis + first @ information.residualised(block).T
        bias = np.zeros(len(deltas)) if loadings is None else second @ loadings.leverage[r] / 2
        if loadings is not None and loadings.feedback is not None:
            bias += first @ loadings.feedback[r]
        squares = np.vecdot(first, first)
        return (
            delta[:, r].sum(axis=1),
            bias,
            jacobian,
            squares,
            effects.eliminate(block, projection.weights[r], first, means),
        )

    sums, bias, jacobian, squares, rest = total(reduce, effects.blocks)
    goal = TOLERANCE**2 * squares / projection.weights.mean()
    psi = -projection.complete(means, projection.solve_rest(rest, goal))  # PΨ = D·psi
    if loadings is not None:
        bias += psi @ effects.totals(loadings.total[None])[0]

    slopes = jacobian @ information.bread
    table = -(slopes @ information.table + psi)

    def influence(block: Block) -> np.ndarray:
        return effects.spread(table, block, onto=slopes @ sample.Z[:, block.rows]) * information.score[block.rows]

    return Expansion(sums, bias, delta, influence)


def linear_gradient(contrasts: tuple[Contrast, ...], n_columns: int, weights: np.ndarray) -> np.ndarray:
    """G with APE = Gβ in a linear model: the weighted mean of each move."""
    moves = [move for contrast in contrasts for move in contrast.moves]
    gradient = np.zeros((len(moves), n_columns))
    for row, move in zip(gradient, moves):
        for j, values in move.items():
            row[j] = values[0] if len(values) == 1 else np.average(values, weights=weights)
    return gradient
