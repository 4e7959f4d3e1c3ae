"""Kernels that move values between the rows of a block and the levels of its effects.

Rows are sorted by the largest effect: its level i holds rows ``starts[i]:starts[i + 1]``, and ``level`` has each
row's i. ``codes[k]`` numbers the levels of the k-th other effect, all of them in one sequence. Values have the shape
(variables, rows). A loop over one level's few rows is slow to start, so long loops do all that they can.
"""

import math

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
def spread(largest: Table, rest: Table, level: Codes, codes: CodeMatrix, out: MatrixOut) -> None:
    """out += Dπ: give each row the sum of its levels' values."""
    for j in range(len(out)):
        for r in range(len(level)):
            out[j, r] += largest[j, level[r]]
        for k in range(len(codes)):
            for r in range(out.shape[1]):
                out[j, r] += rest[j, codes[k, r]]


@summing_kernel
def sum_levels(values: Run, starts: Codes, sums: VectorOut) -> None:
    """Sum the rows of each level of the largest effect."""
    for i in range(len(sums)):
        level_sum = 0.0
        for r in range(starts[i], starts[i + 1]):
            level_sum += values[r]
        sums[i] = level_sum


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
    weighted: MatrixOut, weights: Run, starts: Codes, level: Codes, codes: CodeMatrix, means: TableOut, rest: MatrixOut
) -> None:
    """Turn w·x into w·(x − x̄), with x̄ the largest effect's weighted means, and sum that over the other levels."""
    for i in range(len(starts) - 1):
        level_weight = 0.0
        for r in range(starts[i], starts[i + 1]):
            level_weight += weights[r]
        for j in range(len(weighted)):
            level_sum = 0.0
            for r in range(starts[i], starts[i + 1]):
                level_sum += weighted[j, r]
            means[j, i] = level_sum / level_weight
    for j in range(len(weighted)):
        for r in range(len(level)):
            weighted[j, r] -= weights[r] * means[j, level[r]]
            if len(codes):
                rest[j, codes[0, r]] += weighted[j, r]
        for k in range(1, len(codes)):
            for r in range(len(level)):
                rest[j, codes[k, r]] += weighted[j, r]


@kernel
def substitute(rest: Table, weights: Run, totals: Vector, starts: Codes, codes: CodeMatrix, largest: TableOut) -> None:
    """Subtract from each level of the largest effect the weighted mean of what the other levels give its rows."""
    for k in range(len(codes)):
        for i in range(len(starts) - 1):
            for j in range(len(rest)):
                level_sum = 0.0
                for r in range(starts[i], starts[i + 1]):
                    level_sum += weights[r] * rest[j, codes[k, r]]
                largest[j, i] -= level_sum / totals[i]


@kernel
def complete_step(
    index: VectorOut, rest: Run, weights: Run, totals: Run, starts: Codes, codes: CodeMatrix, largest: VectorOut
) -> float:
    """Back-substitute a Newton step. `index` comes as Zβ, and `largest` as the step of each level by itself.

    Both end as the whole step. Returns the most that β and the other levels change any row's index, beyond its level's.
    """
    for k in range(len(codes)):
        for r in range(len(index)):
            index[r] += rest[codes[k, r]]
    shared_change = 0.0
    for i in range(len(largest)):
        mean = 0.0
        for r in range(starts[i], starts[i + 1]):
            mean += weights[r] * index[r]
        mean /= totals[i]
        largest[i] -= mean
        for r in range(starts[i], starts[i + 1]):
            shared_change = max(shared_change, abs(index[r] - mean))
            index[r] += largest[i]
    return shared_change if len(largest) else math.inf


@summing_kernel
def apply_schur(
    rest: Matrix, weights: Run, totals: Run, starts: Codes, level: Codes, codes: CodeMatrix, out: MatrixOut
) -> None:
    """`spread` the other levels' values, weight them and `eliminate`, in one call."""
    values = np.empty(len(weights))
    means = np.empty(len(totals))
    for j in range(len(rest)):
        for r in range(len(weights)):
            values[r] = rest[j, codes[0, r]]
        for k in range(1, len(codes)):
            for r in range(len(weights)):
                values[r] += rest[j, codes[k, r]]
        for i in range(len(totals)):
            level_sum = 0.0
            for r in range(starts[i], starts[i + 1]):
                level_sum += weights[r] * values[r]
            means[i] = level_sum / totals[i]
        for k in range(len(codes)):
            for r in range(len(weights)):
                out[j, codes[k, r]] += weights[r] * (values[r] - means[level[r]])


@kernel
def cross_tabulate(
    weights: Run, scales: Run, level: Codes, codes: CodeMatrix, cross: MatrixOut, between: MatrixOut
) -> None:
    """Blocks of D′WD: the other levels by the largest effect's, times those `scales`; and by other effects' levels."""
    for k in range(len(codes)):
        for r in range(len(weights)):
            cross[codes[k, r], level[r]] += weights[r] * scales[level[r]]
        for m in range(k):
            for r in range(len(weights)):
                between[codes[k, r], codes[m, r]] += weights[r]


def level_sums(values: np.ndarray, codes: np.ndarray, n_levels: int) -> np.ndarray:
    """The sum of the values in each level, for rows in any order."""
    sums = np.zeros((1, n_levels))
    no_starts = np.zeros(1, np.uint32)
    collect(values[None], no_starts, codes, sums[:, :0], sums)
    return sums[0]
