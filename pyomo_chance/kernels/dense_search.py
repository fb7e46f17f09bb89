"""Depth-first branch and bound on the dense simplex method, for a scenario's LP or MILP.

Every node is pruned by a bound that is computed afresh from multipliers and the original rows.
"""

import numpy as np

from pyomo_chance.arrays import Floats, Mask
from pyomo_chance.kernels.dense_simplex import (
    EMPTY,
    FAILED,
    Basis,
    iterate,
    new_basis,
    place,
    restart,
)

_TOLERANCE = 1e-8
_MOST_DEPTH = 400
# With more rows than this, those not yet watched are checked only at integer points.
_FEW_ROWS = 64


def minimize_each(
    aims: Floats,
    own: Floats,
    rows: Floats,
    limits: Floats,
    box: Floats,
    integer: Mask,
    most_nodes: int,
    first: int,
    last: int,
    bounds: Floats,
    points: Floats,
) -> None:
    """For each line [cost, cutoff, step] of `aims` from `first` up to `last`.

    The aims share out the scenarios in `own` evenly, in order. A scenario's lines [coefficients,
    limit] take the first places of `rows` and `limits`.
    """
    width = len(integer)
    for k in range(first, last):
        lines, aim = own[k * len(own) // len(aims)], aims[k]
        for i in range(len(lines)):
            limits[i] = lines[i, width]
            for j in range(width):
                rows[j, i] = lines[i, j]
        cost, cutoff, step = aim[:width], aim[width], aim[width + 1]
        bounds[k] = _minimize(cost, rows, limits, box, integer, cutoff, step, most_nodes, points[k])


def _minimize(
    cost: Floats,
    rows: Floats,
    limits: Floats,
    box: Floats,
    integer: Mask,
    cutoff: float,
    step: float,
    most_nodes: int,
    best: Floats,
) -> float:
    """A lower bound, which `best` attains if it is below `cutoff`; nan if the search gives up.

    `box` holds finite lower and upper bounds. Objective values lie at least `step` apart.
    """
    width = len(cost)
    basis, reduced = new_basis(width, len(limits)), np.empty(width)
    stack = np.empty((_MOST_DEPTH if integer.any() else 1, 2, width))
    for j in range(width):
        stack[0, 0, j], stack[0, 1, j] = box[0, j], box[1, j]
    x, depth, least = basis[0], 0, cutoff
    for node in range(most_nodes):
        if depth < 0:
            return least
        if node % 1000 == 0:  # before rounding errors build up
            restart(basis, cost)
        lower, upper = stack[depth, 0], stack[depth, 1]
        place(basis, lower, upper)
        thorough = node % 1000 == 0 or len(limits) <= _FEW_ROWS
        status = iterate(basis, rows, limits, lower, upper, _TOLERANCE, thorough)
        if not thorough and status != FAILED and status != EMPTY and _branching(x, integer) < 0:
            status = iterate(basis, rows, limits, lower, upper, _TOLERANCE, True)
        bound = _dual_bound(basis, cost, status != EMPTY, rows, limits, lower, upper, reduced)
        if status == FAILED or (status == EMPTY and bound <= 0):
            return np.nan
        column = _branching(x, integer)
        if status == EMPTY or bound >= cutoff:
            depth -= 1
        elif column < 0:
            if not _attains(cost, x, bound):
                return np.nan
            for j in range(width):
                best[j] = np.floor(x[j] + 0.5) if integer[j] else x[j]
            least, cutoff, depth = bound, bound - max(0.999 * step, 1e-10 * abs(bound)), depth - 1
        elif depth + 1 == len(stack):
            return np.nan
        else:
            _split(stack, depth, column, x[column], reduced, cutoff - bound, integer)
            depth += 1
    return np.nan if depth >= 0 else least


def _dual_bound(
    basis: Basis,
    cost: Floats,
    with_cost: bool,
    rows: Floats,
    limits: Floats,
    lower: Floats,
    upper: Floats,
    reduced: Floats,
) -> float:
    """The Lagrangian's minimum over the box. Without the cost, a positive one proves it empty."""
    holder, multipliers, width = basis[1], basis[2], len(cost)
    bound = 0.0
    for j in range(width):
        reduced[j] = cost[j] if with_cost else 0.0
    for k in range(width + 1):
        if multipliers[k] > 0:
            bound -= multipliers[k] * limits[holder[k] - width]
            for j in range(width):
                reduced[j] += multipliers[k] * rows[j, holder[k] - width]
    for j in range(width):
        bound += reduced[j] * (lower[j] if reduced[j] > 0 else upper[j])
    return bound


def _attains(cost: Floats, x: Floats, bound: float) -> bool:
    value, size = 0.0, 1e-3
    for j in range(len(x)):
        value += cost[j] * x[j]
        size += abs(cost[j] * x[j])
    return abs(value - bound) <= 1e-9 * size


def _branching(x: Floats, integer: Mask) -> int:
    """The first fractional variable: callers put the weightiest first."""
    for j in range(len(x)):
        if integer[j] and abs(x[j] - np.floor(x[j] + 0.5)) > 2 * _TOLERANCE:
            return j
    return -1


def _split(
    stack: Floats,
    depth: int,
    column: int,
    value: float,
    reduced: Floats,
    room: float,
    integer: Mask,
) -> None:
    """Narrows the box by reduced costs and halves it. The nearer half goes on top."""
    for j in range(len(reduced)):
        lower, upper = stack[depth, 0, j], stack[depth, 1, j]
        if integer[j] and abs(reduced[j]) * (upper - lower) > room:
            reach = np.floor(room / abs(reduced[j]) + 1e-9)
            lower, upper = (lower, lower + reach) if reduced[j] > 0 else (upper - reach, upper)
        if j != column:
            stack[depth, 0, j], stack[depth, 1, j] = lower, upper
        stack[depth + 1, 0, j], stack[depth + 1, 1, j] = stack[depth, 0, j], stack[depth, 1, j]
    below = np.floor(value)
    down, up = (depth + 1, depth) if value - below < 0.5 else (depth, depth + 1)
    stack[down, 1, column], stack[up, 0, column] = below, below + 1
