"""Second-order cones, any number of them in one matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pyomo_chance.arrays import (
    Floats,
    Ints,
    Matrix,
    from_entries,
    ranges,
    row_maxima,
    scaled_rows,
    stacked,
)
from pyomo_chance.problem.rows.nonlinear import FunctionRows, NonlinearRows
from pyomo_chance.problem.tolerance import ROW_TOLERANCE, row_sizes


@dataclass(frozen=True)
class Cone:
    """v[0] >= norm(v[1:]), for each stretch v of matrix @ x + constant from one of `starts` on."""

    matrix: Matrix
    constant: Floats
    starts: Ints = field(default_factory=lambda: np.zeros(1, np.intp))

    @classmethod
    def joined(cls, cones: Sequence["Cone"], width: int) -> "Cone":
        firsts = np.cumsum([0, *(len(cone.constant) for cone in cones)])
        starts = [cone.starts + first for cone, first in zip(cones, firsts)]
        constant = np.concatenate([np.zeros(0), *(cone.constant for cone in cones)])
        matrix = stacked([cone.matrix for cone in cones], width)
        return cls(matrix, constant, np.concatenate([np.zeros(0, np.intp), *starts]))

    @cached_property
    def lengths(self) -> Ints:
        return np.diff(self.starts, append=len(self.constant))

    def each(self) -> Iterator["Cone"]:
        for start, end in pairwise([*self.starts, len(self.constant)]):
            yield Cone(self.matrix[start:end], self.constant[start:end])

    def take(self, chosen: Ints) -> "Cone":
        lengths = self.lengths[chosen]
        rows = ranges(self.starts[chosen], lengths)
        return Cone(self.matrix[rows], self.constant[rows], np.cumsum(lengths) - lengths)

    @cached_property
    def scales(self) -> Floats:
        """For each row, what brings the largest coefficient of its cone to one."""
        sizes = np.maximum.reduceat(row_maxima(self.matrix, np.abs(self.matrix.data)), self.starts)
        return np.repeat(1 / np.where(sizes > 0, sizes, 1.0), self.lengths)

    def scaled(self, scales: Floats) -> "Cone":
        return replace(
            self, matrix=scaled_rows(self.matrix, scales), constant=self.constant * scales
        )

    def at(self, x: Floats) -> Floats:
        return self.matrix @ x[: self.matrix.shape[1]] + self.constant

    def norms(self, v: Floats) -> Floats:
        """Of each stretch without its first number."""
        squares = v * v
        squares[self.starts] = 0.0
        return np.sqrt(np.add.reduceat(squares, self.starts))

    def excess(self, x: Floats) -> Floats:
        v = self.at(x)
        return self.norms(v) - v[self.starts]

    def sizes(self, x: Floats) -> Floats:
        return np.maximum.reduceat(row_sizes(self.matrix, self.constant, x), self.starts)

    def holds(self, x: Floats) -> bool:
        return bool(np.all(self.excess(x) <= ROW_TOLERANCE * self.sizes(x)))

    def normals(self, x: Floats) -> Floats:
        """Weights on the rows that give each cone's excess at x, and its tangent there."""
        v = self.at(x)
        norms = self.norms(v)
        weights = v / np.repeat(np.where(norms > 0, norms, 1.0), self.lengths)
        weights[self.starts] = -1.0
        return weights

    def as_rows(self) -> NonlinearRows:
        def function(x: Floats) -> tuple[Floats, Matrix]:
            return self.excess(x), self.combined(self.normals(x))[0]

        return FunctionRows(
            function, np.full(len(self.starts), -np.inf), np.zeros(len(self.starts))
        )

    def combined(self, weights: Floats) -> tuple[Matrix, Floats]:
        """Each cone's rows added up, as matrix @ x + constants."""
        owners = np.repeat(np.arange(len(self.starts)), self.lengths)
        sums = from_entries(
            owners, np.arange(len(owners)), weights, (len(self.starts), len(owners))
        )
        return sums @ self.matrix, sums @ self.constant
