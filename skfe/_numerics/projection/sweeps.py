"""Kernels that move values between the rows of a block and the levels of its effects.

Rows are sorted by the largest effect: its level i holds rows ``starts[i]:starts[i + 1]``. ``codes[k]`` numbers the
levels of the k-th other effect, all of them in one sequence. Values have the shape (variables, rows).
"""

import numpy as np

from skfe._core.jit import (
    CodeMatrix,
    Codes,
    Matrix,
    MatrixOut,
    Run,
    Table,
    TableOut,
    Vector,
    VectorOut,
    kernel,
    summing_kernel,
)


@kernel
def spread(largest: Table, rest: Table, starts: Codes, codes: CodeMatrix, out: MatrixOut) -> None:
    """out += Dπ: give each row the sum of its levels' values."""
    for j in range(len(out)):
        for i in range(len(starts) - 1):
            value = largest[j, i]
            for r in range(starts[i], starts[i + 1]):
                out[j, r] += value
        for k in range(len(codes)):
            for r in range(out.shape[1]):
                out[j, r] += rest[j, codes[k, r]]


@kernel
def collect(values: Table, starts: Codes, codes: CodeMatrix, largest: TableOut, rest: MatrixOut) -> None:
    """D′v: sum the rows of each level."""
    for j in range(len(values)):
        for i in range(len(starts) - 1):
            level_sum = 0.0
            for r in range(starts[i], starts[i + 1]):
                level_sum += values[j, r]
            largest[j, i] = level_sum
        for k in range(len(codes)):
            for r in range(values.shape[1]):
                rest[j, codes[k, r]] += values[j, r]


@summing_kernel
def eliminate(
    weighted: MatrixOut, weights: Run, starts: Codes, codes: CodeMatrix, means: TableOut, rest: MatrixOut
) -> None:
    """Turn w·x into w·(x − x̄), with x̄ the largest effect's weighted means, and sum that over the other levels."""
    for i in range(len(starts) - 1):
        level_weight = 0.0
        for r in range(starts[i], starts[i + 1]):
            level_weight += weights[r]
        for j in range(len(weighted)):
            mean = 0.0
            for r in range(starts[i], starts[i + 1]):
                mean += weighted[j, r]
            mean /= level_weight
            means[j, i] = mean
            for r in range(starts[i], starts[i + 1]):
                weighted[j, r] -= mean * weights[r]
    for j in range(len(weighted)):
        for k in range(len(codes)):
            for r in range(weighted.shape[1]):
                rest[j, codes[k, r]] += weighted[j, r]


@kernel
def substitute(rest: Table, weights: Run, totals: Vector, starts: Codes, codes: CodeMatrix, largest: TableOut) -> None:
    """Subtract from each level of the largest effect the weighted mean of what the other levels give its rows."""
    for j in range(len(rest)):
        for k in range(len(codes)):
            for i in range(len(starts) - 1):
                level_sum = 0.0
                for r in range(starts[i], starts[i + 1]):
                    level_sum += weights[r] * rest[j, codes[k, r]]
                largest[j, i] -= level_sum / totals[i]


@summing_kernel
def apply_schur(
    rest: Matrix, weights: Run, totals: Vector, starts: Codes, codes: CodeMatrix, scratch: VectorOut, out: MatrixOut
) -> None:
    """`spread` the other levels' values, weight them and `eliminate`, in one call and with one row of `scratch`."""
    for j in range(len(rest)):
        for r in range(len(weights)):
            scratch[r] = rest[j, codes[0, r]]
        for k in range(1, len(codes)):
            for r in range(len(weights)):
                scratch[r] += rest[j, codes[k, r]]
        for i in range(len(starts) - 1):
            mean = 0.0
            for r in range(starts[i], starts[i + 1]):
                mean += weights[r] * scratch[r]
            mean /= totals[i]
            for r in range(starts[i], starts[i + 1]):
                scratch[r] = weights[r] * (scratch[r] - mean)
                out[j, codes[0, r]] += scratch[r]
        for k in range(1, len(codes)):
            for r in range(len(weights)):
                out[j, codes[k, r]] += scratch[r]


@kernel
def cross_tabulate(weights: Run, starts: Codes, codes: CodeMatrix, cross: MatrixOut, within: MatrixOut) -> None:
    """The blocks of D′WD: the largest effect's levels by the other levels, and the other levels by each other."""
    for k in range(len(codes)):
        for i in range(len(starts) - 1):
            for r in range(starts[i], starts[i + 1]):
                cross[i, codes[k, r]] += weights[r]
        for m in range(len(codes)):
            for r in range(len(weights)):
                within[codes[k, r], codes[m, r]] += weights[r]


def level_sums(values: np.ndarray, codes: np.ndarray, n_levels: int) -> np.ndarray:
    """The sum of the values in each level, for rows in any order."""
    sums = np.zeros((1, n_levels))
    no_starts = np.zeros(1, np.uint32)
    collect(values[None], no_starts, codes, sums[:, :0], sums)
    return sums[0]
