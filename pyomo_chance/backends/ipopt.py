"""Ipopt, called through cyipopt with sparse first derivatives and its own Hessian estimate."""

from contextlib import suppress
from typing import Any

import cyipopt
import numpy as np

from pyomo_chance.arrays import Floats, Ints
from pyomo_chance.backends.local import Functions, LocalSolver
from pyomo_chance.clock import Clock

_CONVERGED = (0, 1)  # solved, and acceptable
_STUCK = 3  # a step too small to take, at a solution or far from one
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
# The types that Ipopt took for options, since it prints a complaint about each wrong guess.
_kinds: dict[str, type] = {}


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
            self._set_option(problem, option, value)
        x, info = problem.solve(start)
        duals, status = -info["mult_g"], info["status"]
        is_done = status == _STUCK and functions.is_stationary(x, duals, tolerance)
        return x, duals if is_done or status in _CONVERGED else None

    def _set_option(self, problem: Any, option: str, value: Any) -> None:
        """cyipopt goes by the type of the value, and cannot tell that of the option."""
        forms = [value]
        if type(value) is bool:
            forms = [("no", "yes")[value]]
        elif not isinstance(value, str) and float(value).is_integer():
            kinds = (_kinds.get(option, type(value)), int, float)
            forms = [kind(value) for kind in dict.fromkeys(kinds)]
        for form in forms:
            with suppress(TypeError, OverflowError):
                problem.add_option(option, form)
                if len(forms) > 1:
                    _kinds[option] = type(form)
                return
        raise self._option_error(option)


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
