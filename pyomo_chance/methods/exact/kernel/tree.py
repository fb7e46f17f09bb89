"""The depth-first search. Each node solves an LP for each open scenario that may matter."""

import math

from pyomo_chance.arrays import Floats
from pyomo_chance.methods.exact.kernel.basis import copy_basis
from pyomo_chance.methods.exact.kernel.branching import (
    add_gains,
    best_variable,
    most_fractional,
    set_slopes,
    split_point,
)
from pyomo_chance.methods.exact.kernel.conflicts import (
    MOST_MEMBERS,
    admit,
    most_violated,
    spend,
    strongest,
)
from pyomo_chance.methods.exact.kernel.layout import (
    DROPPED,
    KEPT,
    Chance,
    Chances,
    Lps,
    Rows,
    Work,
)
from pyomo_chance.methods.exact.kernel.node import is_feasible, load, store, tighten
from pyomo_chance.methods.exact.kernel.quantile import add_to_list, take_quantile
from pyomo_chance.methods.exact.kernel.simplex import solve

# Most nodes solve only the scenarios with the highest marks; one in so many solves all.
_REFRESH = 8


def explore(works: Work, rows: Rows, lps: Lps, chances: Chances, stack: Floats) -> None:
    """Works on the top of the stack, until it is empty or full or the effort is spent."""
    work = works[0]
    point, width = lps[work.count], work.width
    while 0 < work.depth < len(stack) and work.effort < work.effort_limit and not work.halt:
        work.nodes += 1
        work.depth -= 1
        later, sooner = stack[work.depth], stack[work.depth + 1]
        if not load(work, rows, lps, chances, later):
            continue
        is_solved = False
        for _ in range(2):
            is_solved = solve(work, rows, point)
            if is_solved:
                break
            point.size = 0
        if not is_solved:  # the node's bound is all that can be claimed now
            work.cutoff = min(work.cutoff, point.bound)
        if not is_solved or point.bound > work.cutoff:
            continue

        if is_feasible(work, rows, lps, chances):
            j = most_fractional(work, point)
            if j < 0:
                _accept(work, lps)
                continue
            split = work.lower[j] + int(point.x[j] - work.lower[j])
            up_first = point.x[j] - split > 0.5
        else:
            share, highest, j = 1.0, -math.inf, -1
            for j in range(width):
                work.gain_up[j] = work.gain_down[j] = 0.0
            for k in range(len(chances)):
                _bound_scenarios(work, rows, lps, chances[k])
                share = min(share, tighten(work, lps, chances[k]) if chances[k].room >= 0 else -1.0)
                if share < 0:
                    break
                j = -1
                if work.has_integers:
                    add_gains(work, lps, chances[k])
                    j = best_variable(work)
                s = strongest(work, lps)
                if s >= 0 and lps[s].mark > highest:
                    work.scenario, highest = s, lps[s].mark
                if j < 0 and _has_too_many_conflicts(work, rows, lps, chances[k]):
                    share = -1.0
                    break
            if share < 0:
                continue
            if lps[work.scenario].mark == DROPPED and j < 0:  # the node has changed: look again
                store(work, lps, later)
                work.depth += 1
                continue
            split = split_point(work, max(j, 0))
            up_first = work.gain_up[j] < work.gain_down[j]

        store(work, lps, later)
        store(work, lps, sooner)
        work.depth += 2
        if j >= 0:
            up, down = (sooner, later) if up_first else (later, sooner)
            up[j], down[width + j] = split + 1, split
        else:
            drop, keep = (sooner, later) if work.drop_first else (later, sooner)
            drop[2 * width + work.scenario], keep[2 * width + work.scenario] = DROPPED, KEPT


def _accept(work: Work, lps: Lps) -> None:
    """Records the node's point, and lowers the cutoff so far that the node is done with."""
    point, value = lps[work.count], 0.0
    for j in range(work.width):
        work.best[j] = point.x[j]
        value += work.cost[j] * point.x[j]
    work.best_value = value
    gain = max(work.least_gain, work.relative_gain * abs(value + work.offset))
    work.cutoff = min(value - gain, point.bound)


def _bound_scenarios(work: Work, rows: Rows, lps: Lps, chance: Chance) -> None:
    """Drops the scenarios whose LP passes the cutoff, and lists the critical ones.

    Leaving a scenario out is always safe: it then counts as one that costs nothing to keep.
    """
    node, least_mark = lps[work.count], -math.inf
    if work.nodes % _REFRESH:
        for s in range(chance.first, chance.end):
            if abs(lps[s].mark) < math.inf:
                add_to_list(work, -lps[s].mark, lps[s].weight)
        reach = 2.0 if work.has_integers else 6.0
        least_mark = -take_quantile(work, reach * (chance.room + 6 * chance.unit))
    work.critical = 0
    for s in range(chance.first, chance.end):
        lp = lps[s]
        if abs(lp.mark) == math.inf or lp.mark < least_mark or work.halt:
            continue
        if lp.size == 0:
            copy_basis(work, node, lp)
        is_solved = solve(work, rows, lp)
        lp.mark, lp.unspent = lp.bound, lp.weight
        if lp.bound > work.cutoff:
            lp.mark = DROPPED
            chance.room -= lp.weight
            if chance.room < 0:
                return
        elif is_solved and lp.bound > node.bound + 1e-9:
            work.critical_scenarios[work.critical] = s
            work.critical += 1
            if work.has_integers:
                set_slopes(work, rows, lp)


def _has_too_many_conflicts(work: Work, rows: Rows, lps: Lps, chance: Chance) -> bool:
    """Grows each conflict from the strongest scenario left, by those that its point violates."""
    conflict, held, room = lps[work.count + 1], work.held, chance.room
    while room >= 0 and not work.halt:
        s, size, is_conflict = strongest(work, lps), 0, False
        if s >= 0:
            copy_basis(work, lps[s], conflict)
        while s >= 0 and size < MOST_MEMBERS:
            work.members[size], size = s, size + 1
            admit(work, lps[s])
            if size > 1 and solve(work, rows, conflict) and conflict.bound > work.cutoff:
                is_conflict = True
                break
            s = most_violated(work, rows, lps, conflict)
        work.held = held
        if not is_conflict:
            break
        room -= spend(work, rows, lps, conflict, size)
    return room < 0
