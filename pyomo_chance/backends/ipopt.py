"""Ipopt, called through cyipopt with sparse first derivatives and its own Hessian estimate."""

from typing import Any

import cyipopt
import numpy as np

from pyomo_chance.arrays import Floats, Ints
from pyomo_chance.backends.local import Functions, LocalSolver
from pyomo_chance.clock import Clock

_CONVERGED = (0, 1, 3)  # solved, acceptable, and a step too small to take
_DEFAULTS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "hessian_approximation": "limited-memory",
    "limited_memory_max_history": 20,
    "mu_strategy": "adaptive",
    "bound_relax_factor": 0.0,  # its points are checked against the bounds and rows as they are
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    "max_iter": 500,
}
# For a few steps from a point near the solution, which Ipopt would else first push inwards.
_WARM = {
    "mu_strategy": "monotone",
    "mu_init": 1e-6,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "slack_bound_push": 1e-6,
    "slack_bound_frac": 1e-6,
    "max_soc": 1,
}


class Ipopt(LocalSolver):
    name = "ipopt"

    def _minimize(
        self, functions: Functions, start: Floats, tolerance: float
    ) -> tuple[Any, Floats | None]:
        program = functions.program
        problem = cyipopt.Problem(
            n=program.width,
            m=len(functions.lower),
            problem_obj=_Callbacks(functions, self.clock, tolerance),
            lb=program.lower,
            ub=program.upper,
            cl=functions.lower,
            cu=functions.upper,
        )
        tolerances = {"tol": max(tolerance / 1000, 1e-9), "acceptable_tol": max(tolerance, 1e-6)}
        warm = {} if self.steps is None else {**_WARM, "max_iter": 2 * self.steps}
        for option, value in {**_DEFAULTS, **tolerances, **warm, **self.options}.items():
            try:  # YAML reads yes and no as booleans
                problem.add_option(option, ("no", "yes")[value] if type(value) is bool else value)
            except TypeError as error:
                raise self._option_error(option) from error
        x, info = problem.solve(start)
        return x, -info["mult_g"] if info["status"] in _CONVERGED else None


class _Callbacks:
    """cyipopt finds these methods by name."""

    def __init__(self, functions: Functions, clock: Clock, tolerance: float) -> None:
        self.objective, self.gradient = functions.objective, functions.gradient
        self._functions, self._clock, self._tolerance = functions, clock, tolerance
        self._pattern = functions.pattern()

    def constraints(self, x: Floats) -> Floats:
        return self._functions.rows(x)[0]

    def jacobian(self, x: Floats) -> Floats:
        if not len(self._pattern[0]):
            return np.zeros(0)
        return np.asarray(self._functions.rows(x)[1][self._pattern], dtype=float)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._pattern

    def intermediate(self, mode: int, step: int, value: float, violation: float, *_: Any) -> bool:
        functions = self._functions
        is_done = functions.has_stalled(value, self._tolerance) and functions.best is not None
        return not (is_done or functions.is_hopeless() or self._clock.expired)
