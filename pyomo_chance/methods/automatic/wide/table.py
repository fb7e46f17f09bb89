"""The rows of all chance constraints in one table, so that no step loops over constraints.

In scenario s, row r is steady[r] @ x + loads[:, r, s] @ x[columns[r]] + constants[r, s] <= 0.
Variables whose random coefficients move in proportion share one added column, their weighted sum.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, Matrix, entry_rows, from_entries
from pyomo_chance.clock import Clock
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.factored import ONE, FactoredRows
from pyomo_chance.problem.rows.scenario import AffineRows

# The most numbers in a table: 400 MB.
MOST_ENTRIES = 50_000_000
# A row holds up to this, which is less than the check of a point allows of a row near one.
HOLDS = 1e-8
_ROUNDING = 1e-12
# So many scenarios show which coefficients of rows that are written out are random.
_GLANCE = 20


@dataclass(frozen=True)
class RowTable:
    program: Program  # the base, with the added columns
    steady: Matrix
    columns: Ints  # a short row is filled up with a column that is fixed at zero
    loads: Floats
    constants: Floats
    owner: Ints  # each row's chance constraint
    weights: Floats  # a row a constraint; a short one repeats its first scenario at no weight
    limits: Floats  # the weight that may fail

    @classmethod
    def of(cls, problem: Problem, clock: Clock) -> "RowTable | None":
        """None if it would be too large."""
        chances, base = problem.chances, problem.base
        heights = [chance.rows.height for chance in chances]
        height, count = sum(heights), max(chance.rows.count for chance in chances)
        weights, constants = np.zeros((len(chances), count)), np.zeros((height, count))
        steady, varying, room = [], [], MOST_ENTRIES
        for k, (chance, first) in enumerate(zip(chances, np.cumsum(heights) - heights)):
            clock.check()
            if (entries := _entries(chance.affine, room // count)) is None:
                return None
            row, column, values = entries
            if chance.rows.count < count:
                values = np.hstack([values, values[:, [0] * (count - chance.rows.count)]])
            weights[k, : chance.rows.count] = chance.budget.probabilities
            row, on_x = row + first, column != ONE
            constants[row[~on_x]] = values[~on_x]
            row, column, values = row[on_x], column[on_x], values[on_x]
            varies = values.min(axis=1) < values.max(axis=1)
            centre = np.where(varies, values.mean(axis=1), values[:, 0])
            steady.append((row, column, centre))
            varying.append((row[varies], column[varies], values[varies] - centre[varies, None]))
            room -= count * int(varies.sum())
        program, row, column, deviations = _merged(base, *map(np.concatenate, zip(*varying)))
        place = np.arange(len(row)) - np.searchsorted(row, row)
        depth = int(place.max(initial=0)) + 1
        if (depth + 1) * height * count > MOST_ENTRIES:
            return None
        columns, loads = np.full((height, depth), base.width), np.zeros((depth, height, count))
        columns[row, place], loads[place, row] = column, deviations
        row, column, centre = map(np.concatenate, zip(*steady))
        matrix = from_entries(row, column, centre, (height, program.width))
        owner = np.repeat(np.arange(len(chances)), heights)
        limits = np.array([chance.budget.limit for chance in chances])
        return cls(program, matrix, columns, loads, constants, owner, weights, limits)

    @cached_property
    def rows(self) -> Ints:
        return np.arange(len(self.owner))

    @cached_property
    def starts(self) -> Ints:
        """Each constraint's first row."""
        return np.searchsorted(self.owner, np.arange(len(self.limits)))

    @cached_property
    def spreads(self) -> Floats:
        """Of the random coefficients, in the shape of `columns`."""
        return np.asarray(self.loads.std(axis=2).T)

    @cached_property
    def _counts(self) -> Ints:
        """The most scenarios of each constraint that may fail."""
        fitting = np.cumsum(np.sort(self.weights), axis=1)[:, :-1] <= self.limits[:, None]
        return np.asarray(fitting.sum(axis=1))

    @cached_property
    def most_failing(self) -> int:
        return int(self._counts.max())

    @cached_property
    def _is_even(self) -> bool:
        return not (np.ptp(self.weights, axis=1).any() or np.ptp(self._counts))

    def lifted(self, x: Floats) -> Floats:
        """A point of the problem, with the added columns."""
        point = np.pad(x, (0, self.program.width - len(x)))
        sums = self.program.width - len(x) - 1
        point[len(x) + 1 :] = (self.program.matrix @ point)[len(self.program.row_lower) - sums :]
        return point

    def values(self, x: Floats) -> Floats:
        """A row a row, a column a scenario."""
        values = self.constants + (self.steady @ x[: self.program.width])[:, None]
        for loads, at in zip(self.loads, x[self.columns].T):
            values += loads * at[:, None]
        return values

    def least(self, rows: Ints, slopes: Floats, lower: Floats, upper: Floats) -> Floats:
        """In each scenario, the least that a row's random part lies above `slopes` in its box."""
        least = self.constants[rows]
        for loads, slope, low, high in zip(self.loads, slopes.T, lower.T, upper.T):
            tilt = loads[rows] - slope[:, None]
            least += np.minimum(tilt * low[:, None], tilt * high[:, None])
        return least

    def ranked(
        self, rows: Ints, values: Floats, scenarios: Ints | None = None
    ) -> tuple[Ints, Ints]:
        """Each row's worst values in order, and the place of the first that cannot fail too."""
        top, owner = self.most_failing + 1, self.owner[rows]
        order = np.argpartition(values, -top, axis=1)[:, -top:]
        order = pick(order, np.argsort(-pick(values, order), axis=1))
        failing = order[:, :-1] if scenarios is None else pick(scenarios, order[:, :-1])
        spent = np.cumsum(self.weights[owner[:, None], failing], axis=1)
        return order, (spent <= self.limits[owner, None]).sum(axis=1)

    def quantiles(
        self, rows: Ints, values: Floats, scenarios: Ints | None = None, of: Ints | None = None
    ) -> Floats:
        """What the worst scenario that is kept reaches, under any choice. The values may be those
        of scenarios[of] alone."""
        if self._is_even:
            place = -1 - self.most_failing
            return np.partition(values, place, axis=1)[:, place]
        order, depth = self.ranked(rows, values, None if scenarios is None else scenarios[of])
        return pick(values, pick(order, depth[:, None]))[:, 0]

    def drop_in_order(self, priority: Floats) -> Mask:
        """As a Budget does, for all constraints at once."""
        dropped = np.zeros(priority.shape, bool)
        if self._is_even:
            order = np.argpartition(-priority, self.most_failing, axis=1)
            np.put_along_axis(dropped, order[:, : self.most_failing], True, axis=1)
            return dropped
        order = np.argsort(-priority, axis=1)
        weights, room = pick(self.weights, order), self.limits[:, None].copy()
        taken = np.zeros_like(dropped)
        while (fits := ~taken & (weights <= room)).any():
            fits &= np.cumsum(weights * fits, axis=1) <= room
            taken |= fits
            room -= (weights * fits).sum(axis=1, keepdims=True)
        np.put_along_axis(dropped, order, taken, axis=1)
        return dropped

    def worst(self, values: Floats) -> Floats:
        """Over each constraint's rows."""
        if len(self.limits) == len(self.owner):
            return values
        return np.maximum.reduceat(values, self.starts)

    def broken(self, values: Floats) -> Mask:
        """The constraints that fail too often."""
        return np.asarray((self.weights * (self.worst(values) > HOLDS)).sum(axis=1) > self.limits)

    def tilted(self, rows: Ints, slopes: Floats) -> Matrix:
        """The steady rows, with `slopes` added on their `columns`."""
        steady = self.steady[rows]
        places = np.arange(len(rows))[:, None], self.columns[rows]
        matrix = steady + from_entries(*places, slopes, steady.shape)
        return matrix.multiply(abs(matrix) > _ROUNDING * abs(steady)).tocsr()


def pick(values: np.ndarray, places: Ints) -> np.ndarray:
    return np.take_along_axis(values, places, axis=1)


def random_width(chance: ScenarioChance) -> float:
    """About the most random columns of a row, cheaply. Infinite if scenarios have their own."""
    rows = chance.affine
    if isinstance(rows, FactoredRows):
        terms = rows.terms
        random = (terms.feature != ONE) & (terms.column != ONE)
        row = terms.row[random].tolist()
        pairs = (set(zip(row, part[random].tolist())) for part in (terms.column, terms.feature))
        counts = [np.bincount([r for r, _ in kind], minlength=rows.height) for kind in pairs]
        return int(np.minimum(*counts).max())
    few = rows.take(np.arange(min(rows.count, _GLANCE)))
    entries = _entries(few, 2 * few.nonzeros // few.count + few.height)
    if entries is None:
        return math.inf
    row, column, values = entries
    return int(np.bincount(row[(column != ONE) & (np.ptp(values, axis=1) > 0)], minlength=1).max())


def _entries(rows: AffineRows, most: int) -> tuple[Ints, Ints, Floats] | None:
    """The row and column of each coefficient and constant, and its values over the scenarios."""
    span = rows.width + 1
    if isinstance(rows, FactoredRows):
        terms = rows.terms
        cells, entry = np.unique(terms.row * span + terms.column + 1, return_inverse=True)
        if len(cells) > most:
            return None
        if terms.is_dense:
            mix = np.zeros((len(cells), terms.feature_count + 1))
            np.add.at(mix, (entry, terms.feature), terms.coefficient)
        else:
            shape = len(cells), terms.feature_count + 1
            mix = from_entries(entry, terms.feature % shape[1], terms.coefficient, shape)
        values = mix @ np.vstack([rows.features.T, np.ones(rows.count)])
    else:
        matrix, constants = rows.select(*rows.all_pairs())
        scenario, row = np.divmod(
            np.append(entry_rows(matrix), np.arange(len(constants))), rows.height
        )
        column = np.append(matrix.indices, np.full(len(constants), ONE))
        cells, entry = np.unique(row * span + column + 1, return_inverse=True)
        if len(cells) > most:
            return None
        shape = len(cells), rows.count
        values = from_entries(entry, scenario, np.append(matrix.data, constants), shape).toarray()
    return cells // span, cells % span - 1, values


def _merged(
    base: Program, row: Ints, column: Ints, deviations: Floats
) -> tuple[Program, Ints, Ints, Floats]:
    """One entry for each set of proportional ones in a row, on a column that is their sum."""
    probes = deviations @ np.random.default_rng(0).normal(size=(deviations.shape[1], 2))
    kind = np.round(np.arctan2(*probes.T) % np.pi, 8)
    # A large entry heads its set: one that is only rounding would blow the others up.
    sizes, largest = np.hypot(*probes.T), np.zeros(row.max(initial=0) + 1)
    np.maximum.at(largest, row, sizes)
    smallness = np.floor(np.log10((largest[row] + 1e-300) / (sizes + 1e-300)) / 3.3)
    order = np.lexsort((column, smallness, kind, row))
    row, column, kind, deviations = row[order], column[order], kind[order], deviations[order]
    is_first = (np.diff(row, prepend=-1) != 0) | (np.diff(kind, prepend=-1) != 0)
    head = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    rest = np.flatnonzero(~is_first)
    own, heads = deviations[rest], deviations[head[rest]]
    ratios = (own * heads).sum(axis=1) / (heads * heads).sum(axis=1)
    misfit = np.abs(own - ratios[:, None] * heads).max(axis=1)
    fits = misfit <= _ROUNDING * np.abs(own).max(axis=1)
    is_first[rest[~fits]] = True
    terms: dict[int, list[tuple[int, float]]] = {}
    for k, ratio in zip(rest[fits], ratios[fits]):
        terms.setdefault(head[k], [(column[head[k]], 1.0)]).append(
            (column[k], float(f"{ratio:.13g}"))
        )
    sums: dict[tuple[tuple[int, float], ...], int] = {}
    for k, parts in terms.items():
        column[k] = base.width + 1 + sums.setdefault(tuple(parts), len(sums))
    program = base.with_columns(1, 0.0, 0.0).with_columns(len(sums), -np.inf, np.inf)
    if sums:
        own_column = (((base.width + 1 + k, -1.0), *parts) for parts, k in sums.items())
        entries = [(k, *part) for k, parts in enumerate(own_column) for part in parts]
        at, summed, ratios = np.transpose(entries)
        matrix = from_entries(at, summed, ratios, (len(sums), program.width))
        program = program.with_rows(matrix, 0.0, 0.0)
    return program, row[is_first], column[is_first], deviations[is_first]
