"""The LP in x and the indicators that mixes the scenarios' multipliers in the integer duals."""

import numpy as np

from pyomo_chance.arrays import Floats, Ints, widened
from pyomo_chance.backends.base import Solution
from pyomo_chance.bounds.dual_cuts import Priced, knapsack_cut
from pyomo_chance.bounds.hull_cuts import Separator
from pyomo_chance.formulations.base import add_indicators, on_columns
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.subproblems import Subproblems

_MOST_LP_ROUNDS, _MOST_KNAPSACK_STEPS = 30, 200


class DualMaster:
    """Its value is a valid bound, unless that is `floor`."""

    def __init__(
        self, region: Program, chance: ScenarioChance, subproblems: Subproblems, floor: float
    ) -> None:
        self._width, self._budget, self._workers = region.width, chance.budget, subproblems.workers
        extension = Extension(region.width)
        self._dropped = add_indicators(extension, chance)
        extension.add_rows("floor", region.cost, lower=floor - region.offset)
        self._lp = self._workers.backends.open(extension.applied_to(region).relaxed())
        no_m = np.full((chance.rows.count, chance.rows.height), np.inf)
        self._relaxation = Separator(subproblems.region, chance.affine, no_m, None)
        self._cuts, self._places = Priced.none(region.width), np.zeros(0, np.intp)
        self._is_exact = np.zeros(0, bool)

    def solve(self, enough: float) -> Solution:
        """With the cuts that hold even with integers relaxed, which are far cheaper to find."""
        for rounds_left in reversed(range(_MOST_LP_ROUNDS)):
            solution = self._lp.solve()
            self._lp.clock.check()
            is_done = solution.bound > enough or not (rounds_left and self._relaxation.is_quick)
            if solution.x is None or is_done:
                break
            x, dropped = np.split(solution.x, [self._width])
            cuts, _ = self._relaxation.cuts((x, 0.0, dropped), 0.0, self._workers)
            if not len(cuts):
                break
            self.add(Priced(cuts.scenarios, -cuts.slopes, -cuts.kept, -cuts.dropped), False)
        return solution

    def add(self, cuts: Priced, is_exact: bool = True) -> None:
        width = self._lp.width
        matrix = widened(cuts.multipliers, width)
        matrix += on_columns(self._dropped[cuts.scenarios], cuts.kept - cuts.free, width)
        self._places = np.append(self._places, self._lp.add_rows(matrix, cuts.kept, np.inf))
        self._cuts = Priced.joined([self._cuts, cuts])
        self._is_exact = np.append(self._is_exact, np.full(len(cuts.scenarios), is_exact))

    def cut_indicators(self, dropped: Floats) -> bool:
        """With unequal probabilities, the budget's row allows more than mixtures of choices."""
        if self._budget.is_equal:
            return False
        cut = knapsack_cut(self._budget, dropped, _MOST_KNAPSACK_STEPS)
        if cut is not None:
            self._lp.add_rows(np.append(np.zeros(self._width), cut[0]), -np.inf, np.array([cut[1]]))
        return cut is not None

    def binding(self, solution: Solution) -> tuple[Ints, Floats]:
        """The multipliers from integer subproblems that the solution uses."""
        cuts = self._cuts[(self._prices(solution) > 0) & self._is_exact]
        return cuts.scenarios, cuts.multipliers

    def mixed(self, solution: Solution, unit: float) -> tuple[Ints, Floats]:
        """Each scenario's multipliers in the solution, in multiples of `unit`."""
        prices = self._prices(solution) / unit
        cuts, prices = self._cuts[prices > 0], prices[prices > 0]
        scenarios, position = np.unique(cuts.scenarios, return_inverse=True)
        multipliers = np.zeros((len(scenarios), self._width))
        np.add.at(multipliers, position, prices[:, None] * cuts.multipliers)
        return scenarios, multipliers

    def _prices(self, solution: Solution) -> Floats:
        duals = np.zeros(self._lp.height) if solution.duals is None else solution.duals
        return duals[self._places]
