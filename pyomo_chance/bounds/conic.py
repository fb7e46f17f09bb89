"""Ahmed et al.'s conic iteration (26). It has the limit of (24), and takes longer steps to it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_chance.bounds.base import Bounding
from pyomo_chance.bounds.fixed_point import climb
from pyomo_chance.bounds.primal import first_level
from pyomo_chance.formulations.hull import hull_nonzeros
from pyomo_chance.formulations.hull_conic import write_conic_form
from pyomo_chance.formulations.hull_quantile import cost_unit, write_quantile_form
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.tightening.hull_region import without_far_bounds
from pyomo_chance.tightening.valid_rows import Strengthened

# Each valid row is copied twice for each scenario. Beyond this size only the few strongest are.
_MOST_STRENGTHENED = 300_000


def conic_bound(bounding: Bounding, chance: ScenarioChance) -> None:
    valid = bounding.valid_rows(chance)
    costly = np.flatnonzero(valid.region.cost)
    is_small = hull_nonzeros(chance, valid.region, costly) <= _MOST_STRENGTHENED
    region = valid.region if is_small else valid.light
    bounding.require_fits(chance, hull_nonzeros(chance, region, costly))
    level = first_level(bounding, chance, valid)
    for stage in [region.relaxed()] + [region] * region.has_integers:
        if math.isfinite(level):
            size = max(abs(level - stage.offset), cost_unit(stage), 1e-6 * abs(level))
            steps = _Steps(bounding, chance, replace(valid, region=stage), size)
            step, tolerance = (steps.linear, 1e-5) if stage.has_integers else (steps.conic, 2e-7)
            level = climb(step, level, bounding.report, tolerance * size, 2e-8 * size)


class _Steps:
    """Each step counts in units of the last one's rise, so that its square stays near one."""

    def __init__(
        self, bounding: Bounding, chance: ScenarioChance, valid: Strengthened, size: float
    ) -> None:
        self._bounding, self._chance, self._valid = bounding, chance, valid
        self._unit, self._least_unit = 1e-2 * size, 1e-4 * size

    def conic(self, level: float) -> float:
        bounding = self._bounding
        square = self._bound(partial(write_conic_form, unit=self._unit), level, gap=1e-3)
        if square == -math.inf:  # the conic solver proved nothing, and an LP may
            return bounding.master(self._chance, self._valid, True).value_at(level)
        # The root magnifies the solver's tolerance, so that much comes off first.
        rise = self._unit * math.sqrt(max(square * (1 - 1e-6) - 1e-6, 0.0))
        self._unit = max(rise, self._least_unit) if rise else self._unit
        return level + rise

    def linear(self, level: float) -> float:
        """A step of (24), for integers. The cones have no interior, and on them SCIP's search
        misses points, or crashes."""
        return max(level, self._bound(write_quantile_form, level))

    def _bound(self, write: Callable[..., None], level: float, gap: float = 1e-9) -> float:
        region = self._valid.region
        extension = Extension(region.width)
        write(extension, self._chance, without_far_bounds(region), level)
        program = extension.applied_to(region)
        integer = np.append(region.integer, np.zeros(program.width - region.width, bool))
        return self._bounding.solve(replace(program, integer=integer), gap).bound
