"""An interior-point method loses its digits on bounds that stand for "no bound"."""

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
        program = self._program
        far_below, far_above = program.lower < -_FAR, program.upper > _FAR
        is_finite = np.isfinite(np.append(program.lower[far_below], program.upper[far_above]))
        if self._needs_far_bounds or not is_finite.any():
            return self._attempt(program, start, gap)
        lower = np.where(far_below, -np.inf, program.lower)
        upper = np.where(far_above, np.inf, program.upper)
        solution = self._attempt(replace(program, lower=lower, upper=upper), start, gap)
        x = solution.x
        if solution.status in (Status.INFEASIBLE, Status.STOPPED) or (
            x is not None
            and not np.any((far_below & (x < program.lower)) | (far_above & (x > program.upper)))
        ):
            return solution
        self._needs_far_bounds = True
        self._edits.add("structure")
        return self._attempt(program, start, gap)

    @abstractmethod
    def _attempt(self, program: Program, start: Floats | None, gap: float) -> Solution: ...
