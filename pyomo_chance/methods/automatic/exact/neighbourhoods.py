"""Better points from short searches near the incumbent, with most decisions taken in advance."""

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.kernels.layout import DROPPED
from pyomo_chance.methods.automatic.exact.crew import SLICE, Crew, Subtree
from pyomo_chance.methods.automatic.exact.table import Table
from pyomo_chance.run.state import Run


class Neighbourhoods:
    """Each drops the scenarios that fail worst at a point near the incumbent, but for a few that
    the search chooses, and fixes some integers. Their size follows what can be finished."""

    def __init__(self, run: Run, table: Table, crew: Crew) -> None:
        self._run, self._table, self._crew = run, table, crew
        self._rng = np.random.default_rng(run.options["seed"])
        # From 0 to 1, which leaves everything to the search.
        self._freedom = 0.2 * min(1.0, (1000 / table.count) ** 0.5)
        self._is_rough = True  # until it first fails, no scenario is left to the search
        self._effort = max(SLICE, 200 * len(table.rows))

    def search(self, x: Floats, cutoff: float) -> int:
        """One on each thread. Returns the effort spent."""
        y, value = self._table.reduced(x), self._run.value
        subtrees = [Subtree(self._near(y), cutoff, True) for _ in range(self._crew.size)]
        spent = self._crew.advance(subtrees, self._effort)
        self._is_rough &= self._run.value < value
        for subtree in subtrees:
            self._freedom *= 0.9 if subtree.depth else 1.05
        self._freedom = min(max(self._freedom, 0.01), 1.0)
        return spent

    def guess(self, cutoff: float) -> int:
        """For a first point: drops what fails worst at a random one, and searches no scenarios."""
        table, node = self._table, self._table.root()
        self._drop_worst(node, self._rng.uniform(table.lower, table.upper), 0.0)
        return self._crew.advance([Subtree(node, cutoff)], self._effort)

    def _near(self, y: Floats) -> Floats:
        table, node = self._table, self._table.root()
        fixed = np.flatnonzero(table.integer & (self._rng.random(table.width) > 2 * self._freedom))
        node[fixed] = node[table.width + fixed] = y[fixed]
        if self._is_rough:
            self._drop_worst(node, y, 0.0)
        elif not np.all(table.integer & (table.upper - table.lower == 1)):
            # With binaries alone, branching on them decides the scenarios.
            self._drop_worst(node, self._shaken(y), self._freedom**2)
        return node

    def _drop_worst(self, node: Floats, y: Floats, share_left: float) -> None:
        table = self._table
        violations, marks = table.violations(y), node[2 * table.width :]
        for first, end, capacity, unit in table.chances[["first", "end", "capacity", "unit"]]:
            order = first + np.argsort(-violations[first:end], kind="stable")
            left = max(share_left * capacity, 2 * unit) if share_left else 0.0
            marks[order[np.cumsum(table.weights[order]) <= capacity - left]] = DROPPED

    def _shaken(self, y: Floats) -> Floats:
        """Moves the variables that are between their bounds, and a few of the others."""
        table, rng = self._table, self._rng
        moving = ((table.lower < y) & (y < table.upper)) | (rng.random(table.width) < 0.1)
        reach = np.minimum(table.upper - table.lower, np.abs(y).max() or 1.0)
        return y + 0.3 * rng.random() ** 2 * reach * moving * rng.normal(size=table.width)
