"""Better points from short searches near the incumbent, with most decisions taken in advance."""

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.methods.exact.crew import SLICE, Crew, Subtree
from pyomo_chance.methods.exact.kernel.layout import DROPPED
from pyomo_chance.methods.exact.table import Table
from pyomo_chance.methods.run import Run


class Neighbourhoods:
    """Each drops the scenarios that fail worst at a point near the incumbent, but for a few that
    the search chooses, and fixes some integers. Their size follows what one slice can finish."""

    def __init__(self, run: Run, table: Table, crew: Crew) -> None:
        self._run, self._table, self._crew = run, table, crew
        self._rng = np.random.default_rng(run.options["seed"])
        self._freedom = 0.2  # from 0 to 1, which leaves everything to the search

    def search(self, x: Floats, cutoff: float) -> int:
        """One on each thread. Returns the effort spent."""
        y = self._table.reduced(x)
        subtrees = [Subtree(self._near(y), cutoff, True) for _ in range(self._crew.size)]
        spent = self._crew.advance(subtrees, SLICE)
        for subtree in subtrees:
            self._freedom *= 0.9 if subtree.depth else 1.05
        self._freedom = min(max(self._freedom, 0.05), 1.0)
        return spent

    def _near(self, y: Floats) -> Floats:
        table, rng = self._table, self._rng
        node = table.root()
        lower, upper, marks = np.split(node, [table.width, 2 * table.width])
        fixed = table.integer & (rng.random(table.width) > 2 * self._freedom)
        lower[fixed] = upper[fixed] = y[fixed]
        if np.all(table.upper - table.lower == table.integer):
            return node  # binaries alone: branching on them decides the scenarios
        violations = table.violations(self._shaken(y))
        for chance in table.chances:
            span = slice(chance["first"], chance["end"])
            order = chance["first"] + np.argsort(-violations[span], kind="stable")
            free = max(self._freedom**2 * chance["capacity"], 2 * chance["unit"])
            marks[order[np.cumsum(table.weights[order]) <= chance["capacity"] - free]] = DROPPED
        return node

    def _shaken(self, y: Floats) -> Floats:
        """Moves the variables that are between their bounds, and a few of the others."""
        table, rng = self._table, self._rng
        moving = ((table.lower < y) & (y < table.upper)) | (rng.random(table.width) < 0.1)
        reach = np.minimum(table.upper - table.lower, np.abs(y).max() or 1.0)
        return y + 0.3 * rng.random() ** 2 * reach * moving * rng.normal(size=table.width)
