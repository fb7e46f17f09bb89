"""Upper bounds on linear functions from warm LPs, over a polyhedron or one scenario within it.

Unlike Subproblems, it takes sparse functions of any width, and never waits for numba.
"""

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix
from pyomo_chance.backends.base import Status
from pyomo_chance.backends.registry import Backends
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.scenario import AffineRows


class Maximizer:
    def __init__(self, region: Program, backends: Backends) -> None:
        self._lp = backends.open(region.polyhedron())

    def maxima(self, matrix: Matrix) -> Floats:
        """Of each row; inf where it has none or the LP fails, and -inf over an empty set."""
        maxima = np.empty(matrix.shape[0])
        known: dict[bytes, float] = {}
        for k in range(len(maxima)):
            span = slice(matrix.indptr[k], matrix.indptr[k + 1])
            key = matrix.indices[span].tobytes() + matrix.data[span].tobytes()
            if key not in known:
                self._lp.clock.check()
                cost = np.zeros(self._lp.width)
                cost[matrix.indices[span]] = -matrix.data[span]
                self._lp.set_cost(cost)
                solution = self._lp.solve()
                if solution.status is Status.INFEASIBLE:
                    return np.full(len(maxima), -np.inf)
                known[key] = -solution.bound
            maxima[k] = known[key]
        return maxima

    def scenario_maxima(self, matrix: Matrix, rows: AffineRows, scenarios: Ints) -> Floats:
        """A row for each of `scenarios`, which holds in turn; a column for each row of `matrix`."""
        maxima = np.empty((len(scenarios), matrix.shape[0]))
        for k, scenario in enumerate(scenarios):
            held, constants = rows.select(np.full(rows.height, scenario), np.arange(rows.height))
            added = self._lp.add_rows(held, -np.inf, -constants)
            maxima[k] = self.maxima(matrix)
            self._lp.delete_rows(added)
        return maxima
