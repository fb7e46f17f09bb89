"""Maxima of linear functions over a box and one row: continuous knapsacks with any signs.

max c.x subject to a.x <= b is the least, over prices p >= 0, of p b + max (c - p a).x over the
box. Any price gives a valid bound, so rounding in the search for the best one does no harm.
"""

from collections.abc import Callable

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.clock import Clock
from pyomo_chance.kernels.compiling import Kernel
from pyomo_chance.kernels.search.quantile import select
from pyomo_chance.threads import Pool

# Steps that plain Python takes in about the time that numba needs to start.
_SMALL_WORK = 100_000
_STEPS_PER_THREAD = 200_000


def knapsack_maxima(
    costs: Floats,
    weights: Floats,
    capacities: Floats,
    lower: Floats,
    upper: Floats,
    threads: int,
    whole_work: float = 0.0,
    clock: Clock | None = None,
) -> Floats:
    """A row for each cost, a column for each knapsack; -inf where a knapsack is infeasible.

    `whole_work` counts the steps of all like calls that the caller will make.
    """
    arrays = [np.array(a, dtype=float, order="C") for a in (weights, capacities, lower, upper)]
    maxima = np.empty((len(costs), len(weights)))
    work = maxima.size * (costs.shape[1] + 2)
    is_small = max(work, whole_work) <= _SMALL_WORK
    fill: Callable[..., None] = _fill if is_small else _FILL.wait(clock or Clock()) or _fill

    def fill_block(block: Floats, out: Floats) -> None:
        fill(block, *arrays, np.empty((2, len(lower))), out)

    parts = max(1, min(threads, work // _STEPS_PER_THREAD))
    blocks = np.array_split(np.array(costs, dtype=float, order="C"), parts)
    with Pool(parts) as pool:
        list((pool.map if parts > 1 else map)(fill_block, blocks, np.array_split(maxima, parts)))
    return maxima


def _fill(
    costs: Floats,
    weights: Floats,
    capacities: Floats,
    lower: Floats,
    upper: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    kinks, jumps = scratch[0], scratch[1]
    for t in range(len(weights)):
        feasible = _is_feasible(weights[t], capacities[t], lower, upper)
        for s in range(len(costs)):
            if feasible:
                price = _price(costs[s], weights[t], capacities[t], lower, upper, kinks, jumps)
                out[s, t] = _dual_value(costs[s], weights[t], capacities[t], lower, upper, price)
            else:
                out[s, t] = -np.inf


_FILL = Kernel(_fill, *((float, axes) for axes in (2, 2, 1, 1, 1, 2, 2)))


def _is_feasible(a: Floats, b: float, lower: Floats, upper: Floats) -> bool:
    least, size = 0.0, abs(b)
    for k in range(len(a)):
        if a[k] != 0:
            term = a[k] * (lower[k] if a[k] > 0 else upper[k])
            least += term
            size = max(size, abs(term), abs(a[k]))
    return least <= b + 1e-6 * size


def _price(
    c: Floats, a: Floats, b: float, lower: Floats, upper: Floats, kinks: Floats, jumps: Floats
) -> float:
    """Where the dual's slope turns nonnegative. Below `floor`, an open bound makes it infinite."""
    floor = 0.0
    for k in range(len(c)):
        if (a[k] > 0 and upper[k] == np.inf) or (a[k] < 0 and lower[k] == -np.inf):
            floor = max(floor, c[k] / a[k])
    slope, count, last = b, 0, floor
    for k in range(len(c)):
        if a[k] != 0:
            kink = c[k] / a[k]
            slope -= a[k] * (upper[k] if (a[k] > 0) == (kink > floor) else lower[k])
            if kink > floor:
                kinks[count], jumps[count] = kink, abs(a[k]) * (upper[k] - lower[k])
                count, last = count + 1, max(last, kink)
    return floor if slope >= 0 else min(select(kinks, jumps, count, -slope), last)


def _dual_value(
    c: Floats, a: Floats, b: float, lower: Floats, upper: Floats, price: float
) -> float:
    value = price * b
    for k in range(len(c)):
        reduced = c[k] - price * a[k]
        if abs(reduced) > 1e-15 * abs(c[k]):  # else it is the item that set the price
            value += reduced * (upper[k] if reduced > 0 else lower[k])
    return value
