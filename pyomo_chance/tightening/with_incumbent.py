"""Tightens a problem with its incumbent as a cut, again and again while that pays.

The result holds at every feasible point that is no worse than the incumbent, and may not at
others. So it serves solvers, and never a transformation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.arrays import Floats, Mask, Matrix, from_entries, widened
from pyomo_chance.backends.registry import Backends
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.big_m import BigM
from pyomo_chance.tightening.by_lp import Maximizer
from pyomo_chance.tightening.quantile_box import has_shrunk, narrowed, quantile_box
from pyomo_chance.tightening.recourse import big_m_at_rest, recourse_columns

_MOST_ROUNDS = 5
# One pass of LPs may cost this many nonzeros, each LP counting for some before it has any.
_LP_EFFORT, _LP_OVERHEAD = 2e7, 8000


@dataclass(frozen=True)
class ObjectiveCut:
    """The objective is at least slope.x + intercept, and slope.x <= limit at better points."""

    point: Floats
    slope: Matrix
    intercept: float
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
        level = float(slope @ x)
        row = widened(slope, program.width)
        return cls(x, row, program.objective(x) - level, level + allowance)


def under_cut(program: Program, cut: ObjectiveCut | None) -> Program:
    return program if cut is None else program.with_rows(cut.slope, -np.inf, cut.limit)


@dataclass(frozen=True)
class Tightened:
    base: Program  # with narrower bounds and more valid rows, but without the objective's cut
    big_ms: list[BigM]


def tightenings(
    problem: Problem,
    cut: ObjectiveCut | None,
    backends: Backends,
    derive: Callable[[Program, ScenarioChance, Backends], BigM],
) -> Iterator[Tightened]:
    """Ever tighter: bounds give smaller M and stronger quantile cuts, and those give bounds."""
    base, recourse = problem.base, recourse_columns(problem)
    for _ in range(_MOST_ROUNDS):
        box = quantile_box(under_cut(base, cut), problem.chances, backends.clock)
        base = replace(base, lower=box.lower, upper=box.upper)
        region = under_cut(base, cut)
        big_ms = [
            big_m_at_rest(region, chance, own, backends)
            if np.count_nonzero(own) >= chance.rows.count / 2
            else derive(region, chance, backends)
            for chance, own in zip(problem.chances, recourse)
        ]
        yield Tightened(base, big_ms)
        if cut is None:
            return
        narrower = base
        for big_m in big_ms:
            matrix, limits = big_m.cut_rows(base.width)
            narrower = narrower.with_rows(matrix, -np.inf, limits)
        narrower = narrowed(narrower, *_bounds_by_lp(under_cut(narrower, cut), backends))
        if not has_shrunk(base, narrower):
            return
        base = narrower


def scenario_bounds(
    base: Program, chance: ScenarioChance, cut: ObjectiveCut, backends: Backends
) -> Floats:
    """A bound on the objective for each scenario, given that it holds.

    Only those that are tightest at the incumbent get an LP; the others get -inf.
    """
    rows = chance.affine
    bounds = np.full(rows.count, -np.inf)
    tightness = (rows.values(cut.point) / rows.typical_sizes(cut.point)).max(axis=1)
    chosen = np.argsort(-tightness, kind="stable")[: 2 * chance.budget.count + 20]
    if _affordable(base, len(chosen), rows.nonzeros / rows.count):
        maxima = Maximizer(base, backends).scenario_maxima(-cut.slope, rows, chosen)
        bounds[chosen] = cut.intercept - maxima[:, 0]
    return bounds


def must_fail(bounds: Floats, cut: ObjectiveCut) -> Mask:
    """The scenarios that no point as good as the incumbent keeps."""
    return bounds > cut.intercept + cut.limit


def _affordable(region: Program, count: int, more_nonzeros: float = 0.0) -> bool:
    size = _LP_OVERHEAD + region.matrix.nnz + region.width + more_nonzeros
    return count * size <= _LP_EFFORT


def _bounds_by_lp(region: Program, backends: Backends) -> tuple[Floats, Floats]:
    width = region.width
    if not _affordable(region, 10 * width):  # these LPs start far from their optima
        return region.lower, region.upper
    units = from_entries(np.arange(width), np.arange(width), 1.0, (width, width))
    maximizer = Maximizer(region, backends)
    return -maximizer.maxima(-units), maximizer.maxima(units)
