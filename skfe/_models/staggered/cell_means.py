"""Means of the cells' effects, with the errors of a subgroup. They come from one corrected mean for each cell."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skfe._core.changes import Change
from skfe._design.data.labels import encode_integers
from skfe._design.design import Design
from skfe._families.rows import terms_of
from skfe._models.labelling import without_singletons
from skfe._models.staggered.cell_fit import NEGLIGIBLE, CellFit
from skfe._numerics.corrected_fit import Estimate, Inference
from skfe._numerics.inference.cluster_counts import effective_number
from skfe._numerics.inference.covariance import RunSums, Sampling, Squares, clustered_squares
from skfe._numerics.partial_effects.cell_deltas import CellDeltas
from skfe._numerics.partial_effects.identification import identified_in_groups
from skfe._numerics.partial_effects.mean_covariance import Population, covariance_by_unit
from skfe._numerics.partial_effects.means import corrected_mean
from skfe._numerics.projection.layout import Block


class ClusterSums(NamedTuple):
    """Sums over the rows that share all their clusters. The first two have a column for each cell on each scale."""

    influence: np.ndarray  # Γ
    delta: sparse.csr_array
    weights: sparse.csr_array  # of each cell on each scale
    sampling: Sampling  # of these sums


class CellMeans:
    """Its arrays over cells have the effects on the outcome first, and then those on the index.

    A complete row is found in the fit's sample by its `column` there, which is −1 if it is perfectly classified.
    """

    def __init__(
        self, design: Design, cells: CellFit, inference: Inference, population: Population, *, by_unit: bool
    ) -> None:
        """`design` is that of the user's formula, and has the rows and the clusters that the errors need."""
        self.design, self.cells, self.population = design, cells, population
        self.information = information = inference.profile.information
        problem, fitted, sample = cells.model.design.problem, cells.rows, information.sample
        self.n_cells = len(cells.without_terms)

        in_all, in_sample = self._by_cell(fitted.weights), self._by_cell(fitted.weights * cells.fit.separation.keep)
        self.weights = np.append(in_all, in_sample)
        self.outcome_means = self._by_cell(fitted.weights * problem.y) / np.where(cells.without_terms, in_all, np.nan)
        deltas = CellDeltas(
            problem, sample.family, information.coef, fitted.cell, cells.cell_of_column, self.outcome_means
        )
        bias_weights = inference.profile.bias_weights if inference.correction else None
        self.mean = corrected_mean(problem, information, bias_weights, fitted.weights, Sampling("robust"), deltas)

        self.rows = np.flatnonzero(fitted.of_row >= 0)
        column = np.full(problem.n_rows, -1)
        column[sample.rows] = np.arange(len(sample.rows))
        self.column, self.cell = column[fitted.of_row[self.rows]], fitted.cell[fitted.of_row[self.rows]]
        keep = cells.fit.separation.keep  # with cohort effects a fitted row may stand for many, and is no singleton
        self.informative = np.append(without_singletons(problem, sample.family, keep) if by_unit else keep, False)[
            fitted.of_row
        ]
        assert design.panel.unit_grouping is not None
        self.units_by_cell = self._table(np.ones(len(self.rows)), design.panel.unit_grouping.codes[self.rows])

    def identified(self) -> np.ndarray:
        """A mask of the cells whose effect needs neither a dropped column nor the rows that were to have no say."""
        cells = self.cells
        problem, sample = cells.model.design.problem, self.information.sample
        terms = np.flatnonzero(cells.cell_of_column >= 0).tolist()
        treatment = Change(({j: problem.columns[j] for j in terms},), base={j: np.zeros(1) for j in terms})
        groups = [(cells.rows.cell == cell) & cells.fit.separation.keep for cell in range(self.n_cells)]
        found = identified_in_groups(replace(problem, changes=(treatment,)), sample.basis.aliases, sample.rows, groups)
        is_identified = np.concatenate(found) & (self.weights[self.n_cells :] > 0)
        return is_identified & (~cells.without_terms | self._is_free()) if cells.without_terms.any() else is_identified

    def _is_free(self) -> np.ndarray:
        """Whether the rows without a say have none in a cell's effect, and the fit kept all of the cell's rows."""
        information, fitted = self.information, self.cells.rows
        sample = information.sample
        omega = information.omega * np.append(self.cells.without_terms, False)[fitted.cell[sample.rows]]
        pull = sample.effects.total(lambda block: abs(self.mean.lever(block)[: self.n_cells]) @ omega[block.rows])
        slopes = np.zeros(len(fitted.cell))
        slopes[sample.rows] = sample.family.mean_derivatives(information.solution.index)[0]
        is_whole = self.weights[: self.n_cells] == self.weights[self.n_cells :]
        return is_whole & (pull <= np.sqrt(NEGLIGIBLE) * self._by_cell(slopes * fitted.weights))

    def average(self, members: np.ndarray, scale: str, population: Population) -> Estimate:
        """The mean effect in each set of cells. `members` has the shape (sets, cells).

        On the index, a mean is over the rows that are not perfectly classified.
        """
        shares = self._shares(members, scale)
        of_means = shares * self.mean.total_weight
        of_rows = shares**2 @ self._variances

        def of_influence(_: Sampling) -> Squares:
            sums = self._by_cluster
            return Squares(clustered_squares(shares @ sums.influence.T, sums.sampling), of_rows)

        def with_deviations(_: Sampling) -> Squares:
            sums = self._by_sampled_unit
            deviation = sums.delta @ shares.T - (sums.weights @ shares.T) * (of_means @ self.mean.plain)
            return Squares(clustered_squares(shares @ sums.influence.T + deviation.T, sums.sampling), of_rows)

        covariance = covariance_by_unit(population, of_influence, with_deviations)
        return Estimate(of_means @ self.mean.values, covariance, gradient=of_means @ self.mean.gradient)

    def count_behind(self, members: np.ndarray, scale: str) -> np.ndarray:
        """For each set of cells, the effective number of clusters behind its mean, or its units if those are fewer.

        A cell's terms leave no residual in its few units, whatever the clusters are.
        """
        n_units = np.diff((sparse.csr_array(members * 1.0) @ self.units_by_cell.T).tocsr().indptr)
        clusters = self.population.clusters
        if not clusters.clusters:
            return n_units
        shares, (of_blocks, rows) = sparse.csr_array(self._shares(members, scale)), self._omega_by_cluster
        by_group = np.zeros((len(rows), len(members)))
        for block, omega in zip(self.information.sample.effects.blocks, of_blocks):
            touched = np.flatnonzero(np.diff(omega.indptr))
            by_group[touched] += omega[touched] @ (shares @ self._lever_with_residuals(block)).T ** 2
        gamma = by_group.T / np.maximum(by_group.sum(axis=0), np.finfo(float).tiny)[:, None]
        return np.minimum(n_units, effective_number([RunSums(gamma, rows, squares=np.empty(0))], clusters))

    def _shares(self, members: np.ndarray, scale: str) -> np.ndarray:
        """What takes the cells' sums to each set's mean."""
        shares = np.hstack([members * (scale == "response"), members * (scale == "index")]).astype(float)
        return shares / (shares @ self.weights)[:, None]

    def _lever_with_residuals(self, block: Block) -> np.ndarray:
        """In a cell without terms, a row's residual counts in full."""
        lever = self.mean.lever(block)
        cell = self.cells.rows.cell[self.information.sample.rows[block.rows]]
        without_terms = np.flatnonzero(np.append(self.cells.without_terms, False)[cell])
        lever[cell[without_terms], without_terms] = 1.0
        return lever

    @cached_property
    def _omega_by_cluster(self) -> tuple[list[sparse.csr_array], np.ndarray]:
        """For each block, ω by group of rows and by column of the sample; and a row of each group."""
        group, example = _group([codes[self.rows] for codes in self.population.clusters.clusters])
        per_weight = self.information.omega / self.information.sample.weights
        omega = self._by_column(per_weight[self.column] * self.design.problem.weights[self.rows], group)
        return [omega[:, block.rows].tocsr() for block in self.information.sample.effects.blocks], self.rows[example]

    @cached_property
    def _variances(self) -> np.ndarray:
        """Of each cell's sum, if the rows were independent. Against these, a clustered variance may count as zero."""
        squares = np.bincount(self.column + 1, self._scores**2, len(self.information.score) + 1)[1:]
        return self.information.sample.effects.total(lambda block: self.mean.lever(block) ** 2 @ squares[block.rows])

    @cached_property
    def _scores(self) -> np.ndarray:
        problem, information = self.design.problem, self.information
        scores = terms_of(
            information.sample.family, problem.y[self.rows], information.solution.index[self.column]
        ).score
        has_say = (self.column >= 0) & ~np.append(self.cells.without_terms, False)[self.cell]
        return np.where(has_say, scores * problem.weights[self.rows], 0.0)

    @cached_property
    def _by_cluster(self) -> ClusterSums:
        return self._sum_by(self.population.clusters)

    @cached_property
    def _by_sampled_unit(self) -> ClusterSums:
        return self._sum_by(self.population.units())

    def _sum_by(self, sampling: Sampling) -> ClusterSums:
        problem, sample = self.design.problem, self.information.sample
        clusters = [codes[self.rows] for codes in sampling.clusters] or [np.arange(len(self.rows))]
        group, example = _group(clusters)

        # In a cell without terms, a row's residual counts in full. Any other row's Γ is its score times a lever.
        weights, is_used = problem.weights[self.rows], self.column >= 0
        residuals = np.nan_to_num(problem.y[self.rows] - self.outcome_means[self.cell]) * weights
        influence = np.pad(self._table(residuals, group).toarray(), [(0, 0), (0, self.n_cells)])
        scores = self._by_column(self._scores, group)
        deltas = []
        for block in sample.effects.blocks:
            of_block = scores[:, block.rows].tocsr()
            touched = np.flatnonzero(np.diff(of_block.indptr))
            influence[touched] += of_block[touched] @ self.mean.lever(block).T
            deltas.append(self.mean.delta(block).reshape(2, self.n_cells, -1).sum(axis=1))
        delta = (np.hstack(deltas) / self.cells.rows.weights[sample.rows])[:, self.column] * weights * is_used
        return ClusterSums(
            influence=influence,
            delta=sparse.hstack([self._table(of_scale, group) for of_scale in delta], "csr"),
            weights=sparse.hstack([self._table(weights, group), self._table(weights * is_used, group)], "csr"),
            sampling=replace(sampling, clusters=[codes[example] for codes in clusters]),
        )

    def _by_column(self, values: np.ndarray, group: np.ndarray) -> sparse.csc_array:
        """The sums of the complete rows' values, by group and by column of the sample."""
        is_used, shape = self.column >= 0, (group.max() + 1, len(self.information.sample.rows))
        return sparse.csc_array((values[is_used], (group[is_used], self.column[is_used])), shape)

    def _table(self, values: np.ndarray, group: np.ndarray) -> sparse.csr_array:
        """The sums of the complete rows' values, by group and cell."""
        inside = self.cell >= 0
        return sparse.csr_array((values[inside], (group[inside], self.cell[inside])), (group.max() + 1, self.n_cells))

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """The sums of the fitted rows' values."""
        return np.bincount(self.cells.rows.cell + 1, values, self.n_cells + 1)[1:]


def _group(clusters: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the rows that share all their clusters, and give one row of each such group."""
    group = np.zeros(len(clusters[0]), np.intp)
    for codes in clusters:
        group, _ = encode_integers(group * (codes.max() + 1) + codes)
    example = np.empty(group.max() + 1, np.intp)
    example[group] = np.arange(len(group))
    return group, example
