"""Maxima of linear functions over a box and one row: continuous knapsacks with any signs.

max c.x subject to a.x <= b is the least, over prices p >= 0, of p b + max (c - p a).x over the
box. Any price gives a valid bound, so rounding in the search for the best one does no harm.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.kernels.on_demand import kernel_for

_STEPS_PER_THREAD = 200_000


def knapsack_maxima(
    costs: Floats,
    weights: Floats,
    capacities: Floats,
    lower: Floats,
    upper: Floats,
    threads: int,
    whole_work: float = 0.0,
) -> Floats:
    """A row for each cost, a column for each knapsack; -inf where a knapsack is infeasible.

    `whole_work` counts the steps of all like calls that the caller will make.
    """
    arrays = [np.array(a, dtype=float, order="C") for a in (weights, capacities, lower, upper)]
    maxima = np.empty((len(costs), len(weights)))
    work = maxima.size * (costs.shape[1] + 2)
    kernel = kernel_for(_fill, max(work, whole_work))
    parts = max(1, min(threads, work // _STEPS_PER_THREAD))
    blocks = np.array_split(np.array(costs, dtype=float, order="C"), parts)
    if parts == 1:
        kernel(blocks[0], *arrays, maxima)
        return maxima
    with ThreadPoolExecutor(parts) as pool:
        list(
            pool.map(lambda c, out: kernel(c, *arrays, out), blocks, np.array_split(maxima, parts))
        )
    return maxima


def _fill(
    costs: Floats, weights: Floats, capacities: Floats, lower: Floats, upper: Floats, out: Floats
) -> None:
    kinks, jumps = np.empty(len(lower)), np.empty(len(lower))
    for t in range(len(weights)):
        feasible = _is_feasible(weights[t], capacities[t], lower, upper)
        for s in range(len(costs)):
            if feasible:
                price = _price(costs[s], weights[t], capacities[t], lower, upper, kinks, jumps)
                out[s, t] = _dual_value(costs[s], weights[t], capacities[t], lower, upper, price)
            else:
                out[s, t] = -np.inf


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
    slope, count = b, 0
    for k in range(len(c)):
        if a[k] != 0:
            kink = c[k] / a[k]
            slope -= a[k] * (upper[k] if (a[k] > 0) == (kink > floor) else lower[k])
            if kink > floor:
                kinks[count], jumps[count] = kink, abs(a[k]) * (upper[k] - lower[k])
                count += 1
    if slope >= 0 or count == 0:
        return floor
    return _weighted_select(kinks, jumps, count, -slope)


def _weighted_select(kinks: Floats, jumps: Floats, count: int, needed: float) -> float:
    """The least kink by which the jumps add up to `needed`, or else the largest."""
    while True:
        pivot = kinks[count // 2]
        below = at = 0.0
        for k in range(count):
            below += jumps[k] if kinks[k] < pivot else 0.0
            at += jumps[k] if kinks[k] == pivot else 0.0
        if below < needed <= below + at:
            return pivot
        side = -1.0 if below >= needed else 1.0
        if side > 0:
            needed -= below + at
        kept = 0
        for k in range(count):
            is_kept = side * (kinks[k] - pivot) > 0
            kinks[kept], jumps[kept] = kinks[k], jumps[k]
            kept += is_kept
        if kept == 0:
            return pivot
        count = kept


def _dual_value(
    c: Floats, a: Floats, b: float, lower: Floats, upper: Floats, price: float
) -> float:
    value = price * b
    for k in range(len(c)):
        reduced = c[k] - price * a[k]
        if abs(reduced) > 1e-15 * abs(c[k]):  # else it is the item that set the price
            value += reduced * (upper[k] if reduced > 0 else lower[k])
    return value
