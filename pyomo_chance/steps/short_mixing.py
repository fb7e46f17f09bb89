"""The mixing form with chains that are only as long as they need to be.

With many rows, the risk is spread so thinly that each row sheds only its first few values. So
each chain is cut short, and its last step leads all the way to the floor. That is a relaxation,
and it is exact at any point that takes no last step. Chains whose last step is taken grow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, Matrix, from_entries, sums_by, widened
from pyomo_chance.backends.base import Backend, Solution, Status
from pyomo_chance.backends.registry import Backends
from pyomo_chance.formulations.mixing import Chains
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.right_hand_sides import Demands

# A chain starts with this many steps, plus this many times an even share of the budget.
_LEAST_DEPTH, _SHARES = 8, 8
_TAKEN = 1e-7


@dataclass
class _Part:
    """One chance constraint, and its columns in the current program."""

    matrix: Matrix
    demands: Demands
    short: Chains = field(init=False)
    scenarios: Ints = field(init=False)
    dropped: Ints = field(init=False)
    cleared: Ints = field(init=False)

    def __post_init__(self) -> None:
        self.chains = Chains.of(self.demands)
        share = _SHARES * self.demands.budget.count // len(self.chains.top)
        self.depths = np.minimum(self.chains.lengths, _LEAST_DEPTH + share)

    def added_to(self, program: Program) -> Program:
        self.short = short = self.chains.shortened(self.depths)
        self.scenarios = np.unique(short.scenario)
        weights, capacity = self.demands.budget.row
        extension = Extension(program.width)
        self.dropped = extension.add_columns("dropped", len(self.scenarios), 0, 1, integer=True)
        spending = from_entries(0, self.dropped, weights[self.scenarios], (1, extension.width))
        extension.add_rows("budget", spending, upper=capacity)
        columns = np.zeros(len(weights), dtype=np.intp)
        columns[self.scenarios] = self.dropped
        relief = short.add_to(extension, columns, integer=False)  # whole wherever `dropped` is
        extension.add_rows("rows", widened(self.matrix, extension.width) + relief, short.top)
        self.cleared = extension.columns["cleared"].positions
        return extension.applied_to(program)

    def deepen(self, x: Floats | None) -> bool:
        lengths, row = self.chains.lengths, self.short.row
        growing = self.depths < lengths
        if x is not None:
            is_last = self.short.rank == self.depths[row] - 1
            growing &= sums_by(row, x[self.cleared] * is_last, len(lengths)) > _TAKEN
        wanted = lengths if x is None else np.minimum(2 * self.depths, lengths)
        self.depths = np.where(growing, wanted, self.depths)
        return bool(growing.any())

    def choice(self, x: Floats) -> Mask:
        priority = np.full(len(self.demands.values), -1.0)
        priority[self.scenarios] = x[self.dropped]
        return self.demands.budget.drop_in_order(priority)

    def columns_for(self, dropped: Mask) -> Floats:
        short = self.short
        blocked = sums_by(short.step, np.where(dropped[short.scenario], 0.0, 1.0), len(short.row))
        so_far = np.cumsum(blocked)
        before_row = (so_far - blocked)[np.arange(len(blocked)) - short.rank]
        return np.append(dropped[self.scenarios], so_far == before_row).astype(float)


class ShortMixing:
    """`base` under P(matrix @ x >= Y) >= p, for some matrices and demands Y."""

    def __init__(
        self, base: Program, sides: Sequence[tuple[Matrix, Demands]], backends: Backends
    ) -> None:
        self._base, self._backends = base, backends
        self._parts = [_Part(matrix, demands) for matrix, demands in sides]
        self._build()

    def _build(self) -> None:
        self.program = self._base
        for part in self._parts:
            self.program = part.added_to(self.program)
        self._relaxed: Backend | None = None
        self._root = Solution(Status.FAILED)

    def set_cost(self, cost: Floats) -> None:
        self._base = self._base.with_cost(cost)
        self.program = self.program.with_cost(np.pad(cost, (0, self.program.width - len(cost))))
        self._root = Solution(Status.FAILED)
        if self._relaxed is not None:
            self._relaxed.set_cost(self.program.cost)

    def solve_relaxed(self) -> Solution:
        self._relaxed = self._relaxed or self._backends.open(self.program.relaxed())
        self._root = self._relaxed.solve()
        return self._root

    def solve(self, gap: float, x: Floats | None = None, choice: Sequence[Mask] = ()) -> Solution:
        """The MIP, from a feasible point of `base` and its dropped scenarios if there is one."""
        if x is None:
            return self._backends.open(self.program).solve(gap=gap)
        own = (part.columns_for(dropped) for part, dropped in zip(self._parts, choice))
        start = np.concatenate([x, *own])
        return self._backends.open(self._no_worse_than(start)).solve(start, gap)

    def _no_worse_than(self, start: Floats) -> Program:
        """Settles the binaries whose reduced cost alone exceeds the gap, as `start` has them."""
        program, root = self.program, self._root
        if root.x is None or root.duals is None or not program.is_linear:
            return program
        reduced = program.cost - root.duals @ program.matrix
        room = 1.01 * max(program.objective(start) - root.bound, 0.0) + 1e-9 * abs(root.bound)
        loss = np.where(start > 0.5, -reduced, reduced)
        settled = (loss > room) & (np.abs(root.x - start) <= _TAKEN)
        settled[: self._base.width] = False
        lower, upper = (np.where(settled, start, end) for end in (program.lower, program.upper))
        return replace(program, lower=lower, upper=upper)

    def choice(self, x: Floats) -> list[Mask]:
        """The scenarios that a solution drops, rounded so as to fit each budget."""
        return [part.choice(x) for part in self._parts]

    def deepen(self, x: Floats | None = None) -> bool:
        """Lengthens the chains whose last step x takes, or else all. Says if there were any."""
        grown = [part.deepen(x) for part in self._parts]
        if any(grown):
            self._build()
        return any(grown)
