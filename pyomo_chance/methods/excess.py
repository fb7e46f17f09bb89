"""total >= E[max(worst row - threshold, 0)], built only as far as the solution needs it.

CVaR, and each method that minimizes expected violation, put their own row or cost on the
columns `total` and `threshold`. Both count in multiples of `unit`, the size of the rows.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, from_entries, widened
from pyomo_chance.backends.base import Backend
from pyomo_chance.formulations.base import on_columns
from pyomo_chance.methods.lazy import most_violated
from pyomo_chance.problem.chance import ScenarioChance

_TOLERANCE = 1e-9
# With more scenarios in the tail than this, and than there are variables, groups are faster.
_MOST_SINGLES = 300


class Excess(ABC):
    def __init__(self, backend: Backend, chance: ScenarioChance, start: Floats) -> None:
        self.rows, self.budget = chance.rows, chance.budget
        self.unit = float(self.rows.typical_sizes(start).max())
        self.threshold, self.total = backend.add_columns(np.zeros(2), [-np.inf, 0.0], np.inf)
        self._start = start
        # The mean of one row bounds the threshold below from the first solve on.
        shares = sparse.csr_array(self.budget.probabilities[None])
        mean_row = self.rows.mean_tangents(start, shares, np.zeros(1, int))
        self._add_cuts(backend, *mean_row, np.array([self.total]))

    @classmethod
    def of(cls, backend: Backend, chance: ScenarioChance, start: Floats) -> "Excess":
        """`start` is any point at which the rows are defined."""
        is_small = chance.budget.count <= max(_MOST_SINGLES, chance.rows.width)
        return (_Singles if is_small else _Groups)(backend, chance, start)

    @abstractmethod
    def separate(self, backend: Backend, point: Floats) -> int: ...

    def complete(self, backend: Backend) -> int:
        columns = backend.add_columns(np.zeros(self.rows.count), 0.0, np.inf)
        weights = np.append(self.budget.probabilities, -1.0)
        mean = from_entries(0, np.append(columns, self.total), weights, (1, backend.width))
        backend.add_rows(mean, -np.inf, 0.0)
        scenarios, rows = self.rows.all_pairs()
        self._add_cuts(
            backend, *self.rows.tangents(self._start, scenarios, rows), columns[scenarios]
        )
        return len(scenarios)

    def _over_threshold(self, point: Floats) -> Floats:
        values = self.rows.values(point[: self.rows.width])
        values /= self.unit
        values -= point[self.threshold]
        return values

    def _add_cuts(self, backend: Backend, matrix: Matrix, constants: Floats, above: Ints) -> None:
        """row - threshold <= the column `above`."""
        allowance = on_columns(above, 1.0, backend.width)
        allowance += on_columns(np.full(len(above), self.threshold), 1.0, backend.width)
        cuts = widened(matrix, backend.width) / self.unit - allowance
        backend.add_rows(cuts, -np.inf, -constants / self.unit)


class _Singles(Excess):
    """A column and rows for each scenario that has been seen in the tail."""

    def __init__(self, backend: Backend, chance: ScenarioChance, start: Floats) -> None:
        super().__init__(backend, chance, start)
        own = from_entries(0, self.total, -1.0, (1, backend.width))
        self._sum_row = backend.add_rows(own, -np.inf, 0.0)[0]
        self._column = np.full(self.rows.count, -1)
        self._present = np.zeros((self.rows.count, self.rows.height), bool)
        self._present[self.budget.probabilities == 0] = True

    def separate(self, backend: Backend, point: Floats) -> int:
        violations = self._over_threshold(point)
        violations -= np.where(self._column < 0, 0.0, point[self._column])[:, None] + _TOLERANCE
        violations[self._present] = 0.0
        per_row = -(-max(self.budget.count, 20) // self.rows.height)
        return self._add(backend, point[: self.rows.width], *most_violated(violations, per_row))

    def _add(self, backend: Backend, x: Floats, scenarios: Ints, rows: Ints) -> int:
        new = np.unique(scenarios[self._column[scenarios] < 0])
        if len(new):
            weights = self.budget.probabilities[new]
            entries = on_columns(np.full(len(new), self._sum_row), weights, backend.height)
            self._column[new] = backend.add_columns(np.zeros(len(new)), 0.0, np.inf, entries)
        if len(scenarios):
            self._add_cuts(
                backend, *self.rows.tangents(x, scenarios, rows), self._column[scenarios]
            )
            self._present[scenarios, rows] = True
        return len(scenarios)


class _Groups(Excess):
    """A column and a mean row for each group of scenarios, as in Espinoza and Moreno's
    aggregation. A group is split by which of its scenarios exceed the threshold, and in which row.
    Its column stays, as the mean of its parts', so every earlier row stays valid."""

    def __init__(self, backend: Backend, chance: ScenarioChance, start: Floats) -> None:
        super().__init__(backend, chance, start)
        self._group = np.zeros(self.rows.count, dtype=np.intp)
        self._column = np.array([self.total])
        self._mass = np.ones(1)
        self._cut_row = np.full(1, -1)  # the row for which each group has a cut

    def separate(self, backend: Backend, point: Floats) -> int:
        values = self._over_threshold(point)
        worst = values.max(axis=1)
        tail = np.flatnonzero((worst > 0) & (self.budget.probabilities > 0))
        weighted = self.budget.probabilities[tail] * worst[tail]
        missing = np.bincount(self._group[tail], weighted, len(self._mass))
        missing = missing - self._mass * point[self._column]
        missing[self._mass == 0] = 0.0
        if missing.clip(0).sum() <= _TOLERANCE * max(self.budget.risk, weighted.sum()):
            return 0
        # The few worst groups alone are split, or their number would double in every round.
        chosen = np.zeros(len(missing), bool)
        chosen[np.argsort(-missing)[: 20 + self.rows.width // 2]] = True
        chosen &= missing > 0
        members = np.flatnonzero(chosen[self._group] & (self.budget.probabilities > 0))
        kinds = np.where(worst[members] > 0, values[members].argmax(axis=1), -1)
        return self._split(backend, point[: self.rows.width], members, kinds)

    def _split(self, backend: Backend, x: Floats, members: Ints, kinds: Ints) -> int:
        span = self.rows.height + 1
        keys = self._group[members] * span + kinds + 1
        occupied = np.bincount(keys) > 0
        parents, part_kinds = np.divmod(np.flatnonzero(occupied), span)
        part_kinds -= 1
        whole = np.bincount(parents)[parents] == 1
        if np.all(whole & ((part_kinds < 0) | (part_kinds == self._cut_row[parents]))):
            return 0  # what is left is the solver's own tolerance
        part = (np.cumsum(occupied) - 1)[keys]
        probabilities = self.budget.probabilities[members]
        mass = np.bincount(part, probabilities)
        columns = backend.add_columns(np.zeros(len(mass)), 0.0, np.inf)
        split, position = np.unique(parents, return_inverse=True)
        means = from_entries(
            position, columns, mass / self._mass[parents], (len(split), backend.width)
        )
        backend.add_rows(means - on_columns(self._column[split], 1.0, backend.width), -np.inf, 0.0)

        exceeding, inside = np.flatnonzero(part_kinds >= 0), kinds >= 0
        share = probabilities[inside] / mass[part[inside]]
        shares = from_entries(part[inside], members[inside], share, (len(mass), self.rows.count))
        cuts = self.rows.mean_tangents(x, shares[exceeding], part_kinds[exceeding])
        self._add_cuts(backend, *cuts, columns[exceeding])

        self._group[members] = len(self._mass) + part
        self._mass[split] = 0.0
        self._mass = np.append(self._mass, mass)
        self._column = np.append(self._column, columns)
        self._cut_row = np.append(self._cut_row, part_kinds)
        return len(mass)
