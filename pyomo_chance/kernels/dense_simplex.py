"""A dual simplex method for small dense LPs, as loops for numba: min cost.x, rows.x <= limits.

A scenario's subproblem takes microseconds this way, and a millisecond through a solver's
interface. Nothing rests on its arithmetic: callers build bounds and cuts from its multipliers and
the original rows, which is valid for any multipliers, and give what fails to a back end.

Each of n slots holds a variable or a row at a bound, and the other variables are linear in the
slots. `rows` has a column for each row. Only those that have been violated are watched.
"""

from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats

SOLVED, EMPTY, FAILED = 0, 1, 2
Basis = tuple[Any, ...]


def new_basis(width: int, height: int) -> Basis:
    """The point; what each slot holds (row i as width + i) and its multiplier; working space."""
    return (
        np.zeros(width),
        np.zeros(width + 1, np.int64),
        np.zeros(width + 1),
        np.zeros((width + 4, width)),
        np.zeros(width, np.int64),
        np.zeros(height + 1, np.int64),
        np.zeros(height),
    )


def restart(basis: Basis, cost: Floats) -> None:
    """Every variable in its own slot, and no row watched."""
    _, holder, _, table, slot, watched, _ = basis
    width = len(cost)
    for k in range(width):
        holder[k], slot[k], table[width, k] = k, k, cost[k]
    watched[0] = 0


def place(basis: Basis, lower: Floats, upper: Floats) -> None:
    """Puts the variables in slots at their cheapest bounds, which must be finite."""
    _, holder, _, table, _, _, _ = basis
    width = len(lower)
    for k in range(width):
        j = holder[k]
        if j < width:
            level = upper[j] if table[width, k] < 0 or lower[j] == -np.inf else lower[j]
            table[width + 1, k] = 0.0 if level == np.inf else level


def iterate(
    basis: Basis,
    rows: Floats,
    limits: Floats,
    lower: Floats,
    upper: Floats,
    tolerance: float,
    thorough: bool,
) -> int:
    """Pivots until the watched rows hold, and if `thorough` all of them."""
    x, holder, multipliers, table, slot, watched, _ = basis
    width = len(x)
    for _ in range(100 + 30 * width):
        for j in range(width):
            x[j] = table[width + 1, slot[j]] if slot[j] >= 0 else _dot(table, j, width + 1)
        leaving, excess = _most_violated(basis, rows, limits, lower, upper, tolerance)
        if leaving < 0 and thorough and watched[0] < len(limits):
            leaving, excess = _watch_more(basis, rows, limits, tolerance)
        if leaving < 0:
            _read_multipliers(basis, width)
            return SOLVED
        sign = -1.0 if leaving < width and x[leaving] < lower[leaving] else 1.0
        _in_slots(basis, rows, leaving, sign)
        entering = _ratio_test(basis, lower, upper, excess - tolerance)
        if entering < 0:
            _read_multipliers(basis, width + 2)
            holder[width], multipliers[width] = leaving, 1.0 if leaving >= width else 0.0
            return EMPTY
        _pivot(basis, entering, leaving, sign)
        if leaving >= width:
            table[width + 1, entering] = limits[leaving - width]
        else:
            table[width + 1, entering] = upper[leaving] if sign > 0 else lower[leaving]
    return FAILED


def _dot(table: Floats, first: int, second: int) -> float:
    total = 0.0
    for k in range(table.shape[1]):
        total += table[first, k] * table[second, k]
    return total


def _most_violated(
    basis: Basis, rows: Floats, limits: Floats, lower: Floats, upper: Floats, tolerance: float
) -> tuple[int, float]:
    x, watched = basis[0], basis[5]
    leaving, worst = -1, tolerance
    for j in range(len(x)):
        excess = max(lower[j] - x[j], x[j] - upper[j])
        if excess > worst:
            leaving, worst = j, excess
    for position in range(1, watched[0] + 1):
        i = watched[position]
        excess = -limits[i]
        for j in range(len(x)):
            excess += rows[j, i] * x[j]
        if excess > worst:
            leaving, worst = len(x) + i, excess
    return leaving, worst


def _watch_more(basis: Basis, rows: Floats, limits: Floats, tolerance: float) -> tuple[int, float]:
    """Watches each row that is violated more than all before it."""
    x, watched, excess = basis[0], basis[5], basis[6]
    for i in range(len(limits)):
        excess[i] = -limits[i]
    for j in range(len(x)):
        value = x[j]
        if value != 0:
            for i in range(len(limits)):
                excess[i] += rows[j, i] * value
    leaving, worst = -1, tolerance
    for i in range(len(limits)):
        if excess[i] > worst and watched[0] < len(limits):
            leaving, worst = len(x) + i, excess[i]
            watched[0] += 1
            watched[watched[0]] = i
    return leaving, worst


def _in_slots(basis: Basis, rows: Floats, leaving: int, sign: float) -> None:
    """Writes the quantity that must come down in terms of the slots."""
    table, slot = basis[3], basis[4]
    width = len(slot)
    for k in range(width):
        table[width + 2, k] = sign * table[leaving, k] if leaving < width else 0.0
    for j in range(width if leaving >= width else 0):
        weight = rows[j, leaving - width]
        if slot[j] >= 0:
            table[width + 2, slot[j]] += weight
        elif weight != 0:
            for k in range(width):
                table[width + 2, k] += weight * table[j, k]


def _ratio_test(basis: Basis, lower: Floats, upper: Floats, excess: float) -> int:
    """The slot that gives way. Cheaper ones that have too little room go to their other bound."""
    holder, table = basis[1], basis[3]
    width = len(lower)
    reduced, levels, slopes, ratios = width, width + 1, width + 2, width + 3
    for k in range(width):
        j, slope, level = holder[k], table[slopes, k], table[levels, k]
        can_move = slope > 0 if j >= width else level > lower[j] if slope > 0 else level < upper[j]
        table[ratios, k] = np.inf
        if can_move and abs(slope) > 1e-10:  # the constant breaks ties for the larger slope
            table[ratios, k] = max(-table[reduced, k] / slope, 0.0) + 1e-13 / abs(slope)
    while True:
        best = 0
        for k in range(width):
            best = k if table[ratios, k] < table[ratios, best] else best
        if table[ratios, best] == np.inf:
            return -1
        j, slope = holder[best], table[slopes, best]
        if j >= width:
            return best
        other = lower[j] if slope > 0 else upper[j]
        excess -= slope * (table[levels, best] - other)
        if excess <= 0:
            return best
        table[levels, best], table[ratios, best] = other, np.inf


def _pivot(basis: Basis, entering: int, leaving: int, sign: float) -> None:
    holder, table, slot = basis[1], basis[3], basis[4]
    width, freed = len(slot), holder[entering]
    if freed < width:
        slot[freed] = -1
        for k in range(width):
            table[freed, k] = 1.0 if k == entering else 0.0
    if leaving < width:
        slot[leaving] = entering
    holder[entering] = leaving
    for j in range(width + 1):  # the last line holds the reduced costs
        if (j == width or slot[j] < 0) and table[j, entering] != 0:
            factor = table[j, entering] / table[width + 2, entering]
            for k in range(width):
                table[j, k] -= factor * table[width + 2, k]
            table[j, entering] = sign * factor


def _read_multipliers(basis: Basis, line: int) -> None:
    _, holder, multipliers, table, slot, _, _ = basis
    for k in range(len(slot)):
        multipliers[k] = max(-table[line, k], 0.0) if holder[k] >= len(slot) else 0.0
    multipliers[len(slot)] = 0.0
