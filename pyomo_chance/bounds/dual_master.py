"""The cutting-plane model of a nonanticipative dual, within a box of multipliers.

It is kept as its LP dual, in which a cut is a column: each scenario's copy of x mixes the points
found so far, and pays for differing from x at the prices at which the box ends.
"""

from dataclasses import dataclass, fields

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, from_entries, stacked
from pyomo_chance.backends.registry import Backends
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.program import Program


@dataclass(frozen=True)
class Points:
    """Solutions of subproblems: over a scenario where `is_kept`, and else over S alone."""

    scenarios: Ints
    is_kept: Mask
    is_ray: Mask
    points: Floats

    def where(self, chosen: Mask) -> "Points":
        return Points(*(getattr(self, field.name)[chosen] for field in fields(self)))


@dataclass(frozen=True)
class Proposal:
    value: float  # the model's maximum in the box
    multipliers: Floats
    is_inside: bool  # whether all copies agree, so that the box does not bind
    dearest: float  # the highest cost among the points that are mixed


class DualMaster:
    """Rows: each copy's link to x, its weights when kept and when dropped, then the knapsack."""

    def __init__(self, cost: Floats, budget: Budget, backends: Backends) -> None:
        self._cost, self._budget = cost, budget
        count, width = self._shape = len(budget.probabilities), len(cost)
        links = self._links = count * width
        total, link, each = width + count + 2 * links, np.arange(links), np.arange(count)
        dropped = width + each
        slacks = width + count + link
        columns = np.array([link % width, slacks, slacks + links])
        blocks = [
            from_entries(link, columns, np.array([[1.0], [1.0], [-1.0]]), (links, total)),
            from_entries(each, dropped, 1.0, (count, total)),
            from_entries(each, dropped, -1.0, (count, total)),
        ]
        sides = np.concatenate([np.zeros(links), np.ones(count), np.zeros(count)])
        program = Program.box(cost).with_columns(total - width, 0.0, np.inf)
        program = program.with_rows(stacked(blocks, total), sides, sides)
        if budget.is_equal:
            program = program.with_rows(np.ones(count) @ blocks[1], -np.inf, budget.count)
        else:  # the knapsack's hull comes from its solutions, as the scenarios' hulls do
            program = program.with_rows(blocks[1], -np.inf, 0.0).with_rows(np.zeros(1), 1.0, 1.0)
        self._backend, self._fixed = backends.open(program), total
        self._known: set[bytes] = set()
        self._costs = np.zeros(0)  # of the points in the added columns; -inf for the others

    def add_points(self, found: Points) -> None:
        (count, width), links = self._shape, self._links
        keys = np.column_stack([found.scenarios, found.is_kept, found.is_ray, found.points + 0.0])
        new = found.where(np.array([self._is_new(key) for key in keys], dtype=bool))
        rows = new.scenarios[:, None] * width + np.arange(width)
        rows = np.column_stack([rows, links + new.scenarios + count * ~new.is_kept])
        entries = np.column_stack([-new.points, ~new.is_ray])
        self._add(rows, entries, np.where(new.is_ray, -np.inf, new.points @ self._cost))

    def add_choice(self, dropped: Mask) -> None:
        if not self._budget.is_equal and self._is_new(dropped):
            rows = self._links + 2 * len(dropped) + np.arange(len(dropped) + 1)
            self._add(rows[None], np.append(-1.0 * dropped, 1.0)[None], np.array([-np.inf]))

    def _is_new(self, key: np.ndarray) -> bool:
        known = len(self._known)
        self._known.add(key.tobytes())
        return len(self._known) > known

    def _add(self, rows: Ints, entries: Floats, costs: Floats) -> None:
        if len(costs):
            shape = (len(costs), self._backend.height)
            matrix = from_entries(np.arange(len(costs))[:, None], rows, entries, shape)
            self._backend.add_columns(np.zeros(len(costs)), 0.0, np.inf, matrix)
            self._costs = np.append(self._costs, costs)

    def propose(self, centre: Floats, radius: float) -> Proposal | None:
        """None if the model is minus infinity all over the box."""
        count, width = self._shape
        prices = [radius + centre.ravel(), radius - centre.ravel(), np.zeros(len(self._costs))]
        self._backend.set_cost(np.concatenate([self._cost, np.zeros(count), *prices]))
        solution = self._backend.solve()
        self._backend.clock.check()
        if solution.x is None or solution.duals is None:
            return None
        x, slacks, weights = np.split(solution.x, [width, self._fixed])
        is_inside = slacks[count:].max() <= 1e-8 * max(1.0, np.abs(x).max())
        dearest = self._costs[weights > 1e-9].max(initial=-np.inf)
        multipliers = solution.duals[: self._links].reshape(self._shape)
        return Proposal(solution.value, multipliers, bool(is_inside), float(dearest))
