"""What one node knows: its marks, the rows that hold in it, and the box that its LPs imply."""

import math

from pyomo_chance.arrays import Floats
from pyomo_chance.kernels.layout import (
    DROPPED,
    KEPT,
    TOLERANCE,
    Chance,
    Chances,
    Lps,
    Rows,
    Work,
)
from pyomo_chance.kernels.search.quantile import add_to_list, take_quantile
from pyomo_chance.kernels.simplex import bound_in_box, forget, worst_excess


def load(work: Work, rows: Rows, lps: Lps, chances: Chances, node: Floats) -> bool:
    """Drops the scenarios that their last prices rule out, and keeps those that no longer fit
    the budget. False if too much is dropped, or the box is empty."""
    width, count = work.width, work.count
    for j in range(width):
        work.lower[j], work.upper[j] = node[j], node[width + j]
        if work.lower[j] > work.upper[j]:
            return False
    work.effort += 4 * count
    for s in range(count + 1):
        lp = lps[s]
        lp.mark = node[2 * width + s] if s < count else KEPT
        if lp.mark == DROPPED:
            continue
        for i in range(lp.support):
            owner = rows[lp.rows[i]].owner
            if owner != s and owner != count and node[2 * width + owner] != KEPT:
                forget(lp)  # it was priced in another branch
                break
        if lp.mark != KEPT:
            bound = bound_in_box(work, lp)
            lp.mark = DROPPED if bound > work.cutoff else max(lp.mark, bound)
    work.held = work.watched
    for k in range(len(chances)):
        chance = chances[k]
        chance.room = chance.capacity
        for s in range(chance.first, chance.end):
            if lps[s].mark == DROPPED:
                chance.room -= lps[s].weight
        if chance.room < 0:
            return False
        for s in range(chance.first, chance.end):
            if lps[s].mark != DROPPED and lps[s].weight > chance.room:
                lps[s].mark = KEPT
    for s in range(count + 1):
        if lps[s].mark == KEPT:
            for r in range(lps[s].first, lps[s].end):
                work.held_rows[work.held] = r
                work.held += 1
    return True


def store(work: Work, lps: Lps, node: Floats) -> None:
    width = work.width
    for j in range(width):
        node[j], node[width + j] = work.lower[j], work.upper[j]
    for s in range(work.count):
        node[2 * width + s] = lps[s].mark


def is_feasible(work: Work, rows: Rows, lps: Lps, chances: Chances) -> bool:
    """Whether the node's point meets the chance constraints. If not, `work.scenario` is an open
    scenario that it fails badly."""
    point = lps[work.count]
    for k in range(len(chances)):
        room, worst = chances[k].room, 0.0
        for s in range(chances[k].first, chances[k].end):
            if abs(lps[s].mark) == math.inf:
                continue
            violation = worst_excess(work, rows, lps[s], point)
            if violation > TOLERANCE:
                room -= lps[s].weight
                if violation > worst:
                    worst, work.scenario = violation, s
                if room < 0:
                    return False
    return True


def tighten(work: Work, lps: Lps, chance: Chance) -> bool:
    """Reduced-cost fixing by quantile: beyond a new bound, too many scenarios pass the cutoff.

    False if that leaves a variable no value.
    """
    lower, upper = work.lower, work.upper
    for i in range(work.critical):
        lp = lps[work.critical_scenarios[i]]
        lp.bound = bound_in_box(work, lp)
    node = lps[work.count]
    node.bound = bound_in_box(work, node)
    work.effort += work.critical * 8
    for j in range(work.width):
        span = upper[j] - lower[j]
        if span == 0:
            continue
        low, high = lower[j], upper[j]
        for side in range(2):
            sign = 1.0 - 2 * side
            for i in range(work.critical):
                lp = lps[work.critical_scenarios[i]]
                rate, gap = sign * lp.reduced[j], max(work.cutoff - lp.bound, 0.0)
                if rate * span > gap:
                    add_to_list(work, gap / rate, lp.weight)
            reach = take_quantile(work, chance.room)
            if sign * node.reduced[j] > 0:
                reach = min(reach, max(work.cutoff - node.bound, 0.0) / abs(node.reduced[j]))
            reach = min(reach + TOLERANCE, span)
            reach = float(int(reach)) if work.integer[j] else reach
            if reach < span and side == 0:
                high = low + reach
            elif reach < span:
                lower[j] = upper[j] - reach
        upper[j] = high
        if lower[j] > high:
            return False
    return True
