"""Rows that hold at all feasible points of a box, for any slopes on the random columns.

In each scenario a row's random part lies above the slopes by at least its best case in the box.
Those best cases are random right-hand sides. So their quantile gives a row, and for a joint
constraint so do the star inequalities of Luedtke, Ahmed and Nemhauser. At a point both are exact.
"""

from dataclasses import dataclass, fields

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask
from pyomo_chance.methods.automatic.wide.table import RowTable, pick

# Stands for an infinite bound, so that zero times it is zero.
FAR = 1e30
# A level or an M beyond this says nothing, and would only upset the solver.
_USELESS = 1e7
# Where a row's quantile is sampled, as shares of the way to each end of the box.
_STEPS = 0.6 ** np.arange(10)
# The search for a row's lowest point halves its cells so often, and keeps so many of them.
_HALVINGS, _CELLS = 16, 24
# It leaves this share of a cut's error, or more where branching will narrow the box anyway.
_LEFT_IF_OWN, _LEFT_IF_SHARED = 0.002, 0.2


@dataclass(frozen=True)
class Cuts:
    """steady[row] @ x + slopes @ x[columns[row]] + level <= relief @ dropped, within a box."""

    row: Ints
    slopes: Floats
    level: Floats
    lower: Floats
    upper: Floats
    # A star's scenarios from the worst down, and their coefficients. A quantile's are zero.
    scenarios: Ints
    relief: Floats

    def __getitem__(self, kept: Mask | Ints) -> "Cuts":
        return Cuts(*(getattr(self, field.name)[kept] for field in fields(self)))

    def __add__(self, other: "Cuts") -> "Cuts":
        parts = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Cuts(*map(np.concatenate, parts))

    def violations(self, table: RowTable, x: Floats, dropped: Floats) -> Floats:
        steady = (table.steady @ x[: table.program.width])[self.row]
        relief = (self.relief * dropped[table.owner[self.row, None], self.scenarios]).sum(axis=1)
        return steady + (self.slopes * x[table.columns[self.row]]).sum(axis=1) + self.level - relief

    def levels_in(self, table: RowTable, lower: Floats, upper: Floats) -> Floats:
        """For another box. Only these change, so a solver keeps its basis."""
        lower, upper = lower[table.columns[self.row]], upper[table.columns[self.row]]
        least = table.least(self.row, self.slopes, lower, upper)
        levels = table.quantiles(self.row, least) + self.relief.sum(axis=1)
        if self.relief.any():  # any of a star's scenarios may be the first that is kept
            reached = pick(least, self.scenarios) + np.cumsum(self.relief, axis=1) - self.relief
            levels = np.minimum(levels, reached.min(axis=1, where=self.relief > 0, initial=np.inf))
        is_inside = ((lower >= self.lower) & (upper <= self.upper)).all(axis=1)
        return _usable(np.where(is_inside, np.maximum(levels, self.level), levels))


def _usable(levels: Floats) -> Floats:
    return np.where(np.abs(levels) < _USELESS, levels, -np.inf)


class Cutter:
    """Makes cuts for some rows, that are deep at the point x."""

    def __init__(
        self, table: RowTable, rows: Ints, x: Floats, lower: Floats, upper: Floats
    ) -> None:
        self._table, self._rows = table, rows
        self._lower, self._upper = lower[table.columns[rows]], upper[table.columns[rows]]
        self._at = at = np.clip(x[table.columns[rows]], self._lower, self._upper)
        self._loads = table.loads[:, rows]
        self._values = table.least(rows, 0 * at, at, at)
        self._order, self._depth = table.ranked(rows, self._values)

    def quantile(self, own: Mask) -> Cuts:
        """Along the `own` columns, on which nobody will branch, it follows the convex envelope."""
        slopes = self._slopes_near(pick(self._order, self._depth[:, None]))
        ends = self._lower, self._upper
        is_split = own[self._table.columns[self._rows]] & (self._lower < self._upper)
        is_split &= self._upper - self._lower < _USELESS
        for k in np.flatnonzero(is_split.any(axis=0)).tolist():
            slopes[:, k] = np.where(
                is_split[:, k], self._hull_slopes(k, slopes[:, k]), slopes[:, k]
            )
        shares = np.where(is_split.any(axis=1), _LEFT_IF_OWN, _LEFT_IF_SHARED)
        level = _usable(_lowest(self._table, self._rows, slopes, *ends, shares))
        return Cuts(self._rows, slopes, level, *ends, self._order, np.zeros(self._order.shape))

    def stars(self, dropped: Floats) -> tuple[Cuts, Cuts]:
        """With the slopes of the scenario that is furthest from paid for, and smoothed ones."""
        dropped = dropped[self._table.owner[self._rows]]
        worst = pick(self._values, self._order)
        unpaid = (worst - pick(worst, self._depth[:, None])) * (1 - pick(dropped, self._order))
        lead = pick(self._order, unpaid.argmax(axis=1)[:, None])
        exact = self._star(self._slopes_of(lead), dropped)
        return exact, self._star(self._slopes_near(lead), dropped)

    def _star(self, slopes: Floats, dropped: Floats) -> Cuts:
        least = self._table.least(self._rows, slopes, self._lower, self._upper)
        order, depth = self._table.ranked(self._rows, least)
        heights = pick(least, order)
        floor = pick(heights, depth[:, None])
        heights = np.maximum(heights, floor)
        so_far = np.minimum.accumulate(pick(dropped, order), axis=1)
        is_link = np.diff(so_far, axis=1, prepend=2.0) < -1e-9
        below = np.maximum.accumulate(np.where(is_link, heights, floor)[:, ::-1], axis=1)[:, ::-1]
        relief = np.where(is_link, heights - np.hstack([below[:, 1:], floor]), 0.0)
        relief[relief < 1e-8] = 0.0
        level = _usable(
            np.where(floor[:, 0] > -_USELESS, floor[:, 0] + relief.sum(axis=1), -np.inf)
        )
        return Cuts(self._rows, slopes, level, self._lower, self._upper, order, relief)

    def _slopes_of(self, scenario: Ints) -> Floats:
        return np.array(self._loads[:, np.arange(len(scenario)), scenario[:, 0]].T)

    def _slopes_near(self, scenario: Ints) -> Floats:
        """The mean over the scenarios that may cross this one in the box. Towards an open end,
        a slope so low that half of the scenarios stay above it."""
        widths = np.minimum(self._upper - self._lower, _USELESS).T[:, :, None]
        reach = (np.abs(self._loads - self._slopes_of(scenario).T[:, :, None]) * widths).sum(axis=0)
        distance = np.abs(self._values - pick(self._values, scenario))
        is_near = distance <= np.minimum(reach / 2, self._values.std(axis=1, keepdims=True) / 2)
        slopes = np.array(((self._loads * is_near).sum(axis=2) / is_near.sum(axis=1)).T)
        share = 0.5 / len(self._loads)
        for is_open, level in (self._upper > _USELESS, share), (self._lower < -_USELESS, 1 - share):
            if is_open.any():
                slopes[is_open] = np.quantile(self._loads.swapaxes(0, 1)[is_open], level, axis=1)
        return slopes

    def _hull_slopes(self, k: int, guess: Floats) -> Floats:
        """Of the lower hull of the quantile, as sampled along one column."""
        table, rows, loads = self._table, self._rows, self._loads[k]
        here = table.quantiles(rows, self._values)
        sides = []
        for end in (self._lower, self._upper):
            moves = np.clip(end[:, k] - self._at[:, k], -_USELESS, _USELESS) * _STEPS[:, None]
            moves[np.abs(moves) < 1e-9] = np.nan
            tried = (self._values + loads * move[:, None] for move in np.nan_to_num(moves))
            sides.append((moves, np.array([table.quantiles(rows, v) for v in tried]) - here))
        (left, on_left), (right, on_right) = sides
        chords = (on_right - on_left[:, None]) / (right - left[:, None])
        sags = np.nan_to_num(on_right - chords * right).reshape(-1, len(rows))
        lowest = sags.argmin(axis=0), np.arange(len(rows))
        guess = np.fmax(guess, np.fmax.reduce(on_left / left))
        guess = np.fmin(guess, np.fmin.reduce(on_right / right))
        return np.where(sags[lowest] < 0, chords.reshape(sags.shape)[lowest], guess)


def _lowest(
    table: RowTable, rows: Ints, slopes: Floats, lower: Floats, upper: Floats, shares: Floats
) -> Floats:
    """A bound on the least of quantile minus slopes in each row's box.

    The scenarios' best cases lie at different corners, so cells are halved where it is low, until
    only `shares` of the first error are left. That is far cheaper than a node of the search.
    """
    least = table.least(rows, slopes, lower, upper)
    floor = table.quantiles(rows, least)
    widths = np.where(upper - lower < _USELESS, upper - lower, 0.0)
    widths[floor < -_USELESS] = 0.0
    if not widths.any():
        return floor
    rises = (table.loads[:, rows] - slopes.T[:, :, None]) * widths.T[:, :, None]
    highest = least + np.abs(rises).sum(axis=0)
    count = max((highest >= floor[:, None]).sum(axis=1).max(), table.most_failing + 1)
    scenarios = np.argpartition(highest, -count, axis=1)[:, -count:]  # the others cannot matter
    least, rises = pick(least, scenarios), np.take_along_axis(rises, scenarios[None], axis=2)
    # Single precision halves the work. Measured from the floor, it errs by a share of the rises.
    start, rounding = floor, 1e-6 * np.abs(rises).sum(axis=0).max(axis=1)
    least = (least - start[:, None]).clip(-_USELESS, _USELESS).astype(np.float32)
    rises, floor = rises.astype(np.float32), np.zeros(len(rows))
    each = of = np.arange(len(rows))
    sizes, reach = np.abs(rises).sum(axis=2), np.abs(rises).sum(axis=0)
    lowest, reached = np.full(len(rows), np.inf), np.full(len(rows), np.inf)
    for halving in range(_HALVINGS):
        order = np.lexsort((floor, of))
        place = np.empty_like(order)
        place[order] = np.arange(len(of)) - np.searchsorted(of[order], of[order])
        best = np.flatnonzero(place == 0)
        centres = least[best] + reach[of[best]] / 2
        at_centres = table.quantiles(rows[of[best]], centres, scenarios, of[best])
        reached[of[best]] = np.minimum(reached[of[best]], at_centres)
        if not halving:
            allowed = shares * (reached - floor) + 1e-9
        np.minimum.at(lowest, of[place == _CELLS], floor[place == _CELLS])
        is_done = floor >= np.minimum(reached - allowed, lowest)[of]
        np.minimum.at(lowest, of[is_done], floor[is_done])
        of, least, floor = of[~is_done], least[~is_done], floor[~is_done]
        if not len(of):
            break
        widest = sizes.argmax(axis=0), each
        rises[widest] /= 2
        sizes[widest] /= 2
        reach -= np.abs(rises[widest])
        rise = rises[widest][of]
        least = np.vstack([least - np.minimum(rise, 0.0), least + np.maximum(rise, 0.0)])
        of = np.tile(of, 2)
        floor = table.quantiles(rows[of], least, scenarios, of).astype(float)
    np.minimum.at(lowest, of, floor)
    return np.asarray(start + np.maximum(lowest - 4 * rounding, 0.0))
