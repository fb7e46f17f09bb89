"""The random rows of several constraints under normal or mixture data, as parts of one program.

An entry is one row under one component. It is at level k if mean(x) + k std(x) <= 0. A deviation
that depends on x gets a column above one cone, so that all levels are linear rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import (
    Floats,
    Ints,
    Mask,
    Matrix,
    entry_rows,
    filled,
    from_entries,
    scaled_rows,
    stacked,
    sums_by,
    widened,
)
from pyomo_chance.expressions.tree import Node, values_of, weighted_sum
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.cone import Cone
from pyomo_chance.problem.probability.gaussian import STANDARD, GaussianRows
from pyomo_chance.problem.probability.moment_maps import moment_maps
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.factored import ONE
from pyomo_chance.problem.rows.nonlinear import ExpressionRows
from pyomo_chance.problem.rows.random import RandomRows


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


class NormalRows:
    """Maps act on the program's columns and then a one. Under one normal, a row is divided by the
    size of its deviation's map, so the two sides of one body have the same deviation."""

    def __init__(self, base: Program, laws: Sequence[LawChance]) -> None:
        self.laws, self.width = laws, base.width
        self.parts: list[Part] = []
        self._pieces = list(dict.fromkeys(piece for law in laws for piece in law.rows.pieces))
        self._piece_columns = {piece: base.width + k for k, piece in enumerate(self._pieces)}
        self._first_std = base.width + len(self._pieces)
        self.scales: Floats = np.zeros(0)  # by which each entry's row is multiplied
        means, certain, lines, owners = self._gather()

        # Entries whose deviations agree at two random points share a column.
        count, width = means.shape
        at = np.square(lines @ np.random.default_rng(0).uniform(1, 2, (width, 2)))
        marks = np.log([1e-300 + sums_by(owners, squares, count) for squares in at.T]).round(11)
        self.varies: Mask = sums_by(owners, np.diff(lines[:, :-1].indptr), count) > 0
        varying = np.flatnonzero(self.varies)
        _, first, shared = np.unique(marks[:, varying], True, True, axis=1)
        self._std_of_entry, self._std_count = np.full(count, -1), len(first)
        self._std_of_entry[varying] = shared
        kept = np.flatnonzero(np.isin(owners, varying[first]))
        kept = kept[np.argsort(self._std_of_entry[owners[kept]], kind="stable")]
        self._owner = self._std_of_entry[owners[kept]]

        columns = np.append(np.arange(self._first_std), ONE)
        width += self._std_count
        self.means, self._lines = (_moved(m, columns, width) for m in (means, lines[kept]))
        fixed = np.sqrt(sums_by(owners, np.square(lines @ np.ones(len(columns))), count))
        columns_of_stds = np.where(self.varies, self._first_std + self._std_of_entry, width - 1)
        cells = np.arange(count), columns_of_stds, np.where(self.varies, 1.0, fixed)
        self.stds = from_entries(*cells, (count, width))
        self.program = with_nonpositive(self._extended(base), _moved(certain, columns, width))

    @property
    def is_small(self) -> bool:
        """Enough so for a dense method to be quick, such as the test of a local optimum."""
        return self.width <= 200 and len(self.varies) <= 100

    def columns_of(self, rows: RandomRows) -> Ints:
        """The program's column for each of [x, pieces, 1]."""
        pieces = [self._piece_columns[piece] for piece in rows.pieces]
        return np.append(np.arange(rows.width), [*pieces, ONE])

    def _gather(self) -> tuple[Matrix, Matrix, Matrix, Ints]:
        """The entries' means, the rows with nothing random, and lines whose norms are the
        deviations, with their entries. All constraints under one normal are mapped at once."""
        normal = [k for k, law in enumerate(self.laws) if law.rows.is_normal]
        mixed = [[k] for k, law in enumerate(self.laws) if not law.rows.is_normal]
        width, count, found = self._first_std + 1, 0, []
        for numbers in filter(None, [normal, *mixed]):
            rows = RandomRows.joined([self.laws[k].rows for k in numbers])
            assert rows.gaussian is not None
            weights, columns = rows.gaussian.weights, self.columns_of(rows)
            is_random = sums_by(rows.terms.row, rows.terms.feature != ONE, rows.height) > 0
            for component in np.flatnonzero(weights > 0).tolist():
                means, lines, source = moment_maps(rows, component)
                sizes = np.sqrt(sums_by(source, (lines * lines).sum(axis=1), rows.height))
                scales = 1 / np.where((sizes > 0) & (len(weights) == 1), sizes, 1.0)
                means = _moved(scaled_rows(means, scales), columns, width)
                lines = _moved(scaled_rows(lines, scales[source]), columns, width)
                owners = count + (np.cumsum(is_random) - 1)[source]
                self.scales = np.append(self.scales, scales[is_random])
                found.append((means[is_random], means[~is_random], lines, owners))
                for k in numbers:
                    own = GaussianRows(self.laws[k]).random
                    entries, count = count + np.arange(len(own)), count + len(own)
                    part = Part(k, component, weights[component], self.laws[k].risk, own, entries)
                    self.parts += [part] * bool(len(own))
        means, certain, lines = (stacked([four[k] for four in found], width) for k in range(3))
        return means, certain, lines, np.concatenate([four[3] for four in found])

    def _extended(self, base: Program) -> Program:
        program = base.with_columns(len(self._pieces), -np.inf, np.inf)
        program = program.with_columns(self._std_count, 0.0, np.inf)
        stds, width = np.arange(self._std_count), program.width + 1
        heads = from_entries(stds, self._first_std + stds, 1.0, (len(stds), width))
        lengths = np.bincount(self._owner, minlength=len(stds))
        # The norm of one number is the larger of it and its negative.
        is_lone = lengths[self._owner] == 1
        sides = [sign * self._lines[is_lone] - heads[lengths == 1] for sign in (1, -1)]
        program = with_nonpositive(program, stacked(sides, width))
        if len(conic := stds[lengths > 1]):
            matrix = stacked([heads[conic], self._lines[~is_lone]], width)
            matrix = matrix[np.argsort(np.append(conic, self._owner[~is_lone]), kind="stable")]
            starts = np.cumsum(lengths[conic] + 1) - lengths[conic] - 1
            cone = Cone(matrix[:, :-1], constants(matrix), starts)
            program = replace(program, cones=(*program.cones, cone))
        if not self._pieces:
            return program
        nodes = tuple(
            weighted_sum([piece, Node("variable", value=column)], [1.0, -1.0])
            for piece, column in self._piece_columns.items()
        )
        pieces = ExpressionRows(nodes, np.zeros(len(nodes)), np.zeros(len(nodes)))
        return replace(program, nonlinear=(*program.nonlinear, pieces))

    def lifted(self, x: Floats) -> Floats:
        """x with the true values of the further columns."""
        x = x[: self.width]
        point = np.concatenate([x, values_of(self._pieces, x, {}), np.zeros(self._std_count)])
        squares = np.square(self._lines @ np.append(point, 1.0))
        point[self._first_std :] = np.sqrt(sums_by(self._owner, squares, self._std_count))
        return point

    def at_levels(self, entries: Ints, levels: Any, stds: Matrix | None = None) -> Matrix:
        """Rows that may not be positive. Only a level that is not negative presses on a cone."""
        stds = (self.stds if stds is None else stds)[entries]
        return self.means[entries] + scaled_rows(stds, filled(levels, len(entries)))

    def _directions(self, point: Floats) -> Matrix:
        """A unit row for each deviation: its lines' values at a lifted point."""
        stds = np.maximum(point[self._first_std :], 1e-300)
        values = self._lines @ np.append(point, 1.0) / stds[self._owner]
        return from_entries(self._owner, np.arange(len(values)), values, (len(stds), len(values)))

    def std_tangents(self, point: Floats) -> Matrix:
        """For each entry that varies, what lies below its deviation and meets it at the point."""
        tangents = self._directions(point) @ self._lines
        return tangents[np.maximum(self._std_of_entry, 0)]

    def turning(self, point: Floats, weights: Floats) -> Matrix:
        """Rows whose squares add up to the entries' weighted squared angles from their directions
        at the point."""
        weights = sums_by(self._std_of_entry[self.varies], weights[self.varies], self._std_count)
        stds, lengths = point[self._first_std :], np.bincount(self._owner, minlength=len(weights))
        counts = (weights > 1e-4 * weights.max(initial=0.0)) & (stds > 0) & (lengths > 1)
        kept = np.flatnonzero(counts[self._owner])
        directions, lines = self._directions(point)[:, kept], self._lines[kept]
        across = sparse.csr_array(lines - directions.T @ (directions @ lines))
        return scaled_rows(across, np.sqrt(weights[self._owner[kept]]) / stds[self._owner[kept]])


def with_nonpositive(program: Program, rows: Matrix, more: Matrix | None = None) -> Program:
    """Adds rows whose last column is their constant. `more` has their entries in later columns."""
    matrix = widened(rows[:, :-1], program.width)
    matrix = matrix if more is None else matrix + widened(more, program.width)
    matrix.eliminate_zeros()
    return program.with_rows(matrix, -np.inf, -constants(rows))


def constants(rows: Matrix) -> Floats:
    return np.asarray(rows[:, [-1]].toarray().ravel())


def _moved(matrix: Matrix, columns: Ints, width: int) -> Matrix:
    """With each column at a new place, of which ONE is the last."""
    places = columns[matrix.indices] % width
    return from_entries(entry_rows(matrix), places, matrix.data, (matrix.shape[0], width))
