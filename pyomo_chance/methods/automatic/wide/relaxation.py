"""One live convex program that relaxes the chance constraints over any box, by cuts."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, from_entries, sums_by, widened
from pyomo_chance.backends.base import Solution
from pyomo_chance.backends.registry import Backends
from pyomo_chance.methods.automatic.wide.cuts import FAR, Cuts, Cutter
from pyomo_chance.methods.automatic.wide.table import HOLDS, RowTable

# A column in this share of the rows is worth branching on, since one split tightens them all.
_SHARED = 1 / 6
# A cut costs a pivot, so it must remove this share of its row's violation.
_WORTH_A_PIVOT = 0.1
# A cut goes after so many solves without a price.
_IDLE_SOLVES = 6
# Cuts are made for so many pairs of row and scenario between two looks at the clock.
_BATCH = 100_000


@dataclass(frozen=True)
class Relaxed:
    """A solution, and what the rows say there."""

    x: Floats
    values: Floats
    dropped: Floats  # a row a constraint, a column a scenario
    broken: Mask  # by constraint
    is_joint: Mask  # the rows of broken constraints in which several rows fail
    errors: Floats  # by how much each row would be cut off, were the box this point
    prices: Floats  # by row
    stakes: Floats  # the price of each scenario's relief, like `dropped`


class Relaxation:
    """A scenario of a joint constraint gets its column, from 0 to 1, when a cut first needs it."""

    def __init__(self, table: RowTable, backends: Backends) -> None:
        self.table, program = table, table.program.relaxed()
        self._budgets = len(program.row_lower)
        budgets = from_entries([], [], [], (len(table.limits), program.width))
        self._units = table.weights.max(axis=1)
        is_even = ((table.weights == self._units[:, None]) | (table.weights == 0)).all(axis=1)
        room = table.limits / self._units
        program = program.with_rows(budgets, -np.inf, np.where(is_even, np.floor(room), room))
        self.backend, self._first = backends.open(program), len(program.row_lower)
        self.column_of = np.full(table.weights.shape, -1)
        uses = np.bincount(table.columns[table.spreads > 0], minlength=program.width)
        self.own = uses < _SHARED * np.count_nonzero(table.spreads.any(axis=1))
        self.lower, self.upper = program.lower.clip(-FAR), program.upper.clip(None, FAR)
        self._cuts = self._cutter(table.rows[:0], self.lower).quantile(self.own)
        self._idle = np.zeros(0, int)
        self._levels = np.zeros(0)
        self.solves = 0

    def move_to(self, lower: Floats, upper: Floats) -> None:
        """Takes bounds for all columns."""
        lower, upper = lower.clip(-FAR), upper.clip(None, FAR)
        changed = np.flatnonzero((lower != self.lower) | (upper != self.upper))
        self.lower, self.upper = lower, upper
        ends = (
            np.where(abs(e[changed]) < FAR, e[changed], e[changed] * np.inf) for e in (lower, upper)
        )
        with np.errstate(invalid="ignore"):
            self.backend.set_bounds(changed, *ends)
        moved = np.flatnonzero(np.isin(self.table.columns[self._cuts.row], changed).any(axis=1))
        self._levels[moved] = self._cuts[moved].levels_in(self.table, lower, upper)
        self.backend.set_row_bounds(self._first + moved, -np.inf, -self._levels[moved])

    def solve(self) -> Solution:
        self.solves += 1
        solution = self.backend.solve()
        self.backend.clock.check()
        return solution

    def read(self, solution: Solution) -> Relaxed:
        """Of the last solve. Cuts that have long been idle go."""
        table, cuts, x = self.table, self._cuts, solution.x
        assert x is not None
        values = table.values(x)
        dropped = np.where(self.column_of < 0, 0.0, x[self.column_of].clip(0, 1))
        broken, fails = table.broken(values), values.max(axis=1) > HOLDS
        is_joint = (broken & (np.add.reduceat(fails, table.starts, dtype=int) > 1))[
            table.owner
        ] & fails
        errors = table.quantiles(table.rows, values)
        if is_joint.any():
            rows = np.flatnonzero(is_joint)
            star = Cutter(table, rows, x, x, x).stars(dropped)[0]
            errors[rows] = star.violations(table, x, dropped)
        duals = np.zeros(len(cuts.row)) if solution.duals is None else solution.duals[self._first :]
        duals = np.maximum(-duals, 0.0)
        prices = sums_by(cuts.row, duals, len(errors))
        cells = table.owner[cuts.row, None] * dropped.shape[1] + cuts.scenarios
        stakes = sums_by(cells.ravel(), (duals[:, None] * cuts.relief).ravel(), dropped.size)
        slack = cuts.level - self._levels - cuts.violations(table, x, dropped)
        self._idle = np.where(slack > 1e-6, self._idle + 1, 0)
        if (is_old := self._idle > _IDLE_SOLVES).sum() > len(is_old) / 10:
            self.backend.delete_rows(self._first + np.flatnonzero(is_old))
            self._cuts, self._idle = cuts[~is_old], self._idle[~is_old]
            self._levels = self._levels[~is_old]
        errors = np.where(broken[table.owner] & (errors > HOLDS), errors, 0.0)
        return Relaxed(
            x, values, dropped, broken, is_joint, errors, prices, stakes.reshape(dropped.shape)
        )

    def seed(self, rows: Ints, x: Floats) -> None:
        """Cuts that are deep at x, whether or not they cut it off."""
        for batch in self._batches(rows):
            cuts = self._cutter(batch, x).quantile(self.own)
            self._add(cuts[np.isfinite(cuts.level)])

    def separate(self, point: Relaxed) -> int:
        """Adds each row's deepest cut, and says how many."""
        table, before = self.table, len(self._idle)
        for rows in self._batches(np.flatnonzero(point.errors)):
            alone = table.quantiles(rows, point.values[rows]) > HOLDS
            cuts = self._cutter(rows[alone], point.x).quantile(self.own)
            if (is_joint := point.is_joint[rows]).any():
                cuts = sum(self._cutter(rows[is_joint], point.x).stars(point.dropped), cuts)
            depths = cuts.violations(table, point.x, point.dropped)
            order = np.lexsort((-depths, cuts.row))
            best = order[np.diff(cuts.row[order], prepend=-1) != 0]
            needed = np.maximum(_WORTH_A_PIVOT * point.errors[cuts.row[best]], 20 * HOLDS)
            self._add(cuts[best[depths[best] > needed]])
        return len(self._idle) - before

    def _cutter(self, rows: Ints, x: Floats) -> Cutter:
        self.backend.clock.check()
        return Cutter(self.table, rows, x, self.lower, self.upper)

    def _batches(self, rows: Ints) -> list[Ints]:
        return np.array_split(rows, 1 + len(rows) * self.table.weights.shape[1] // _BATCH)

    def _add(self, cuts: Cuts) -> None:
        if not len(cuts.row):
            return
        matrix = self.table.tilted(cuts.row, cuts.slopes)
        cut, link = np.nonzero(cuts.relief)
        if len(cut):
            columns = self._columns(self.table.owner[cuts.row[cut]], cuts.scenarios[cut, link])
            shape = len(cuts.row), self.backend.width
            matrix = widened(matrix, shape[1]) - from_entries(
                cut, columns, cuts.relief[cut, link], shape
            )
        self.backend.add_rows(matrix, -np.inf, -cuts.level)
        self._cuts += cuts
        self._levels = np.append(self._levels, cuts.level)
        self._idle = np.append(self._idle, np.zeros(len(cuts.row), int))

    def _columns(self, owner: Ints, scenario: Ints) -> Ints:
        is_new = self.column_of[owner, scenario] < 0
        if is_new.any():
            chance, new = np.unique([owner[is_new], scenario[is_new]], axis=1)
            weights, count = self.table.weights[chance, new] / self._units[chance], len(new)
            shape = count, self.backend.height
            entries = from_entries(np.arange(count), self._budgets + chance, weights, shape)
            self.column_of[chance, new] = self.backend.add_columns(np.zeros(count), 0, 1, entries)
            self.lower = np.append(self.lower, np.zeros(count))
            self.upper = np.append(self.upper, np.ones(count))
        return self.column_of[owner, scenario]
