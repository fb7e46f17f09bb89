"""A problem as the search sees it: dense scaled rows over the few variables that are not fixed."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, stacked
from pyomo_chance.kernels import layout
from pyomo_chance.kernels.packing import PERTURBATION, margin, packed_rows, perturbed, row_scales
from pyomo_chance.problem.box import one_sided
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.lattice import objective_step

_MOST_ENTRIES = 5_000_000
# An integer's coefficient this many times another in its row turns a tolerance into real room.
_MOST_LEVERAGE = 1e5


def fits_table(problem: Problem) -> bool:
    base, chances = problem.base, problem.chances
    rows = sum(c.rows.count * c.rows.height for c in chances) + 2 * len(base.row_lower)
    width = int(np.count_nonzero(base.lower < base.upper))
    return bool(
        base.is_linear
        and 0 < width <= layout.MOST_COLUMNS
        and max(rows * width, sum(c.affine.nonzeros for c in chances)) <= _MOST_ENTRIES
        and 0 < len(chances) <= layout.MOST_CHANCES
        and sum(chance.rows.count for chance in chances) <= layout.MOST_SCENARIOS
        and rows <= layout.MOST_ROWS
    )


@dataclass(frozen=True)
class Table:
    """The problem's point is `origin`, with `units` * y in the free `columns`."""

    origin: Floats
    columns: Ints
    units: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    rows: Any
    starts: Ints  # each scenario's first row; the ordinary rows come last
    weights: Floats
    chances: Any
    cost: Floats  # perturbed
    # The objective is at least offset + scale * (cost.y - shift), and within rounding of it.
    offset: float
    scale: float
    shift: float
    grid: float  # all values of the objective are offset plus multiples of this; 0 if unknown

    @classmethod
    def of(cls, problem: Problem, box: Program) -> "Table | None":
        """Within the bounds of `box`. None if the numbers do not suit the kernel's arithmetic."""
        lower = np.where(box.integer, np.ceil(box.lower), box.lower)
        upper = np.where(box.integer, np.floor(box.upper), box.upper)
        columns = np.flatnonzero(lower < upper)
        if np.any(lower > upper) or not np.isfinite([lower, upper]).all() or not len(columns):
            return None
        origin, integer = np.where(lower < upper, 0.0, lower), box.integer[columns]
        coefficients, limits, sizes = _dense_rows(problem, columns, origin, bool(integer.any()))
        if _has_leverage(problem, coefficients, integer):
            return None
        largest = np.abs(coefficients).max(axis=0)
        exponents = np.frexp(np.where(integer | (largest == 0), 1.0, largest))[1]
        units = np.ldexp(1.0, 1 - exponents)
        coefficients *= units
        lower, upper = lower[columns] / units, upper[columns] / units
        reach = np.maximum(np.abs(lower), np.abs(upper))
        if reach.max() > layout.FARTHEST:
            return None

        heights = [np.full(c.rows.count, c.rows.height) for c in problem.chances]
        starts = np.concatenate([[0], np.cumsum(np.concatenate(heights)), [len(limits)]])
        rows = packed_rows(coefficients, limits, reach, sizes)
        rows["owner"] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))

        cost = problem.base.cost[columns] * units
        scale = float(np.abs(cost).max()) or 1.0
        shifted, shift = perturbed(cost / scale, lower, upper)
        return cls(
            *(origin, columns, units, lower, upper, integer, rows, starts, *_budgets(problem)),
            cost=shifted,
            offset=problem.base.objective(origin),
            scale=scale,
            shift=float(shift),
            grid=_grid(cost, integer, reach),
        )

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def count(self) -> int:
        return len(self.weights)

    @property
    def margin(self) -> float:
        return float(margin(self.cost, np.maximum(-self.lower, self.upper)))

    @property
    def extremes(self) -> tuple[float, float]:
        """Cutoffs that no point of the box meets, and that all meet."""
        ends = np.array([self.cost * self.lower, self.cost * self.upper])
        return float(ends.min(axis=0).sum()) - self.margin, float(ends.max(axis=0).sum()) + 1.0

    def root(self) -> Floats:
        marks = np.where(self.weights > 0, layout.UNSEEN, layout.DROPPED)
        return np.concatenate([self.lower, self.upper, marks])

    def point(self, y: Floats) -> Floats:
        x = self.origin.copy()
        x[self.columns] = self.units * y
        return x

    def reduced(self, x: Floats) -> Floats:
        return np.clip(x[self.columns] / self.units, self.lower, self.upper)

    def violations(self, y: Floats) -> Floats:
        """Each scenario's worst."""
        rows = self.rows[: self.starts[-2]]
        values = rows["coefficients"][:, : self.width] @ y - rows["limit"]
        return np.maximum.reduceat(values, self.starts[:-2])

    def bound_from(self, cutoff: float) -> float:
        """The problem's bound, given that no point meets the cutoff."""
        above = self.scale * (cutoff - self.shift)
        if self.grid:
            above = self.grid * math.ceil(above / self.grid - 1e-4)
        return self.offset + above

    def cutoff_for(self, bound: float) -> float:
        """A cutoff that proves this bound, and little more."""
        above = bound - self.offset
        if self.grid:
            above = self.grid * (math.ceil(above / self.grid - 1e-4) - 0.99)
        return above / self.scale + self.shift


def _dense_rows(
    problem: Problem, columns: Ints, origin: Floats, has_integers: bool
) -> tuple[Floats, Floats, Floats]:
    """Scaled coefficients, limits, and the sizes of what the limits were summed from."""
    selected = (c.affine.select(*c.affine.all_pairs()) for c in problem.chances)
    parts = [(matrix, -constants) for matrix, constants in selected] + [one_sided(problem.base)]
    matrix = stacked([matrix for matrix, _ in parts], len(origin))
    limits = np.concatenate([limits for _, limits in parts])
    coefficients = matrix[:, columns].toarray()
    sizes = np.abs(limits) + abs(matrix) @ np.abs(origin)
    scales = row_scales(np.abs(coefficients).max(axis=1), sizes)
    if not has_integers:  # an integer column cannot be scaled back, so a large limit is left large
        scales = np.maximum(scales, sizes)
    return coefficients / scales[:, None], (limits - matrix @ origin) / scales, sizes / scales


def _has_leverage(problem: Problem, coefficients: Floats, integer: Mask) -> bool:
    """Whether a row is like a user's own big-M. A chance row counts at its largest entries."""
    shapes = [(chance.rows.count, chance.rows.height) for chance in problem.chances]
    *parts, ordinary = np.split(np.abs(coefficients), np.cumsum(np.prod(shapes, axis=1)))
    largest = (part.reshape(*shape, len(integer)).max(axis=0) for part, shape in zip(parts, shapes))
    sizes = np.vstack([*largest, ordinary])
    least = sizes.min(axis=1, where=sizes > 0, initial=np.inf)
    return bool(np.any(sizes[:, integer] > _MOST_LEVERAGE * least[:, None]))


def _budgets(problem: Problem) -> tuple[Floats, Any]:
    budgets = [chance.budget.row for chance in problem.chances]
    chances = np.zeros(len(budgets), layout.CHANCE)
    chances["end"] = np.cumsum([len(weights) for weights, _ in budgets])
    chances["first"][1:] = chances["end"][:-1]
    chances["capacity"] = [capacity for _, capacity in budgets]
    chances["unit"] = [weights.mean() for weights, _ in budgets]
    return np.concatenate([weights for weights, _ in budgets]), chances


def _grid(cost: Floats, integer: Mask, reach: Floats) -> float:
    """The objective's step, if the perturbation stays well below it."""
    step = objective_step(replace(Program.box(cost, -reach, reach), integer=integer))
    least = np.abs(cost).min(where=cost != 0, initial=np.inf)
    return step if step and PERTURBATION * (np.abs(cost) + least) @ reach < 1e-3 * step else 0.0
