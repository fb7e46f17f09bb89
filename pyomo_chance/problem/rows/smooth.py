"""Nonlinear rows with random parameters.

Each nonlinear piece without data counts as one more variable, so those terms are still one matrix
product. Only pieces in which data and variables do not factor run through the tape, on vectors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, from_entries, stacked
from pyomo_chance.expressions.curvature import curvatures
from pyomo_chance.expressions.derivatives import Tape, finite
from pyomo_chance.expressions.intervals import intervals, times
from pyomo_chance.expressions.tree import Data, Node, weighted_sum, with_data
from pyomo_chance.problem.rows.curved import CurvedRows
from pyomo_chance.problem.rows.factored import ONE, FactoredRows, Terms
from pyomo_chance.problem.tolerance import term_sizes


@dataclass(eq=False)
class SmoothRows(CurvedRows):
    terms: Terms  # over the point [x, pieces]
    features: Floats
    pieces: tuple[Node, ...]
    data: Data  # of the parameters that stand inside pieces
    width: int

    def __post_init__(self) -> None:
        terms = self.terms
        self.count, self.height = len(self.features), terms.height
        holds_data = np.array([False] * self.width + [p.has_data for p in self.pieces] + [False])
        self._entangled = np.flatnonzero(holds_data[terms.column])  # terms, by number
        rest: dict[str, Any] = {
            name: np.delete(getattr(terms, name), self._entangled)
            for name in ("row", "feature", "column", "coefficient")
        }
        lifted_width = self.width + len(self.pieces)
        self.lifted = FactoredRows(replace(terms, **rest), self.features, lifted_width)
        zero = Node("constant", value=0.0)
        self._steady = Tape([zero if piece.has_data else piece for piece in self.pieces])
        self._tapes = {k: Tape([self._piece(k)]) for k in self._entangled.tolist()}

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self.pieces

    @property
    def is_separable(self) -> bool:
        """Then `lifted` is all of it."""
        return not self._tapes

    @property
    def nonzeros(self) -> int:
        return self.count * sum(map(len, self._columns))

    def _piece(self, term: int) -> Node:
        return self.pieces[self.terms.column[term] - self.width]

    def _weights(self, term: int, scenarios: Any = slice(None)) -> Any:
        feature, coefficient = self.terms.feature[term], self.terms.coefficient[term]
        return coefficient if feature == ONE else coefficient * self.features[scenarios, feature]

    def _point(self, x: Floats) -> Floats:
        values = self._steady.forward(x, {})
        return np.append(x, [values[root] for root in self._steady.roots])

    def _point_and_jacobian(self, x: Floats) -> tuple[Floats, Matrix]:
        values, jacobian = self._steady.values_and_jacobian(x)
        return np.append(x, values), stacked([self._identity, jacobian], self.width)

    @cached_property
    def _identity(self) -> Matrix:
        return sparse.eye_array(self.width, format="csr")

    def _forward(self, term: int, x: Floats, scenarios: Ints) -> dict[Node, Any]:
        data = {name: table[scenarios] for name, table in self.data.items()}
        return self._tapes[term].forward(x, data)

    def _term(self, term: int, x: Floats, scenarios: Ints) -> tuple[Floats, list[int], Floats]:
        """An entangled term in some scenarios: its values, its columns, and its slopes in them."""
        tape, weights = self._tapes[term], self._weights(term, scenarios)
        values = self._forward(term, x, scenarios)
        slopes = np.empty((len(tape.columns[0]), len(scenarios)))
        for k, slope in enumerate(tape.partials(values, 0)):
            slopes[k] = slope
        return weights * values[tape.roots[0]], tape.columns[0], finite(slopes) * weights

    def values(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.lifted.values(self._point(x))
            for term, tape in self._tapes.items():
                piece = tape.forward(x, self.data)[tape.roots[0]]
                values[:, self.terms.row[term]] += self._weights(term) * piece
        return values

    def gradient(self, x: Floats, weights: Floats) -> Floats:
        point, jacobian = self._point_and_jacobian(x)
        gradient = self.lifted.gradient(point, weights) @ jacobian
        for term in self._tapes:
            own = weights[:, self.terms.row[term]]
            scenarios = np.flatnonzero(own)
            _, columns, slopes = self._term(term, x, scenarios)
            gradient[columns] += slopes @ own[scenarios]
        return gradient

    def at_pairs(self, x: Floats, scenarios: Ints, rows: Ints) -> tuple[Floats, Matrix]:
        point, lift = self._point_and_jacobian(x)
        matrix, constants = self.lifted.select(scenarios, rows)
        values, jacobian = matrix @ point + constants, matrix @ lift
        for term in self._tapes:
            pairs = np.flatnonzero(rows == self.terms.row[term])
            own, columns, slopes = self._term(term, x, scenarios[pairs])
            values[pairs] += own
            jacobian += from_entries(pairs, np.array(columns)[:, None], slopes, jacobian.shape)
        return values, jacobian

    def take(self, scenarios: Ints) -> "SmoothRows":
        data = {name: table[scenarios] for name, table in self.data.items()}
        return SmoothRows(self.terms, self.features[scenarios], self.pieces, data, self.width)

    def sizes(self, x: Floats, scenarios: Ints, rows: Ints) -> Floats:
        sizes = self.lifted.sizes(
            np.nan_to_num(self._point(x), posinf=0, neginf=0), scenarios, rows
        )
        for term, tape in self._tapes.items():
            pairs = np.flatnonzero(rows == self.terms.row[term])
            piece = self._forward(term, x, scenarios[pairs])[tape.roots[0]]
            own = term_sizes(self._weights(term, scenarios[pairs]), piece)
            sizes[pairs] = np.maximum(sizes[pairs], own)
        return sizes

    def _size_ceiling(self, x: Floats) -> Any:
        point = self._point(x)
        is_lifted = self.is_separable and np.isfinite(point).all()
        return self.lifted._size_ceiling(point) if is_lifted else super()._size_ceiling(x)

    @cached_property
    def _columns(self) -> list[list[int]]:
        used = [[column] for column in range(self.width)] + Tape(self.pieces).columns + [[]]
        by_row = np.split(self.terms.column, self.terms.starts[1:-1])
        return [sorted({k for column in columns for k in used[column]}) for columns in by_row]

    def columns_of(self, scenario: int, row: int) -> list[int]:
        return self._columns[row]

    def expression(self, scenario: int, row: int) -> Node:
        weights: dict[int, float] = {}
        for term in range(self.terms.starts[row], self.terms.starts[row + 1]):
            column = int(self.terms.column[term])
            weights[column] = weights.get(column, 0.0) + self._weights(term, scenario)
        constant = weights.pop(ONE, 0.0)
        nodes = [
            Node("variable", value=column)
            if column < self.width
            else with_data(self.pieces[column - self.width], self.data, scenario)
            for column in weights
        ]
        return weighted_sum(nodes, list(weights.values()), constant)

    def lifted_box(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds of the point on which `lifted` stands."""
        ranges = intervals(self._steady.roots, lower, upper, {})
        lows, highs = zip(*(ranges[root] for root in self._steady.roots))
        return np.append(lower, lows), np.append(upper, highs)

    def maxima(self, lower: Floats, upper: Floats) -> Floats:
        ranges = intervals(self.pieces, lower, upper, self.data)
        spans = [*zip(lower, upper), *(ranges[piece] for piece in self.pieces), (1.0, 1.0)]
        maxima = np.zeros((self.count, self.height))
        for (row, column), weights in self._summed_weights().items():
            maxima[:, row] += times((weights, weights), spans[column])[1]
        return maxima

    def is_convex(self, lower: Floats, upper: Floats) -> bool:
        found = curvatures(self.pieces, lower, upper, self.data)
        return all(
            found[self.pieces[column - self.width]].scaled(weights).convex
            for (_, column), weights in self._summed_weights().items()
            if column >= self.width
        )

    def _summed_weights(self) -> dict[tuple[int, int], Any]:
        """Each (row, column)'s coefficient in all scenarios."""
        summed: dict[tuple[int, int], Any] = {}
        for term, key in enumerate(zip(self.terms.row.tolist(), self.terms.column.tolist())):
            summed[key] = summed.get(key, 0.0) + self._weights(term)
        return summed
