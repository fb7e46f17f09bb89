"""Tightens a problem with its incumbent as a cut.

The result holds at every feasible point that is no worse than the incumbent, and may not at
others. So it serves solvers, and never a transformation.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.arrays import Floats, Matrix, widened
from pyomo_chance.backends.registry import Backends
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.big_m import BigM, derive_big_m
from pyomo_chance.tightening.quantile_box import quantile_box
from pyomo_chance.tightening.recourse import big_m_at_rest, recourse_columns

# With this many variables of their own for each, the scenarios say little of each other.
_RECOURSE_SHARE = 0.5


@dataclass(frozen=True)
class ObjectiveCut:
    """slope.x <= limit at every point that is as good as the incumbent."""

    slope: Matrix
    limit: float

    @classmethod
    def at(cls, program: Program, x: Floats | None) -> "ObjectiveCut | None":
        """None without a point, or where the objective is not known to be convex."""
        if x is None or program.nonlinear_cost is not None or not program.convex_hessian:
            return None
        slope = program.cost if program.hessian is None else program.cost + program.hessian @ x
        if not slope.any():
            return None
        # The point passed a check with a tolerance, so the optimum may be a little worse.
        allowance = 1e-5 * float(np.abs(slope) @ np.maximum(1.0, np.abs(x)))
        return cls(widened(slope, program.width), float(slope @ x) + allowance)


def under_cut(program: Program, cut: ObjectiveCut | None) -> Program:
    return program if cut is None else program.with_rows(cut.slope, -np.inf, cut.limit)


@dataclass(frozen=True)
class Tightened:
    base: Program  # with narrower bounds, but without the objective's cut
    big_ms: list[BigM]


def tightened(
    problem: Problem,
    cut: ObjectiveCut | None,
    backends: Backends,
    strengthen: bool,
    threads: int = 1,
) -> Tightened:
    region = quantile_box(under_cut(problem.base, cut), problem.chances, backends.clock)
    big_ms = [
        big_m_at_rest(region, chance, own, backends)
        if np.count_nonzero(own) >= _RECOURSE_SHARE * chance.rows.count
        else derive_big_m(region, chance, backends, strengthen, threads)
        for chance, own in zip(problem.chances, recourse_columns(problem))
    ]
    return Tightened(replace(problem.base, lower=region.lower, upper=region.upper), big_ms)
