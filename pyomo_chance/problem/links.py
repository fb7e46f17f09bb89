"""Rows like x <= 1e9 y, in which an integer's tolerance is worth more than all the rest."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import (
    Floats,
    Mask,
    entry_rows,
    row_maxima,
    scaled_columns,
    stacked,
    sums_by,
)
from pyomo_chance.problem.box import box_maxima, one_sided, propagated
from pyomo_chance.problem.program import Program

_MOST_LEVERAGE = 1e5


def levered_rows(program: Program) -> Mask:
    matrix = program.matrix
    sizes, is_integer = np.abs(matrix.data), program.integer[matrix.indices]
    is_free = (program.lower < program.upper)[matrix.indices] & (sizes > 0)
    others = row_maxima(matrix, np.where(is_free & ~is_integer, sizes, 0.0))
    with np.errstate(divide="ignore"):
        least = 1 / row_maxima(matrix, np.where(is_free, 1 / sizes, 0.0))
    largest = row_maxima(matrix, np.where(is_integer, sizes, 0.0))
    return largest > _MOST_LEVERAGE * np.where(others > 0, others, 10 * least)


def with_short_links(program: Program, ceiling: float = np.inf) -> Program:
    """The same integer points up to an objective of `ceiling`, with no more M than they need."""
    levered = levered_rows(program)
    if not levered.any():
        return program
    region = program
    if program.is_linear and ceiling < np.inf:
        region = program.with_rows(program.cost, -np.inf, ceiling - program.offset)
    box = propagated(region)
    lower = np.where(levered, program.row_lower, -np.inf)
    upper = np.where(levered, program.row_upper, np.inf)
    matrix, limits = one_sided(replace(program, row_lower=lower, row_upper=upper))
    # One step from the bound at which an integer strains the row, it need only be slack.
    worst = np.where(matrix.data > 0, box.upper[matrix.indices], box.lower[matrix.indices])
    excess = box_maxima(matrix, box.lower, box.upper) - limits
    room = (np.maximum(excess, 0.0) * (1 + 1e-6) + 1e-14 * np.abs(limits))[entry_rows(matrix)]
    data = np.where(program.integer[matrix.indices], np.clip(matrix.data, -room, room), matrix.data)
    shifts = (data - matrix.data) * np.where(data != matrix.data, worst, 0.0)
    limits = limits + sums_by(entry_rows(matrix), shifts, len(limits))
    shorter = sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    linked = np.isin(np.arange(program.width), matrix.indices)
    return replace(
        program,
        lower=np.where(linked, box.lower, program.lower),
        upper=np.where(linked, box.upper, program.upper),
        matrix=stacked([program.matrix[~levered], shorter], program.width),
        row_lower=np.append(program.row_lower[~levered], np.full(len(limits), -np.inf)),
        row_upper=np.append(program.row_upper[~levered], limits),
    )


def with_small_units(program: Program, ceiling: float) -> tuple[Program, Floats] | None:
    """Where a huge coefficient leaves its variable next to no room below the `ceiling`, a solver's
    tolerance on that variable is worth too much. So it gets a smaller unit, which is returned."""
    if not (program.is_linear and ceiling < np.inf):
        return None
    box = propagated(program.with_rows(program.cost, -np.inf, ceiling - program.offset))
    reach = np.maximum(-box.lower, box.upper)
    is_dear = np.abs(program.cost) + abs(program.matrix).sum(axis=0) > _MOST_LEVERAGE
    is_small = is_dear & ~program.integer & (reach > 0) & (reach < 1 / _MOST_LEVERAGE)
    if not is_small.any():
        return None
    units = np.ldexp(1.0, np.frexp(np.where(is_small, reach, 0.5))[1])
    lower = np.where(is_small, box.lower, program.lower) / units
    upper = np.where(is_small, box.upper, program.upper) / units
    matrix, cost = scaled_columns(program.matrix, units), program.cost * units
    return replace(program, cost=cost, lower=lower, upper=upper, matrix=matrix), units
