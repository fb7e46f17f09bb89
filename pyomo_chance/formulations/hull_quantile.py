"""Ahmed, Luedtke, Song and Xie's quantile-based form (25) (exact). With the hull's x = u + w and a
lower bound `level` on the objective c.x, it minimizes y subject to

y >= c.u[s] + level dropped[s],  y >= c.w[s] + level (1 - dropped[s]),  y >= c.x.

The last row is not the paper's. It keeps the form exact where S is unbounded.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Matrix, widened
from pyomo_chance.backends.parallel import Workers
from pyomo_chance.errors import ChanceError
from pyomo_chance.formulations.base import Formulation, Lowering, on_columns
from pyomo_chance.formulations.hull import Copies, require_hull_fits, write_disjunctions, write_hull
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.hull_region import hull_region
from pyomo_chance.tightening.objective_quantile import quantile_bound
from pyomo_chance.tightening.quantile_box import quantile_box


def write_hull_quantile(extension: Extension, chance: ScenarioChance, lowering: Lowering) -> None:
    if chance is lowering.problem.chances[0]:
        region, level = region_and_level("ccp.hull_quantile", chance, lowering)
        write_quantile_form(extension, chance, region, level)
    else:  # one constraint carries the objective
        write_hull(extension, chance, lowering)


def region_and_level(
    name: str, chance: ScenarioChance, lowering: Lowering
) -> tuple[Program, float]:
    """S with the objective, and the quantile bound with integers relaxed."""
    base = lowering.problem.base
    require_hull_fits(name, chance, lowering, np.flatnonzero(base.cost))
    region = hull_region(lowering.problem, chance, lowering.backends, name, lowering.warn)
    region = region.with_cost(base.cost, base.offset)
    lower, upper = np.maximum(region.lower, base.lower), np.minimum(region.upper, base.upper)
    workers = Workers(lowering.backends, lowering.threads)
    bounded = replace(region, lower=lower, upper=upper)
    level = quantile_bound(bounded, chance, workers)
    if level == -math.inf:  # the other chance constraints may bound the variables
        bounded = quantile_box(bounded, lowering.problem.chances, lowering.backends.clock)
        level = quantile_bound(bounded, chance, workers)
    if level == -math.inf:
        raise ChanceError(
            f"{name} needs a bound on the objective, and the scenarios of {chance.name} give none. "
            "Bound the variables in the objective, or use ccp.hull."
        )
    return region, base.offset if level == math.inf else level  # infeasible, at any level


def write_quantile_form(
    extension: Extension, chance: ScenarioChance, region: Program, level: float
) -> None:
    """The objective's column counts in the program's own units."""
    copies = write_disjunctions(extension, chance, region, np.flatnonzero(region.cost))
    extension.objective = int(extension.add_columns("level", 1, lower=level)[0])
    parts = parts_above_level(extension, copies, region, level)
    for name, (matrix, constant) in parts.items():
        y = on_columns(np.full(matrix.shape[0], extension.objective), 1.0, extension.width)
        extension.add_rows(name, matrix - y, upper=-constant - level)


def parts_above_level(
    extension: Extension, copies: Copies, region: Program, level: float
) -> dict[str, tuple[Matrix, float]]:
    """c.u - level (1 - dropped), c.w - level dropped and c.x - level: matrix, constant."""
    count, width, level = len(copies.dropped), extension.width, level - region.offset
    cost = widened(region.cost, width)
    costs = cost[np.zeros(count, int)]
    kept = copies.on_kept_part(costs, np.arange(count), width)
    kept += on_columns(copies.dropped, level, width)
    return {
        "kept_cost": (kept, -level),
        "dropped_cost": (costs - kept, 0.0),
        "whole_cost": (cost, -level),
    }


def cost_unit(program: Program) -> float:
    """The size of a typical cost."""
    sizes = np.abs(program.cost[program.cost != 0])
    return float(np.exp(np.log(sizes).mean())) if len(sizes) else 1.0


HULL_QUANTILE = Formulation(
    name="ccp.hull_quantile",
    summary="The hull with the objective in each scenario's copy, for a stronger relaxation.",
    kind="exact",
    write=write_hull_quantile,
    needs=(needs.samplable, needs.affine_rows, needs.linear_objective),
    replaces_objective=True,
)
