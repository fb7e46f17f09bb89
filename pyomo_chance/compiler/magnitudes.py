"""Estimates how large each variable will be, from the model's rows alone.

A term that matters is about as large as the rest of its row. So sizes spread from the rows'
constants to their variables, and from those to further rows. A far bound, an idle row, a big M and
a negligible coefficient all suggest too much, so a variable takes a low one of its suggestions.
Everything here is a base-2 logarithm, and a change of units only shifts it.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix, entry_rows, filled, sums_by
from pyomo_chance.expressions.magnitudes import Growth
from pyomo_chance.problem.box import propagated
from pyomo_chance.problem.program import Program

_BINDING_VOTES, _QUANTILE = 4.0, 0.25
_MOST_ROUNDS = 200
_NEXT_TO_NOTHING = 13.0
# A row that the origin violates by this many doublings more than its terms can mend raises them.
_SHORTFALL = 8.0


class Trust(IntEnum):
    """Rows give sizes to their variables in this order."""

    BINDING = 0  # chance rows and equalities
    LIMIT = 1  # other rows with a constant
    BOUND = 2  # bounds, and the unit of integers
    COST = 3


def logs(values: Any) -> Floats:
    """-inf stands for no size at all."""
    with np.errstate(divide="ignore"):
        return np.where(np.isfinite(values), np.log2(np.abs(values)), -np.inf)


def largest(groups: Ints, values: Floats, count: int) -> Floats:
    maxima = np.full(count, -np.inf)
    np.maximum.at(maxima, groups, values)
    return maxima


def ordinary(groups: Ints, values: Floats, count: int) -> Floats:
    """Each group's largest value, apart from those far above its lower ones: a penalty or a big M
    stands on a variable that is mostly zero."""
    groups, values = groups[values > -np.inf], values[values > -np.inf]
    low = np.full(count, np.inf)
    if len(groups):
        members, quartiles = _low_quantiles(groups, values, np.ones(len(groups)))
        low[members] = quartiles
    near = values <= low[groups] + _NEXT_TO_NOTHING
    return largest(groups[near], values[near], count)


class Evidence:
    """Rows, as the sizes of their constants and of their terms coefficient * |x| ** degree."""

    def __init__(self) -> None:
        self._terms: list[tuple[Any, ...]] = []
        self._rows: list[tuple[Any, ...]] = []
        self._height = 0

    def add(
        self,
        matrix: Matrix,
        constants: Floats,
        trust: Any,
        is_forcing: Any = False,
        curved: Sequence[tuple[int, Growth]] = (),
    ) -> None:
        """`is_forcing` where the origin violates a row. `curved` are further terms, by row."""
        count, first, constants = len(constants), self._height, logs(constants)
        rows = first + entry_rows(matrix)
        self._terms.append((rows, matrix.indices, logs(matrix.data), np.ones(len(rows))))
        more = [(first + row, j, *term) for row, part in curved for j, term in part.terms.items()]
        self._terms.append(tuple(np.reshape(more, (-1, 4)).T))
        for row, part in curved:
            constants[row] = max(constants[row], part.constant)
        self._rows.append((constants, filled(trust, count), filled(is_forcing, count)))
        self._height += count

    def magnitudes(self, program: Program) -> Floats:
        return _Spreading(program, self._terms, self._rows).run()


class _Spreading:
    def __init__(
        self, program: Program, terms: list[tuple[Any, ...]], rows: list[tuple[Any, ...]]
    ) -> None:
        row, column, coefficient, degree = map(np.concatenate, zip(*terms))
        real = np.isfinite(coefficient) & (degree != 0)
        self.row, self.column = row[real].astype(np.intp), column[real].astype(np.intp)
        self.coefficient, self.degree = coefficient[real], degree[real]
        self.constant, self.trust, self.is_forcing = map(np.concatenate, zip(*rows))
        self.integer = program.integer
        box = propagated(program)
        self.least = np.maximum(logs(box.near_origin), np.where(self.integer, 0.0, -np.inf))
        self.declared, self.implied = _reach(program), _reach(box)
        self.size = np.full(program.width, np.nan)

    def run(self) -> Floats:
        for stage in Trust:
            if stage is Trust.BOUND:
                self._settle(np.flatnonzero(self.integer & np.isnan(self.size)), 0.0)
            self._spread(stage)
        for _ in range(_MOST_ROUNDS // 10):  # what is left has relative sizes only
            unknown = self.column[np.isnan(self.size[self.column])]
            if len(unknown):
                self._settle(unknown[:1], 0.0)
                self._spread(Trust.COST)
        self._settle(np.flatnonzero(np.isnan(self.size)), 0.0)
        self._raise_to_forced()
        return self.size

    def _settle(self, columns: Ints, sizes: Any) -> None:
        implied = self.implied[columns]
        implied = np.where(implied > sizes - 33, implied, np.inf)  # or it is zero but for rounding
        sizes = np.minimum(sizes, np.minimum(implied, self.declared[columns]))
        self.size[columns] = np.maximum(sizes, self.least[columns])

    def _terms(self, chosen: Any) -> Floats:
        return self.coefficient[chosen] + self.degree[chosen] * self.size[self.column[chosen]]

    def _spread(self, stage: Trust) -> None:
        height, width = len(self.constant), len(self.size)
        has_constant = self.constant > -np.inf
        counts = (self.trust <= stage) | ((self.trust == Trust.LIMIT) & ~has_constant)
        is_heard = self.trust <= max(stage, Trust.BOUND)
        live = np.arange(len(self.row))
        for _ in range(_MOST_ROUNDS):
            unknown = np.isnan(self.size[self.column[live]])
            is_open = sums_by(self.row[live], unknown, height) > 0
            known, asking = live[~unknown & is_open[self.row[live]]], live[unknown]
            live = np.append(known, asking)
            rows = np.append(self.row[known], np.flatnonzero(is_open))
            row_size = ordinary(rows, np.append(self._terms(known), self.constant[is_open]), height)
            sure = known[~self.integer[self.column[known]] | (stage >= Trust.BOUND)]
            is_sized = counts & (has_constant | (np.bincount(self.row[sure], minlength=height) > 0))
            is_ready = sums_by(self.column[asking], is_sized[self.row[asking]], width) > 0
            speaks = is_heard & (row_size > -np.inf)
            votes = asking[is_ready[self.column[asking]] & speaks[self.row[asking]]]
            if not len(votes):
                return
            sizes = (row_size[self.row[votes]] - self.coefficient[votes]) / self.degree[votes]
            self._elect(self.row[votes], self.column[votes], sizes)

    def _elect(self, rows: Ints, columns: Ints, sizes: Floats) -> None:
        """A limit far below all that the binding rows suggest stands for "about zero"."""
        binds = self.trust[rows] == Trust.BINDING
        floor = -largest(columns[binds], -sizes[binds], len(self.size))[columns] - _NEXT_TO_NOTHING
        kept = (sizes >= floor) | (floor == np.inf)
        weights = np.where(binds, _BINDING_VOTES, 1.0)
        self._settle(*_low_quantiles(columns[kept], sizes[kept], weights[kept]))

    def _raise_to_forced(self) -> None:
        """A constant that is next to nothing may have made a whole group of variables too small."""
        sizes = largest(self.row, self._terms(slice(None)), len(self.constant))
        lack = np.where(self.is_forcing > 0, self.constant, -np.inf)[self.row] - sizes[self.row]
        short = (lack > _SHORTFALL + np.log2(np.bincount(self.row)[self.row])) & (self.degree > 0)
        rise = largest(self.column[short], (lack / self.degree)[short], len(self.size))
        raised = np.flatnonzero(rise > 0)
        self._settle(raised, self.size[raised] + rise[raised])


def _reach(box: Program) -> Floats:
    reach = logs(np.maximum(-box.lower, box.upper))
    return np.where(reach > -np.inf, reach, np.inf)


def _low_quantiles(groups: Ints, values: Floats, weights: Floats) -> tuple[Ints, Floats]:
    order = np.lexsort((values, groups))
    members, starts = np.unique(groups[order], return_index=True)
    before = np.append(0.0, np.cumsum(weights[order]))
    wanted = before[starts] + _QUANTILE * np.add.reduceat(weights[order], starts)
    return members, values[order][np.searchsorted(before, wanted) - 1]
