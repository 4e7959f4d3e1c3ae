"""The doubts that a mean has of its own, whatever the fit says of the terms on which it builds."""

from dataclasses import replace

import numpy as np

from skfe._design.design import Design
from skfe._families.family import Family
from skfe._models.doubts import FEW_BEHIND_A_TERM
from skfe._numerics.inference.cluster_counts import count_equal_clusters
from skfe._numerics.inference.covariance import Sampling
from skfe._numerics.solve.perfect_dummies import Dummy, find_perfect_cell
from skfe._numerics.solve.separation import Separation, remove_classified
from skfe._results.results import Results

FREES_ROWS = (
    "it takes rows out of a dummy that predicts them perfectly, and yet they keep their outcome; fit without those rows"
)


def about_few_in_subgroup(design: Design, sampled: Sampling, group: np.ndarray) -> str:
    """The reason, if too few of the sampled clusters lie in the subgroup to show how much they differ."""
    rows, shards = np.flatnonzero(group), design.problem.shards
    weights = design.problem.weights[rows]
    counts = []
    for k, codes in enumerate(sampled.clusters):
        one_way = replace(sampled, clusters=[codes], local_clusters=[0] if k in sampled.local_clusters else [])
        counts.append(count_equal_clusters(weights, rows, one_way))
    # A level that holds the whole subgroup is not sampled. Its rows then count one by one, unless they may correlate.
    several = [count for count in counts if count > 1 + 1e-9]
    if several or (counts and design.clusters):
        count, what = min(several, default=1.0), "clusters" if design.clusters else "units"
    else:
        total, squares = shards.sum((weights.sum(), weights @ weights))
        count, what = total if sampled.repeats_rows else total**2 / squares, "rows"
    if count > FEW_BEHIND_A_TERM - 1e-9:
        return ""
    return f"its subgroup counts as under {FEW_BEHIND_A_TERM} {what}, which cannot show their variance"


def find_perfect_dummies(design: Design, family: Family, results: Results) -> list[Dummy]:
    """Those that the fit removed with their rows. Its dropped terms show where to look for a whole category."""
    if not results.description.dropped_rows.get("perfect predictor"):
        return []
    problem, signs = design.problem, family.score_signs(design.problem.y)
    dropped = [j for j, name in enumerate(design.spec.names) if name in results.dropped_terms]
    separation = remove_classified(problem, signs, Separation.keeping(problem))
    while dummy := find_perfect_cell(problem, signs, separation.keep, suspects=dropped):
        separation = remove_classified(problem, signs, separation.without_dummy(problem, dummy))
    return list(separation.dummies)
