"""Ahmed, Luedtke, Song and Xie's conic form (27) (exact). With the hull's x = u + w and a lower
bound `level` on the objective c.x, it minimizes beta, which comes to (c.x - level)^2:

c.u[s] - level (1 - dropped[s]) <= a[s],  a[s]^2 <= beta (1 - dropped[s]),
c.w[s] - level dropped[s] <= b[s],        b[s]^2 <= beta dropped[s].

A like pair for c.x itself keeps the form exact where S is unbounded.
"""

import numpy as np

from pyomo_chance.arrays import from_entries, stacked
from pyomo_chance.formulations.base import Formulation, Lowering, on_columns
from pyomo_chance.formulations.hull import write_disjunctions, write_hull
from pyomo_chance.formulations.hull_quantile import cost_unit, parts_above_level, region_and_level
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.program import Cone, Program


def write_hull_conic(extension: Extension, chance: ScenarioChance, lowering: Lowering) -> None:
    if chance is not lowering.problem.chances[0]:  # one constraint carries the objective
        write_hull(extension, chance, lowering)
        return
    region, level = region_and_level("ccp.hull_conic", chance, lowering)
    unit = 0.1 * (abs(level - region.offset) or cost_unit(region))
    unit = max(unit, 0.01 * cost_unit(region))
    # A square is flat at zero, where a solver's tolerance would cost half the digits of c.x.
    write_conic_form(extension, chance, region, level - 0.1 * unit, unit)


def write_conic_form(
    extension: Extension, chance: ScenarioChance, region: Program, level: float, unit: float
) -> None:
    """The objective's column is ((c.x - level) / unit)^2."""
    copies = write_disjunctions(extension, chance, region, np.flatnonzero(region.cost))
    count = len(copies.dropped)
    extension.objective = beta = int(extension.add_columns("square", 1, lower=0.0)[0])
    extension.is_in_cost_units = False
    excess = extension.add_columns("excess", 2 * count + 1, lower=0.0)
    width, first = extension.width, 0
    for name, (matrix, constant) in parts_above_level(extension, copies, region, level).items():
        above = on_columns(excess[first : first + matrix.shape[0]], unit, width)
        extension.add_rows(name, matrix - above, upper=-constant)
        first += matrix.shape[0]

    # a^2 <= beta z is |(2 a, beta - z)| <= beta + z.
    dropped = on_columns(copies.dropped, 1.0, width)
    shares = stacked([-dropped, dropped, np.zeros(1)], width)
    constants = np.concatenate([np.ones(count), np.zeros(count), [1.0]])
    betas = from_entries(np.arange(len(excess)), beta, 1.0, (len(excess), width))
    lines = stacked([betas + shares, on_columns(excess, 2.0, width), betas - shares], width)
    lines = lines[np.arange(lines.shape[0]).reshape(3, -1).T.ravel()]
    extension.cones += [
        Cone(lines[3 * k : 3 * k + 3], np.array([constant, 0.0, -constant]))
        for k, constant in enumerate(constants)
    ]


HULL_CONIC = Formulation(
    name="ccp.hull_conic",
    summary="The hull with the objective in second-order cones, for a stronger relaxation still.",
    kind="exact",
    write=write_hull_conic,
    needs=(needs.samplable, needs.affine_rows, needs.linear_objective),
    replaces_objective=True,
)
