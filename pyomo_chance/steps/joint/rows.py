"""The random rows of several constraints under normal or mixture data, as parts of one program.

An entry is one row under one component. It is at level k if mean(x) + k std(x) <= 0. A deviation
that depends on x gets a column above one cone, so that all levels are linear rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Mask, Matrix, from_entries, sums_by, widened
from pyomo_chance.expressions.tree import Node, values_of, weighted_sum
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.probability.gaussian import STANDARD
from pyomo_chance.problem.program import Cone, Program
from pyomo_chance.problem.rows.factored import ONE, Terms
from pyomo_chance.problem.rows.nonlinear import ExpressionRows


@dataclass(frozen=True)
class Part:
    """One component of one constraint."""

    law: int
    component: int
    weight: float
    risk: float  # of the whole constraint
    rows: Ints  # the constraint's random rows
    entries: Ints

    @property
    def least_level(self) -> float:
        """Below it, one row of this component alone would use up the risk."""
        return -STANDARD.inv_cdf(self.risk / self.weight) if self.risk < self.weight else -math.inf

    @property
    def far_level(self) -> float:
        """Above it, all rows together take a negligible share of the risk."""
        return -STANDARD.inv_cdf(1e-8 * self.risk / len(self.rows))


class _Block(NamedTuple):
    """A row's random terms, as a matrix from these columns to these features."""

    features: Ints
    columns: Ints
    matrix: Floats


class NormalRows:
    """Maps act on the program's columns and then a one. A row is divided by its largest random
    coefficient, so two sides of one body share their deviation."""

    def __init__(self, base: Program, laws: Sequence[LawChance]) -> None:
        self.laws, self.width = laws, base.width
        self.parts: list[Part] = []
        self._pieces = list(dict.fromkeys(piece for law in laws for piece in law.rows.pieces))
        self._piece_columns = {piece: base.width + k for k, piece in enumerate(self._pieces)}
        self._means: list[tuple[Ints, Floats]] = []
        self._certain: list[tuple[Ints, Floats]] = []
        self._spreads: list[tuple[Ints, Floats]] = []
        self._spread_numbers: list[int] = []
        for number, law in enumerate(laws):
            self._add(number, law)
        self.spread_of_entry = np.array(self._spread_numbers, dtype=np.intp)
        varies = np.array([np.any(columns != ONE) for columns, _ in self._spreads], dtype=bool)
        self.varies: Mask = varies[self.spread_of_entry]
        self._varying, self._first_std = np.flatnonzero(varies), base.width + len(self._pieces)
        self.program = self._extended(base)
        width, entries = self.program.width + 1, np.arange(len(self._means))
        self.means = _stacked(self._means, width)
        self._spread = _stacked([(c, row) for c, block in self._spreads for row in block], width)
        heights = [len(block) for _, block in self._spreads]
        self._owner = np.repeat(np.arange(len(heights)), heights)
        fixed = np.array([np.linalg.norm(block) for _, block in self._spreads])
        columns = np.where(varies, self._first_std + np.cumsum(varies) - 1, width - 1)
        cells = columns[self.spread_of_entry], np.where(varies, 1.0, fixed)[self.spread_of_entry]
        self.stds = from_entries(entries, *cells, (len(entries), width))

    @property
    def is_small(self) -> bool:
        """Enough so for a dense method to be quick, such as the test of a local optimum."""
        return self.width <= 200 and len(self.varies) <= 100

    def columns_of(self, law: LawChance) -> Ints:
        """The program's column for each of the constraint's [x, pieces, 1]."""
        pieces = [self._piece_columns[piece] for piece in law.rows.pieces]
        return np.append(np.arange(law.rows.width), [*pieces, ONE])

    def _add(self, number: int, law: LawChance) -> None:
        terms, gaussian = law.rows.terms, law.rows.gaussian
        columns = self.columns_of(law)[terms.column] if law.rows.pieces else terms.column
        assert gaussian is not None
        spans = [slice(*terms.starts[row : row + 2]) for row in range(terms.height)]
        blocks = {row: _random_block(terms, columns, span) for row, span in enumerate(spans)}
        sizes = {row: np.abs(b.matrix).max() for row, b in blocks.items() if b.matrix.any()}
        for span in (span for row, span in enumerate(spans) if row not in sizes):
            self._certain.append((columns[span], terms.coefficient[span]))
        for component in np.flatnonzero(gaussian.weights > 0) if sizes else ():
            entries = len(self._means) + np.arange(len(sizes))
            weight, rows = float(gaussian.weights[component]), np.array(list(sizes))
            self.parts.append(Part(number, int(component), weight, law.risk, rows, entries))
            means = terms.coefficient * np.append(gaussian.means[component], 1.0)[terms.feature]
            factor, known = _without_empty_columns(gaussian.factors[component]), {}
            for row, size in sizes.items():
                self._means.append((columns[spans[row]], means[spans[row]] / size))
                features, used, matrix = blocks[row]
                matrix = matrix / math.copysign(size, matrix.flat[np.flatnonzero(matrix)[0]])
                key = features.tobytes(), used.tobytes(), (matrix.round(13) + 0.0).tobytes()
                if key not in known:
                    known[key] = len(self._spreads)
                    self._spreads.append((used, _compact(factor[features].T @ matrix)))
                self._spread_numbers.append(known[key])

    def _extended(self, base: Program) -> Program:
        program = base.with_columns(len(self._pieces), -np.inf, np.inf)
        program = program.with_columns(len(self._varying), 0.0, np.inf)
        width, linear, cones = program.width + 1, list(self._certain), []
        for column, number in enumerate(self._varying, self._first_std):
            used, block = self._spreads[number]
            if len(block) == 1:  # the norm of one number is the larger of it and its negative
                linear += [(np.append(used, column), np.append(s * block, -1.0)) for s in (1, -1)]
            elif len(block):
                rows = [
                    (np.array([column]), np.ones(1)),
                    *((used, row) for row in block * (used != ONE)),
                ]
                constant = np.append(0.0, block[:, used == ONE].sum(axis=1))
                cones.append(Cone(_stacked(rows, width - 1), constant))
        program = with_nonpositive(program, _stacked(linear, width))
        nodes = tuple(
            weighted_sum([piece, Node("variable", value=column)], [1.0, -1.0])
            for piece, column in self._piece_columns.items()
        )
        pieces = (
            [ExpressionRows(nodes, np.zeros(len(nodes)), np.zeros(len(nodes)))] if nodes else []
        )
        return replace(program, cones=(*base.cones, *cones), nonlinear=(*base.nonlinear, *pieces))

    def lifted(self, x: Floats) -> Floats:
        """x with the true values of the further columns."""
        x = x[: self.width]
        point = np.concatenate([x, values_of(self._pieces, x, {}), np.zeros(len(self._varying))])
        point[self._first_std :] = self._norms(self._spread @ np.append(point, 1.0))[self._varying]
        return point

    def _norms(self, loadings: Floats) -> Floats:
        return np.sqrt(sums_by(self._owner, np.square(loadings), len(self._spreads)))

    def at_levels(self, entries: Ints, levels: Any, stds: Matrix | None = None) -> Matrix:
        """Rows that may not be positive. Only a level that is not negative presses on a cone."""
        stds = (self.stds if stds is None else stds)[entries]
        return self.means[entries] + diagonal(np.broadcast_to(levels, len(entries))) @ stds

    def std_tangents(self, point: Floats) -> Matrix:
        """Each entry's, which lies below its deviation."""
        loadings = self._spread @ np.append(point, 1.0)
        directions = loadings / np.maximum(self._norms(loadings), 1e-300)[self._owner]
        shape = (len(self._spreads), len(loadings))
        summing = from_entries(self._owner, np.arange(len(loadings)), directions, shape)
        return (summing @ self._spread)[self.spread_of_entry]

    def turning(self, point: Floats, weights: Floats) -> Matrix:
        """Rows whose squares add up to the entries' weighted squared angles from their directions
        at the point."""
        weights = sums_by(self.spread_of_entry, weights * self.varies, len(self._spreads))
        rows = []
        for number in np.flatnonzero(weights > 1e-4 * weights.max(initial=0.0)):
            used, block = self._spreads[number]
            loadings = block @ np.append(point, 1.0)[used]
            if len(block) > 1 and (variance := loadings @ loadings) > 0:
                across = block - np.outer(loadings, loadings @ block) / variance
                rows += [(used, row) for row in across * math.sqrt(weights[number] / variance)]
        return _stacked(rows, self.program.width + 1)


def with_nonpositive(program: Program, rows: Matrix, more: Matrix | None = None) -> Program:
    """Adds rows whose last column is their constant. `more` has their entries in later columns."""
    matrix = widened(rows[:, :-1], program.width)
    matrix = matrix if more is None else matrix + widened(more, program.width)
    return program.with_rows(matrix, -np.inf, -rows[:, [-1]].toarray().ravel())


def diagonal(values: Any) -> Matrix:
    return sparse.diags_array(values, shape=(len(values), len(values)), format="csr", dtype=float)


def _random_block(terms: Terms, columns: Ints, span: slice) -> _Block:
    random = span.start + np.flatnonzero(terms.feature[span] != ONE)
    features, down = np.unique(terms.feature[random], return_inverse=True)
    used, across = np.unique(columns[random], return_inverse=True)
    cells = sums_by(down * len(used) + across, terms.coefficient[random], len(features) * len(used))
    return _Block(features, used, cells.reshape(len(features), len(used)))


def _without_empty_columns(factor: Any) -> Any:
    if not sparse.issparse(factor):
        return factor
    used, indices = np.unique(factor.indices, return_inverse=True)
    factor = sparse.csr_array((factor.data, indices, factor.indptr), (factor.shape[0], len(used)))
    return factor.toarray() if factor.shape[0] <= 500 else factor


def _compact(spread: Floats) -> Floats:
    """A map with the same norm, and no more rows than its rank where that is small."""
    spread = spread[spread.any(axis=1)]
    if len(spread) <= max(spread.shape[1], 1):
        return spread
    triangle = np.array(np.linalg.qr(spread, mode="r"))
    triangle[np.abs(triangle) < 1e-13 * np.linalg.norm(spread, axis=0)] = 0.0
    return np.asarray(triangle[triangle.any(axis=1)])


def _stacked(rows: Sequence[tuple[Ints, Floats]], width: int) -> Matrix:
    """From each row's columns and entries. ONE is the last column."""
    owners = np.repeat(np.arange(len(rows)), [len(columns) for columns, _ in rows])
    columns = np.concatenate([np.zeros(0, np.intp), *(columns for columns, _ in rows)]) % width
    entries = np.concatenate([np.zeros(0), *(entries for _, entries in rows)])
    return from_entries(owners, columns, entries, (len(rows), width))
