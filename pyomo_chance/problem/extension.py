"""What a formulation adds to a program, in named groups that can become Pyomo components."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix, filled, stacked, widened
from pyomo_chance.problem.program import Cone, Program
from pyomo_chance.problem.rows.nonlinear import NonlinearRows


@dataclass(frozen=True)
class Columns:
    positions: Ints
    lower: Floats
    upper: Floats
    integer: bool
    per_scenario: bool


@dataclass(frozen=True)
class Rows:
    matrix: Matrix
    lower: Floats
    upper: Floats


@dataclass
class Extension:
    """New columns are numbered from `width`, that of the program that is extended."""

    width: int
    columns: dict[str, Columns] = field(default_factory=dict)
    rows: dict[str, Rows] = field(default_factory=dict)
    cones: list[Cone] = field(default_factory=list)
    nonlinear: dict[str, NonlinearRows] = field(default_factory=dict)
    # The column to minimize instead of the program's objective, if any.
    objective: int | None = None
    is_in_cost_units: bool = True  # whether that column counts as the objective does
    big_m: Floats | None = None  # a row a scenario, a column a row

    def add_columns(
        self,
        name: str,
        count: int,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        integer: bool = False,
        per_scenario: bool = False,
    ) -> Ints:
        positions = np.arange(self.width, self.width + count)
        bounds = filled(lower, count), filled(upper, count)
        self.columns[name] = Columns(positions, *bounds, integer, per_scenario)
        self.width += count
        return positions

    def add_rows(self, name: str, matrix: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        matrix = widened(matrix, self.width)
        count = matrix.shape[0]
        self.rows[name] = Rows(matrix, filled(lower, count), filled(upper, count))

    def applied_to(self, program: Program) -> Program:
        for group in self.columns.values():
            count = len(group.positions)
            program = program.with_columns(count, group.lower, group.upper, integer=group.integer)
        groups = self.rows.values()
        program = replace(
            program,
            matrix=stacked([program.matrix, *(group.matrix for group in groups)], self.width),
            row_lower=np.concatenate([program.row_lower, *(group.lower for group in groups)]),
            row_upper=np.concatenate([program.row_upper, *(group.upper for group in groups)]),
            cones=(*program.cones, *self.cones),
            nonlinear=(*program.nonlinear, *self.nonlinear.values()),
        )
        if self.objective is None:
            return program
        return program.with_cost(np.arange(self.width) == self.objective)
