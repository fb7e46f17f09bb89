"""The rows g(x, scenario) <= 0 of a chance constraint with finitely many scenarios."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Mask, Matrix, any_in_row, entry_rows, row_maxima
from pyomo_chance.problem.tolerance import ROW_TOLERANCE, allowances, row_sizes

_SPREAD_SCENARIOS = 200


class ScenarioRows(ABC):
    """`count` scenarios of `height` rows each, over `width` variables.

    Methods that take `scenarios` and `rows` take them as pairs: two vectors of one length.
    """

    count: int
    height: int
    width: int

    @abstractmethod
    def values(self, x: Floats) -> Floats:
        """g at x: a row a scenario, a column a row."""

    @abstractmethod
    def gradient(self, x: Floats, weights: Floats) -> Floats:
        """The gradient at x of the sum of weights * values(x)."""

    @abstractmethod
    def tangents(self, x: Floats, scenarios: Ints, rows: Ints) -> tuple[Matrix, Floats]:
        """The pairs' first-order expansions at x, as matrix @ x + constants."""

    @abstractmethod
    def take(self, scenarios: Ints) -> "ScenarioRows":
        """The same rows with these scenarios alone, and no other scenario's data."""

    @abstractmethod
    def sizes(self, x: Floats, scenarios: Ints, rows: Ints) -> Floats:
        """The largest term of each pair's row at x."""

    def _size_ceiling(self, x: Floats) -> Any:
        """At least each row's size, cheaply; it broadcasts against values(x)."""
        return 1e300

    @cached_property
    def _spreads(self) -> Floats:
        """How far each row varies over the scenarios, where the variables are near one."""
        few = self.take(np.arange(0, self.count, 1 + self.count // _SPREAD_SCENARIOS))
        return np.ptp(few.values(np.random.default_rng(0).uniform(0.5, 1, self.width)), axis=0)

    def violated(self, x: Floats) -> Mask:
        """Where values(x) exceed the tolerance."""
        values = self.values(x)
        violated = ~(values <= ROW_TOLERANCE * self._size_ceiling(x))
        pairs = np.nonzero((values > 0) & ~violated)
        if len(pairs[0]):
            allowed = allowances(self.sizes(x, *pairs), self._spreads[pairs[1]])
            violated[pairs] = ~(values[pairs] <= allowed)
        return violated

    def failing(self, x: Floats) -> Mask:
        """The scenarios with a row that x violates."""
        return any_in_row(self.violated(x))

    @property
    @abstractmethod
    def nonzeros(self) -> int:
        """At most this many coefficients stand in all rows of all scenarios."""

    @abstractmethod
    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        """Whether every row is known to be convex over the box."""

    def expected_excess(
        self, x: Floats, probabilities: Floats, threshold: float
    ) -> tuple[float, Floats, float]:
        """E[max(worst row - threshold, 0)], its gradient, and the probability of an excess."""
        values = self.values(x)
        worst_rows = values.argmax(axis=1)
        excess = values[np.arange(self.count), worst_rows] - threshold
        tail = np.flatnonzero(~(excess <= 0))
        if not len(tail):
            return 0.0, np.zeros(self.width), 0.0
        weights = np.zeros_like(values)
        weights[tail, worst_rows[tail]] = probabilities[tail]
        mean = float(probabilities[tail] @ excess[tail])
        return mean, self.gradient(x, weights), float(probabilities[tail].sum())

    def mean_tangents(self, x: Floats, shares: Matrix, rows: Ints) -> tuple[Matrix, Floats]:
        """For each k, the tangent of row rows[k] averaged over scenarios by shares[k]."""
        matrix, constants = self.tangents(x, shares.indices, rows[entry_rows(shares)])
        parts = (shares.data, np.arange(shares.nnz), shares.indptr)
        averaging = sparse.csr_array(parts, shape=(len(rows), shares.nnz))
        return averaging @ matrix, averaging @ constants

    def typical_sizes(self, x: Floats) -> Floats:
        """Each row's largest coefficient near x, in a few scenarios: the unit that it is in."""
        few = np.unique(np.linspace(0, self.count - 1, 8).astype(int))
        pairs = np.repeat(few, self.height), np.tile(np.arange(self.height), len(few))
        matrix, constants = self.tangents(x, *pairs)
        sizes = row_maxima(matrix, np.abs(matrix.data)).reshape(len(few), -1).max(axis=0)
        sizes = np.where(sizes > 0, sizes, np.abs(constants).reshape(len(few), -1).max(axis=0))
        return np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0)

    def all_pairs(self) -> tuple[Ints, Ints]:
        """Every (scenario, row), in the order of values(x).ravel()."""
        return np.divmod(np.arange(self.count * self.height), self.height)


class AffineRows(ScenarioRows):
    @abstractmethod
    def select(self, scenarios: Ints, rows: Ints) -> tuple[Matrix, Floats]:
        """The pairs' rows, as matrix @ x + constants."""

    @abstractmethod
    def take(self, scenarios: Ints) -> "AffineRows": ...

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        return True

    def tangents(self, x: Floats, scenarios: Ints, rows: Ints) -> tuple[Matrix, Floats]:
        return self.select(scenarios, rows)

    def sizes(self, x: Floats, scenarios: Ints, rows: Ints) -> Floats:
        return row_sizes(*self.select(scenarios, rows), x)

    def one_row(self, row: int) -> tuple[Matrix, Floats]:
        """One row in every scenario."""
        return self.select(np.arange(self.count), np.full(self.count, row))

    def in_chunks(self, nonzeros: int = 2_000_000) -> Iterator[tuple[Matrix, Floats]]:
        """All pairs in order, a few scenarios at a time, for a pass in little memory."""
        step = max(1, nonzeros * self.count // max(self.nonzeros, 1)) * self.height
        total = self.count * self.height
        for start in range(0, total, step):
            yield self.select(*np.divmod(np.arange(start, min(start + step, total)), self.height))


@dataclass(eq=False)
class StackedRows(AffineRows):
    """Rows written out scenario by scenario, as those of a scenario-indexed constraint are."""

    matrix: Matrix
    constants: Floats
    count: int

    def __post_init__(self) -> None:
        self.height = self.matrix.shape[0] // self.count
        self.width = self.matrix.shape[1]

    def values(self, x: Floats) -> Floats:
        return (self.matrix @ x + self.constants).reshape(self.count, self.height)

    def gradient(self, x: Floats, weights: Floats) -> Floats:
        return self._transposed @ weights.ravel()

    def select(self, scenarios: Ints, rows: Ints) -> tuple[Matrix, Floats]:
        positions = scenarios * self.height + rows
        return self.matrix[positions], self.constants[positions]

    def take(self, scenarios: Ints) -> "StackedRows":
        pairs = np.repeat(scenarios, self.height), np.tile(np.arange(self.height), len(scenarios))
        return StackedRows(*self.select(*pairs), len(scenarios))

    @property
    def nonzeros(self) -> int:
        return int(self.matrix.nnz)

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T

    def _size_ceiling(self, x: Floats) -> Floats:
        return row_sizes(self.matrix, self.constants, x).reshape(self.count, self.height)
