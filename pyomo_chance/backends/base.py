"""The interface of a back end: it holds one program, takes edits, and solves again."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import (
    Floats,
    Ints,
    Matrix,
    entry_rows,
    filled,
    scaled_rows,
    stacked,
    widened,
)
from pyomo_chance.clock import Clock
from pyomo_chance.errors import ChanceError
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.nonlinear import NonlinearRows
from pyomo_chance.problem.scaling import objective_scale, rescaled, row_scales


class Status(Enum):
    OPTIMAL = "optimal"  # to the requested gap, with a valid bound
    LOCAL = "local"  # a stationary or inexact point, with a weaker bound or none
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"  # from `solve`, this also means feasible
    DIVERGED = "diverged"  # a local solver's sign of unboundedness, which proves nothing
    STOPPED = "stopped"  # by the clock
    FAILED = "failed"


@dataclass(frozen=True)
class Solution:
    status: Status
    x: Floats | None = None
    value: float = math.inf
    bound: float = -math.inf
    # The objective's rate of change with each linear row's binding side: <= 0 at an upper one.
    duals: Floats | None = None
    nonlinear_duals: Floats | None = None  # likewise, from a local NLP solver
    cone_duals: Floats | None = None  # one for each row of each cone, within that cone


class Backend(ABC):
    """Rows and the objective are scaled on the way in, so a solver's absolute tolerances are
    relative ones. Subclasses see the scaled program, callers their own."""

    name: str
    # If set, a local solver takes only this many steps, and its point need not be feasible.
    steps: int | None = None
    # Checks a claim on a program, given the gap, and returns what stands of it.
    referee: Callable[[Program, Solution, float], Solution] | None = None

    def __init__(self, program: Program, options: Mapping[str, Any], clock: Clock) -> None:
        self.options = options
        self.clock = clock
        self._cost_scale = objective_scale(program)
        self._row_scales = row_scales(program.matrix)
        self._settled = rescaled(program, self._cost_scale, self._row_scales)
        self._new_rows: list[Matrix] = []
        # What changed since the last solve, for solvers that cannot take edits one by one.
        self._edits = {"structure"}

    @property
    def width(self) -> int:
        return self._settled.width

    @property
    def height(self) -> int:
        return len(self._row_scales)

    @property
    def program(self) -> Program:
        """The program as it stands, in the caller's units."""
        return rescaled(self._program, 1 / self._cost_scale, 1 / self._row_scales)

    @property
    def _program(self) -> Program:
        """The scaled program as it stands."""
        if self._new_rows:
            matrix = stacked([self._settled.matrix, *self._new_rows], self.width)
            self._settled, self._new_rows = replace(self._settled, matrix=matrix), []
        return self._settled

    def solve(
        self, start: Floats | None = None, gap: float = 1e-9, proves: bool = True
    ) -> Solution:
        """`start` is a hint; `gap` is the relative gap at which a search may stop.

        A verdict is always checked. So is the bound, or without `proves` there is none.
        """
        raw = self._raw(start, gap)
        if not proves and raw.x is not None and self._settled.has_integers:
            proves = not self._program.holds(self._program.snapped(raw.x))  # it may lean on an M
        if not proves and raw.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            raw = replace(raw, bound=-math.inf)
        elif self.referee is not None:
            raw = self.referee(self._program, raw, gap)
        return self._in_callers_units(raw)

    def claim(self, start: Floats | None = None, gap: float = 1e-9) -> Solution:
        """The library's word, unchecked. With INFEASIBLE, any duals are a ray that may prove it."""
        return self._in_callers_units(self._raw(start, gap))

    def _raw(self, start: Floats | None, gap: float) -> Solution:
        if self.clock.expired:
            return Solution(Status.STOPPED)
        if self._settled.has_crossed_bounds:
            return Solution(Status.INFEASIBLE)
        raw = self._solve(start, gap) if self.width else self._solve_without_columns()
        self._edits = set()
        return raw

    def _in_callers_units(self, raw: Solution) -> Solution:
        def priced(duals: Floats | None, scales: Any = 1.0) -> Floats | None:
            return None if duals is None else duals * scales / self._cost_scale

        value, bound = raw.value / self._cost_scale, raw.bound / self._cost_scale
        bound = math.inf if raw.status is Status.INFEASIBLE else min(bound, value)
        duals = (
            priced(raw.duals, self._row_scales),
            priced(raw.nonlinear_duals),
            priced(raw.cone_duals),
        )
        return Solution(raw.status, raw.x, value, bound, *duals)

    def _solve_without_columns(self) -> Solution:
        program, x = self._program, np.zeros(0)
        if not program.holds(x):
            return Solution(Status.INFEASIBLE)
        return Solution(Status.OPTIMAL, x, program.offset, program.offset, np.zeros(self.height))

    def add_rows(self, matrix: Any, lower: Any, upper: Any) -> Ints:
        """Returns the new rows' numbers."""
        matrix = widened(matrix, self.width)
        scales = row_scales(matrix)
        matrix = scaled_rows(matrix, scales)
        lower, upper = lower * scales, upper * scales
        self._new_rows.append(matrix)
        self._row_scales = np.append(self._row_scales, scales)
        self._settled = replace(
            self._settled,
            row_lower=np.append(self._settled.row_lower, lower),
            row_upper=np.append(self._settled.row_upper, upper),
        )
        self._rows_added(matrix, lower, upper)
        return np.arange(self.height - len(scales), self.height)

    def add_nonlinear(self, rows: NonlinearRows) -> Ints:
        """For a back end of a nonlinear class. Returns the rows' numbers among the nonlinear."""
        first = sum(len(block.upper) for block in self._settled.nonlinear)
        self._settled = replace(self._settled, nonlinear=(*self._settled.nonlinear, rows))
        self._edits.add("structure")
        return first + np.arange(len(rows.upper))

    def set_nonlinear_upper(self, rows: Ints, upper: Floats) -> None:
        blocks = tuple(map(copy, self._settled.nonlinear))
        limits = np.concatenate([block.upper for block in blocks])
        limits[rows] = upper
        for block in blocks:
            block.upper, limits = limits[: len(block.upper)], limits[len(block.upper) :]
        self._settled = replace(self._settled, nonlinear=blocks)
        self._edits.add("structure")

    def add_columns(self, cost: Floats, lower: Any, upper: Any, entries: Any = None) -> Ints:
        """Continuous columns, with `entries` (a row each) in the existing rows."""
        count, first = len(cost), self.width
        entries = widened(sparse.csr_array((count, 0)) if entries is None else entries, self.height)
        entries = entries.copy()
        entries.data = entries.data * self._row_scales[entries.indices]
        program = self._program if entries.nnz else self._settled
        program = program.with_columns(count, lower, upper, cost * self._cost_scale)
        if entries.nnz:
            placed = (entries.data, (entries.indices, first + entry_rows(entries)))
            matrix = program.matrix + sparse.csr_array(placed, shape=program.matrix.shape)
            program = replace(program, matrix=matrix)
        self._settled = program
        self._columns_added(first, entries)
        return np.arange(first, self.width)

    def delete_rows(self, rows: Ints) -> None:
        """Later rows move up."""
        program, kept = self._program, np.ones(self.height, bool)
        kept[rows] = False
        self._row_scales = self._row_scales[kept]
        self._settled = replace(
            program,
            matrix=program.matrix[kept],
            row_lower=program.row_lower[kept],
            row_upper=program.row_upper[kept],
        )
        self._rows_deleted(np.flatnonzero(~kept))

    def set_row_bounds(self, rows: Ints, lower: Any, upper: Any) -> None:
        self._settled.row_lower[rows] = lower * self._row_scales[rows]
        self._settled.row_upper[rows] = upper * self._row_scales[rows]
        self._row_bounds_set(rows)

    def set_bounds(self, columns: Ints, lower: Any, upper: Any) -> None:
        self._settled.lower[columns] = lower
        self._settled.upper[columns] = upper
        self._bounds_set(columns)

    def set_cost(self, cost: Floats) -> None:
        """The linear part of the objective, for every column."""
        program, previous = self._settled, self._cost_scale
        cost = filled(cost, self.width)
        if program.hessian is None and program.nonlinear_cost is None:
            self._cost_scale = objective_scale(replace(program, cost=cost))
        offset = program.offset * self._cost_scale / previous
        self._settled = replace(program, cost=cost * self._cost_scale, offset=offset)
        self._cost_set()

    @abstractmethod
    def _solve(self, start: Floats | None, gap: float) -> Solution: ...

    def _rows_added(self, matrix: Matrix, lower: Floats, upper: Floats) -> None:
        self._edits.add("structure")

    def _columns_added(self, first: int, entries: Matrix) -> None:
        self._edits.add("structure")

    def _rows_deleted(self, rows: Ints) -> None:
        self._edits.add("structure")

    def _row_bounds_set(self, rows: Ints) -> None:
        self._edits.add("structure")

    def _bounds_set(self, columns: Ints) -> None:
        self._edits.add("structure")

    def _cost_set(self) -> None:
        self._edits.add("cost")

    def _option_error(self, option: str) -> ChanceError:
        return ChanceError(
            f"solvers.yml: {self.name} has no option {option!r}, or not with the value "
            f"{self.options[option]!r}. See that solver's manual."
        )

    def _apply_options(self, settings: Any) -> None:
        """For libraries whose settings are attributes of an object."""
        for option, value in self.options.items():
            try:
                setattr(settings, option, value)
            except (AttributeError, TypeError, ValueError) as error:
                raise self._option_error(option) from error
