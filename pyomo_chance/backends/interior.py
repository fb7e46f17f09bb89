"""An interior-point method loses its digits on bounds and sides that stand for "no limit"."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Backend, Solution, Status
from pyomo_chance.problem.program import Program

_FAR = 1e6


class WithoutFarBounds(Backend):
    """Leaves far bounds out, until a solve shows that they are needed."""

    _needs_far_bounds = False

    def _solve(self, start: Floats | None, gap: float) -> Solution:
        program, width = self._program, self.width
        lower = np.append(program.lower, program.row_lower)
        upper = np.append(program.upper, program.row_upper)
        below, above = lower < -_FAR, upper > _FAR
        if self._needs_far_bounds or not np.isfinite(np.append(lower[below], upper[above])).any():
            return self._attempt(program, start, gap)
        low, high = np.where(below, -np.inf, lower), np.where(above, np.inf, upper)
        near = replace(program, lower=low[:width], upper=high[:width])
        near = replace(near, row_lower=low[width:], row_upper=high[width:])
        solution = self._attempt(near, start, gap)
        if solution.status in (Status.INFEASIBLE, Status.STOPPED):
            return solution
        if solution.x is not None:
            values = np.append(solution.x, program.matrix @ solution.x)
            if not np.any((below & (values < lower)) | (above & (values > upper))):
                return solution
        self._needs_far_bounds = True
        self._edits.add("structure")
        return self._attempt(program, start, gap)

    @abstractmethod
    def _attempt(self, program: Program, start: Floats | None, gap: float) -> Solution: ...
