"""A weighted quantile of the values that were listed, by selection."""

import math

from pyomo_chance.kernels.layout import Work


def add_to_list(work: Work, value: float, weight: float) -> None:
    work.values[work.listed], work.weights[work.listed] = value, weight
    work.listed += 1


def take_quantile(work: Work, room: float) -> float:
    """The least value such that those up to it weigh more than `room`, or inf. Empties the list."""
    values, weights, start, end = work.values, work.weights, 0, work.listed
    work.listed = 0
    while start < end:
        pivot = values[(start + end) // 2]
        less, i, more, weight_less, weight_equal = start, start, end, 0.0, 0.0
        while i < more:
            value, weight, place = values[i], weights[i], i
            if value < pivot:
                place, less, weight_less = less, less + 1, weight_less + weight
            elif value > pivot:
                place, more = more - 1, more - 1
            else:
                weight_equal += weight
            values[i], weights[i] = values[place], weights[place]
            values[place], weights[place] = value, weight
            i += not value > pivot
        if weight_less > room:
            end = less
        elif weight_less + weight_equal > room:
            return pivot
        else:
            start, room = more, room - weight_less - weight_equal
    return math.inf
