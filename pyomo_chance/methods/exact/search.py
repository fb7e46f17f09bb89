"""The branch and bound as a whole: rounds of proof, and the hunt for points between them.

A depth-first search has no useful bound until it ends. So each round proves that no point meets
a cutoff, and the next raises the cutoff by as much as should multiply the effort by _GROWTH.
A low cutoff also fixes far more at each node than the incumbent would.
"""

import math
import time
from dataclasses import dataclass

from pyomo_chance.methods.exact.crew import GAP_SHARE, SECOND, SLICE, Crew, Subtree
from pyomo_chance.methods.exact.neighbourhoods import Neighbourhoods
from pyomo_chance.methods.exact.table import Table
from pyomo_chance.methods.run import Run, Stop

_GROWTH = 4.0
# The last round is started early if it should take at most this many times the one before.
_LEAP = 30.0
# A round is given up for a smaller one when it has taken this many times all earlier effort.
_PATIENCE = 20.0
# A round of fewer nodes says nothing of how the tree grows.
_TELLING_NODES = 8


@dataclass
class _Round:
    cutoff: float
    subtrees: list[Subtree]
    allowance: float
    is_last: bool
    effort: int = 0
    nodes: int = 0


class Search:
    """Cutoffs are in the table's units."""

    def __init__(self, run: Run, table: Table) -> None:
        self._run, self._table = run, table
        self._crew = Crew(run, table)
        self._neighbourhoods = Neighbourhoods(run, table, self._crew)
        floor, self._ceiling = table.extremes
        known = table.cutoff_for(run.bound) if math.isfinite(run.bound) else floor
        self._proven = max(floor, known)
        self._dive = Subtree(table.root(), self._ceiling)
        self._round: _Round | None = None
        self._last: _Round | None = None
        self._step = math.inf
        self._rate = 0.0  # of the logarithm of a round's effort, for a unit of the cutoff
        self._credit = 1.0  # the effort that is owed to the hunt for points
        self._improved_at = 0
        self._seconds = 0.0
        run.raise_bound(min(table.bound_from(floor), run.value))

    def __enter__(self) -> "Search":
        return self

    def __exit__(self, *exception: object) -> None:
        self._crew.close()

    def advance(self, seconds: float) -> Stop | None:
        """Goes on for about this long, by counted effort. None if there is more to do.

        It may finish with the gap open, if rounding keeps it from proving more.
        """
        run, end = self._run, self._crew.effort + seconds * SECOND * self._crew.size
        while self._crew.effort < end and not run.is_closed:
            run.clock.check()
            started, value = time.perf_counter(), run.value
            stop = self._hunt() if self._credit > 0 else self._prove()
            self._seconds += time.perf_counter() - started
            if run.value < value:
                self._improved_at = self._crew.effort
                run.log("search", nodes=self._crew.nodes)
            if stop is not None:
                return stop
        return Stop.FINISHED if run.is_closed else None

    @property
    def seconds_to_go(self) -> float:
        """An estimate of the last round, by counted effort."""
        return self._predicted(self._goal) / SECOND / self._crew.size

    @property
    def _goal(self) -> float:
        """The cutoff that closes the gap."""
        run = self._run
        if run.x is None:
            return self._ceiling
        return self._table.cutoff_for(run.value - GAP_SHARE * (run.value - run.cutoff))

    def _hunt(self) -> Stop | None:
        run = self._run
        if run.x is None:
            self._credit -= self._crew.advance([self._dive], SLICE)
            return None if self._dive.depth else self._conclude(self._dive.cutoff, True)
        value = run.value
        spent = self._neighbourhoods.search(run.x, self._goal)
        if run.value == value:  # a hunt that succeeds is free
            self._credit -= max(spent, SLICE / 4)
        return None

    def _prove(self) -> Stop | None:
        self._round = current = self._round or self._next_round()
        subtrees, crew = current.subtrees, self._crew
        current.is_last |= self._goal <= current.cutoff
        current.cutoff = min(current.cutoff, self._goal)
        while len(subtrees) < crew.size:
            deepest = max(subtrees, key=lambda subtree: subtree.depth)
            if deepest.depth < 2:
                break
            subtrees.append(deepest.split())
        for subtree in subtrees:
            subtree.cutoff = current.cutoff
        nodes = crew.nodes
        spent = crew.advance(subtrees, SLICE if len(subtrees) == crew.size else SLICE // 20, True)
        current.effort, current.nodes = current.effort + spent, current.nodes + crew.nodes - nodes
        self._credit += spent * (0.5 if crew.effort < 3 * self._improved_at else 0.1)
        reached = min(subtree.cutoff for subtree in subtrees)
        current.is_last |= reached < current.cutoff  # by a point, or by a node that was unsolvable
        current.cutoff = reached
        current.subtrees = [subtree for subtree in subtrees if subtree.depth]
        if not current.subtrees:
            self._learn(current)
            return self._conclude(reached, current.is_last)
        if current.effort > current.allowance:
            self._round, self._step, self._rate = None, (reached - self._proven) / 6, 2 * self._rate
        return None

    def _conclude(self, cutoff: float, is_last: bool) -> Stop | None:
        """Takes note that no point but those that were offered meets the cutoff."""
        run = self._run
        if run.x is None and cutoff >= self._ceiling:
            return Stop.INFEASIBLE
        self._proven, bound = max(self._proven, cutoff), run.bound
        run.raise_bound(min(self._table.bound_from(cutoff), run.value))
        if run.bound > bound:
            run.log("search", nodes=self._crew.nodes)
        return Stop.FINISHED if is_last else None

    def _next_round(self) -> _Round:
        goal, table = self._goal, self._table
        gap, effort = goal - self._proven, self._last.effort if self._last else 0
        affordable = 0.6 * self._run.clock.remaining * self._crew.effort / self._seconds
        step = min(2 * self._step, gap / 4)
        if self._rate > 0:
            growth = min(_GROWTH, max(affordable / effort, 1.3))
            step = min(step, math.log(growth) / self._rate)
        cutoff = self._proven + step
        if table.grid:
            cutoff = table.cutoff_for(table.bound_from(cutoff))
            cutoff = max(cutoff, self._proven + table.grid / table.scale)
        closing = table.cutoff_for(self._run.cutoff) if self._run.x is not None else goal
        is_near = self._predicted(goal) <= min(_LEAP * effort, affordable)
        if is_near or cutoff >= closing or step <= 1e-9 * (1 + abs(goal)):
            cutoff = goal
        allowance = _PATIENCE * max(self._crew.effort, SLICE)
        return _Round(cutoff, [Subtree(table.root(), cutoff)], allowance, cutoff >= goal)

    def _predicted(self, cutoff: float) -> float:
        if self._last is None or self._rate <= 0:
            return math.inf
        return self._last.effort * math.exp(min(self._rate * (cutoff - self._last.cutoff), 100))

    def _learn(self, finished: _Round) -> None:
        self._step = finished.cutoff - self._proven
        if self._last is not None and finished.nodes >= _TELLING_NODES and self._step > 0:
            rate = math.log(max(finished.effort / self._last.effort, 1.2)) / self._step
            self._rate = (rate + (self._rate or rate)) / 2
        self._round, self._last = None, finished
