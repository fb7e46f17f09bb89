"""The exact method for random right-hand sides over scenarios: the mixing form, as arrays.

The marginal quantiles give a first bound, and an even spread of the risk a first point. The
form's LP comes next. It is so tight that its rounding mostly closes the gap; if not, the MIP does.
"""

from collections.abc import Iterable

import numpy as np

from pyomo_chance.arrays import Floats, Mask, stacked
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.formulations.mixing import Chains
from pyomo_chance.methods.automatic.exact.mip import proof_fits
from pyomo_chance.problem.right_hand_sides import Demands, split_scenarios, with_left_sides
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.levels import Levels, proven_bound
from pyomo_chance.steps.short_mixing import ShortMixing
from pyomo_chance.steps.start import starting_point

# With integers, a point for a guessed choice of scenarios is worth this many seconds.
_GUESS_SECONDS = 1.0


def solve_by_mixing(run: Run) -> Stop:
    """For finite chance constraints that meet the need `random_right_hand_sides`."""
    search = _Search(run)
    return search.by_quantiles() or search.by_chains()


class _Search:
    def __init__(self, run: Run) -> None:
        self.run = run
        split = [split_scenarios(chance) for chance in run.problem.chances]
        self.demands = [demands for _, demands in split]
        self.base, self.matrices = with_left_sides(run.problem.base, [left for left, _ in split])
        self.matrix = stacked(self.matrices, self.base.width)
        self.is_local = self.base.is_nonlinear and not self.base.has_integers
        self.start = starting_point(run) if self.is_local else None
        self.levels = Levels(run, self.base, self.matrix, self.start)
        self.floor = np.concatenate([np.zeros(0), *(demands.floor for demands in self.demands)])

    def by_quantiles(self) -> Stop | None:
        run = self.run
        has_choice = any(demands.has_choice for demands in self.demands)
        levels = self.levels
        if has_choice and self.base.has_integers:
            levels = Levels(run, self.base.relaxed(), self.matrix, self.start)
        solution = levels.solve(self.floor)
        if solution.status is Status.INFEASIBLE:
            return Stop.INFEASIBLE
        if solution.status is Status.UNBOUNDED and not has_choice:
            return Stop.UNBOUNDED
        run.offer(solution)
        run.raise_bound(proven_bound(run, levels.program, solution, run.is_convex))
        if has_choice and not run.is_closed and self._guess(map(_spread_evenly, self.demands)):
            return Stop.UNBOUNDED
        run.log("quantiles")
        run.clock.check()
        if run.is_closed or has_choice:
            return Stop.FINISHED if run.is_closed else None
        return Stop.CONVERGED if solution.status is Status.LOCAL else Stop.FINISHED

    def by_chains(self) -> Stop:
        run = self.run
        mixing = ShortMixing(self.base, list(zip(self.matrices, self.demands)), run.backends)
        if self.base.is_nonlinear or not self.base.convex_hessian:
            mixing.deepen()  # their relaxations are as hard as the MIP
        elif stop := self._by_relaxation(mixing):
            return stop
        while not run.is_closed and self._fits(mixing):
            solution = self._solve_mip(mixing)
            if solution.status is Status.INFEASIBLE:
                return Stop.INFEASIBLE
            run.raise_bound(solution.bound)
            if solution.x is not None:
                self._repair(solution.x, mixing.choice(solution.x))
            run.log("mixing", rows=len(mixing.program.row_lower))
            run.clock.check()
            if not mixing.deepen(solution.x):
                return Stop.UNBOUNDED if solution.status is Status.UNBOUNDED else Stop.FINISHED
        return Stop.FINISHED

    def _by_relaxation(self, mixing: ShortMixing) -> Stop | None:
        run = self.run
        while self._fits(mixing):
            solution = mixing.solve_relaxed()
            if solution.status is Status.INFEASIBLE:
                return Stop.INFEASIBLE
            run.raise_bound(solution.bound)
            if solution.x is not None:
                self._guess(mixing.choice(solution.x))
            run.log("mixing LP", rows=len(mixing.program.row_lower))
            run.clock.check()
            if run.is_closed:
                return Stop.FINISHED
            if not mixing.deepen(solution.x):
                return None
        return Stop.FINISHED

    def _fits(self, mixing: ShortMixing) -> bool:
        nonzeros = mixing.program.matrix.nnz - self.base.matrix.nnz
        return proof_fits(self.run, "the mixing form", nonzeros)

    def _solve_mip(self, mixing: ShortMixing) -> Solution:
        run = self.run
        gap = 0.9 * run.options["rel_gap"]
        if run.x is None or len(run.x) < self.base.width:
            return mixing.solve(gap)
        return mixing.solve(gap, run.x, [c.rows.failing(run.x) for c in run.problem.chances])

    def _covering(self, choice: Iterable[Mask]) -> Floats:
        return np.concatenate([d.covering(dropped) for d, dropped in zip(self.demands, choice)])

    def _guess(self, choice: Iterable[Mask]) -> bool:
        """Offers the best point that keeps the other scenarios. Says if that is unbounded."""
        run, levels = self.run, self.levels
        with run.for_at_most(_GUESS_SECONDS):
            if self.base.has_integers:
                levels = Levels(run, self.base, self.matrix, None)
        solution = levels.solve(self._covering(choice))
        run.offer(solution)
        return solution.status is Status.UNBOUNDED

    def _repair(self, x: Floats, choice: Iterable[Mask]) -> None:
        """The MIP's point may lean on a tolerance, or on a chain that is too short."""
        run, base = self.run, self.base
        x = x[: base.width]
        if not run.offer(x) and base.objective(x) < run.cutoff and not run.clock.expired:
            run.offer(Levels(run, base, self.matrix, x).solve(self._covering(choice)))


def _spread_evenly(demands: Demands) -> Mask:
    """Drops every row's largest value, then every row's second, and so on."""
    chains = Chains.of(demands)
    priority = np.full(len(demands.values), -np.inf)
    np.maximum.at(priority, chains.scenario, -chains.rank[chains.step])
    return demands.budget.drop_in_order(priority)
