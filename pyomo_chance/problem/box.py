"""Interval arithmetic on linear rows."""

from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats, Matrix, entry_rows, stacked, sums_by
from pyomo_chance.problem.program import Program


def box_maxima(matrix: Matrix, lower: Floats, upper: Floats) -> Floats:
    """Each row's largest value over the box."""
    return sums_by(entry_rows(matrix), _largest_terms(matrix, lower, upper), matrix.shape[0])


def _largest_terms(matrix: Matrix, lower: Floats, upper: Floats) -> Floats:
    ends = np.where(matrix.data > 0, upper[matrix.indices], lower[matrix.indices])
    return matrix.data * np.where(matrix.data == 0, 0.0, ends)


def one_sided(program: Program) -> tuple[Matrix, Floats]:
    """The linear rows as matrix @ x <= limits."""
    above, below = program.row_upper < np.inf, program.row_lower > -np.inf
    matrix = stacked([program.matrix[above], -program.matrix[below]], program.width)
    return matrix, np.append(program.row_upper[above], -program.row_lower[below])


def reach(matrix: Matrix, limits: Floats, lower: Floats, upper: Floats) -> Floats:
    """For each entry, the most that sign(coefficient) * variable can be while its row holds."""
    rows, height = entry_rows(matrix), len(limits)
    least = -_largest_terms(-matrix, lower, upper)
    is_open = np.isinf(least)
    least[is_open] = 0.0
    rounding = 1e-15 * (np.bincount(rows, np.abs(least), height) + np.abs(limits))
    room = (limits - np.bincount(rows, least, height) + rounding)[rows] + least
    room[np.bincount(rows, is_open, height)[rows] > is_open] = np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        return room / np.abs(matrix.data)


def boxed(program: Program, centre: Floats, radius: float) -> Program:
    """The program within `radius` of the centre in every variable."""
    lower = np.maximum(program.lower, centre - radius)
    return replace(program, lower=lower, upper=np.minimum(program.upper, centre + radius))


def propagated(program: Program, rounds: int = 8) -> Program:
    """The program with the variable bounds that its linear rows imply, one row at a time."""
    matrix, limits = one_sided(program)
    matrix.eliminate_zeros()
    columns, rising = matrix.indices, matrix.data > 0
    lower, upper = program.lower, program.upper
    for _ in range(rounds if matrix.nnz else 0):
        ends = reach(matrix, limits, lower, upper)
        new_lower, new_upper = lower.copy(), upper.copy()
        np.minimum.at(new_upper, columns[rising], ends[rising])
        np.maximum.at(new_lower, columns[~rising], -ends[~rising])
        new_lower = np.where(program.integer, np.ceil(new_lower - 1e-6), new_lower)
        new_upper = np.where(program.integer, np.floor(new_upper + 1e-6), new_upper)
        if np.any(new_lower > new_upper):  # infeasible, or nearly: a solver is to say which
            break
        settled = np.array_equal(new_lower, lower) and np.array_equal(new_upper, upper)
        lower, upper = new_lower, new_upper
        if settled:
            break
    return replace(program, lower=lower, upper=upper)
