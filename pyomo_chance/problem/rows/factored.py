"""Rows that are sums of (a function of the data) * (a variable): one product evaluates all."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, ranges, sums_by
from pyomo_chance.problem.rows.scenario import AffineRows
from pyomo_chance.problem.tolerance import term_sizes

# As a feature or a column, this stands for the number one, which is kept last.
ONE = -1


@dataclass(frozen=True)
class Terms:
    """Row r is the sum, over its terms, of coefficient * features[feature] * point[column].

    Terms are sorted by row.
    """

    row: Ints
    feature: Ints
    column: Ints
    coefficient: Floats
    height: int
    feature_count: int

    def loadings(self, point: Floats) -> Any:
        """W such that the rows are [features, 1] @ W; sparse where it is large and nearly empty."""
        weights = self.coefficient * np.append(point, 1.0)[self.column]
        shape = (self.feature_count + 1, self.height)
        if not self.is_dense:
            return sparse.csr_array((weights, (self.feature % shape[0], self.row)), shape=shape)
        return np.bincount(self._cell, weights, shape[0] * shape[1]).reshape(shape)

    def magnitudes(self, point: Floats, feature_sizes: Floats) -> Floats:
        """Each term's size, for features of these sizes."""
        coefficients = self.coefficient * np.append(feature_sizes, 1.0)[self.feature]
        return term_sizes(coefficients, np.append(point, 1.0)[self.column])

    @cached_property
    def is_dense(self) -> bool:
        return (self.feature_count + 1) * self.height <= 30 * len(self.row) + 1000

    @cached_property
    def starts(self) -> Ints:
        return np.searchsorted(self.row, np.arange(self.height + 1))

    @cached_property
    def _cell(self) -> Ints:
        return self.feature % (self.feature_count + 1) * self.height + self.row


@dataclass(eq=False)
class FactoredRows(AffineRows):
    terms: Terms
    features: Floats  # a row a scenario
    width: int

    def __post_init__(self) -> None:
        self.count = len(self.features)
        self.height = self.terms.height

    def values(self, x: Floats) -> Floats:
        loadings = self.terms.loadings(x)
        if not self.terms.is_dense:
            return self.features @ loadings[:-1] + loadings[[-1]].toarray()
        values = self.features @ loadings[:-1]
        values += loadings[-1]
        return values

    def gradient(self, x: Floats, weights: Floats) -> Floats:
        terms = self.terms
        features = self.features
        used = np.flatnonzero(weights @ np.ones(self.height)) if weights.min() >= 0 else None
        if used is not None and len(used) < self.count / 3:  # as in a tail
            features, weights = features[used], weights[used]
        moments = np.vstack([features.T @ weights, weights.sum(axis=0)])
        shares = terms.coefficient * moments[terms.feature, terms.row]
        return sums_by(terms.column % (self.width + 1), shares, self.width + 1)[:-1]

    def select(self, scenarios: Ints, rows: Ints) -> tuple[Matrix, Floats]:
        terms = self.terms
        counts = terms.starts[rows + 1] - terms.starts[rows]
        picked = ranges(terms.starts[rows], counts)
        pair = np.repeat(np.arange(len(rows)), counts)
        feature, column = terms.feature[picked], terms.column[picked]
        entries = terms.coefficient[picked]
        if terms.feature_count:
            entries *= np.where(feature == ONE, 1.0, self.features[scenarios[pair], feature])
        constant = column == ONE
        constants = sums_by(pair[constant], entries[constant], len(rows))
        kept = ~constant & (entries != 0)
        indptr = np.append(0, np.cumsum(np.bincount(pair[kept], minlength=len(rows))))
        matrix = sparse.csr_array(
            (entries[kept], column[kept], indptr), shape=(len(rows), self.width)
        )
        if not matrix.has_canonical_format:
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        return matrix, constants

    def mean_tangents(self, x: Floats, shares: Matrix, rows: Ints) -> tuple[Matrix, Floats]:
        averaged = FactoredRows(self.terms, shares @ self.features, self.width)
        return averaged.select(np.arange(len(rows)), rows)

    def take(self, scenarios: Ints) -> "FactoredRows":
        return FactoredRows(self.terms, self.features[scenarios], self.width)

    @property
    def nonzeros(self) -> int:
        return self.count * self._entries_per_scenario

    @cached_property
    def _entries_per_scenario(self) -> int:
        varying = self.terms.column != ONE
        return len(np.unique(self.terms.row[varying] * self.width + self.terms.column[varying]))

    @cached_property
    def _feature_sizes(self) -> Floats:
        return np.maximum(self.features.max(axis=0), -self.features.min(axis=0))

    def _size_ceiling(self, x: Floats) -> Floats:
        magnitudes = self.terms.magnitudes(x, self._feature_sizes)
        return sums_by(self.terms.row, magnitudes, self.height)
