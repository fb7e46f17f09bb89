"""Every method of objective_bound."""

import math

from pyomo_chance.bounds.base import Bound, Bounding, best_of_each
from pyomo_chance.bounds.conic import conic_bound
from pyomo_chance.bounds.continuous import continuous_bound
from pyomo_chance.bounds.dual import Dual
from pyomo_chance.bounds.primal import hull_bound, quantile_hull_bound
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.objective_quantile import quantile_bound
from pyomo_chance.tightening.subproblems import Subproblems


def _quantile(bounding: Bounding, chance: ScenarioChance) -> None:
    region = bounding.valid_rows(chance).region if bounding.strengthen else bounding.problem.base
    quantile_bound(region, chance, bounding.workers, bounding.report)


def _lagrangian(bounding: Bounding, chance: ScenarioChance) -> None:
    valid = bounding.valid_rows(chance)
    relaxed = hull_bound(bounding, chance, valid)
    if valid.region.has_integers and math.isfinite(relaxed):
        _dual(bounding, chance, valid.region, relaxed).basic()


def _quantile_lagrangian(bounding: Bounding, chance: ScenarioChance) -> None:
    valid = bounding.valid_rows(chance)
    lower = quantile_hull_bound(bounding, chance, valid)
    if valid.region.has_integers and lower < math.inf:
        lower = max(lower, quantile_bound(valid.region, chance, bounding.workers, bounding.report))
        if math.isfinite(lower):
            _dual(bounding, chance, valid.region, lower).quantile_based()


def _dual(bounding: Bounding, chance: ScenarioChance, region: Program, lower: float) -> Dual:
    bounding.require_fits(chance, chance.rows.count * region.width**2 // 10)
    return Dual(Subproblems(region, bounding.workers), chance, lower, bounding.report)


_AFFINE = (needs.samplable, needs.affine_rows)
_LINEAR = (*_AFFINE, needs.linear_objective, needs.linear_constraints)
BOUNDS = {
    bound.name: bound
    for bound in (
        Bound("continuous", continuous_bound, _AFFINE),
        Bound("quantile", best_of_each(_quantile), _AFFINE),
        Bound("grouped_quantile", best_of_each(_quantile), _AFFINE),
        Bound("lagrangian", best_of_each(_lagrangian), _LINEAR),
        Bound("quantile_lagrangian", best_of_each(_quantile_lagrangian), _LINEAR),
        Bound("conic", best_of_each(conic_bound), _LINEAR),
    )
}
