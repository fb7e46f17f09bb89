"""A weighted quantile of the values that were listed, by selection."""

import math

from pyomo_chance.arrays import Floats
from pyomo_chance.kernels.layout import Work


def add_to_list(work: Work, value: float, weight: float) -> None:
    work.values[work.listed], work.weights[work.listed] = value, weight
    work.listed += 1


def take_quantile(work: Work, room: float) -> float:
    """The least value such that those up to it weigh more than `room`, or inf. Empties the list."""
    count, work.listed = work.listed, 0
    return select(work.values, work.weights, count, room)


def select(values: Floats, weights: Floats, count: int, room: float) -> float:
    """The same of the first `count` values, which it overwrites."""
    found = math.inf
    while count > 0:
        pivot = values[count // 2]
        below = at = 0.0
        for k in range(count):
            below += weights[k] if values[k] < pivot else 0.0
            at += weights[k] if values[k] == pivot else 0.0
        if below <= room < below + at:
            return pivot
        side = -1.0 if below > room else 1.0
        if side > 0:
            room -= below + at
        else:
            found = pivot
        kept = 0
        for k in range(count):
            is_kept = side * (values[k] - pivot) > 0
            values[kept], weights[kept] = values[k], weights[k]
            kept += is_kept
        count = kept
    return found
