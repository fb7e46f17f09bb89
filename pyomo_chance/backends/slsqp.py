"""SciPy's SLSQP: always there, and dense, so for up to a few hundred variables."""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.local import Functions, LocalSolver

# SLSQP cannot step back from a point where a function is undefined, unless it looks very bad.
_BAD = 1e12


class Slsqp(LocalSolver):
    name = "slsqp"

    def _minimize(
        self, functions: Functions, start: Floats, tolerance: float
    ) -> tuple[Any, Floats | None]:
        for option in self.options.keys() - {"maxiter", "ftol"}:
            raise self._option_error(option)
        lower, upper = functions.lower, functions.upper
        equal = np.flatnonzero(lower == upper)
        above = np.flatnonzero((lower > -np.inf) & (lower != upper))
        below = np.flatnonzero((upper < np.inf) & (lower != upper))
        rows = np.concatenate([equal, above, below])
        signs = np.append(np.ones(len(equal) + len(above)), -np.ones(len(below)))
        sides = np.where(signs > 0, lower[rows], upper[rows])

        def constraint(kind: str, span: slice) -> dict[str, Any]:
            def values(x: Floats) -> Floats:
                slack = signs[span] * (functions.rows(x)[0][rows[span]] - sides[span])
                return np.nan_to_num(slack, nan=-_BAD, posinf=_BAD, neginf=-_BAD)

            def jacobian(x: Floats) -> Floats:
                return signs[span, None] * functions.rows(x)[1].toarray()[rows[span]]

            return {"type": kind, "fun": values, "jac": jacobian}

        def watch(intermediate_result: Any) -> None:
            has_stalled = functions.has_stalled(intermediate_result.fun, tolerance)
            if has_stalled or functions.is_hopeless() or self.clock.expired:
                raise StopIteration

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            result = minimize(
                lambda x: np.nan_to_num(functions.objective(x), nan=_BAD, posinf=_BAD),
                start,
                jac=functions.gradient,
                method="SLSQP",
                bounds=Bounds(functions.program.lower, functions.program.upper),
                constraints=[
                    constraint("eq", slice(len(equal))),
                    constraint("ineq", slice(len(equal), None)),
                ],
                callback=watch,
                options={
                    "maxiter": self.steps or 300,
                    "ftol": max(tolerance / 1e4, 1e-12),
                    **self.options,
                },
            )
        duals = np.zeros(len(lower))
        np.add.at(duals, rows, signs * result.get("multipliers", 0.0))
        # Its line search fails (8) or stalls (99) at a solution, but also far from one.
        is_stuck = result.get("status") in (8, 99)
        is_done = result.success or (
            is_stuck and functions.is_stationary(result.x, duals, tolerance)
        )
        return result.x, duals if is_done else None
