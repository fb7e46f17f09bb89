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
            tolerance = (1e-5 if stage.has_integers else 2e-7) * size
            level = climb(steps.take, level, bounding.report, tolerance, tolerance / 10)


class _Steps:
    """Each step counts in units of the last one's rise, so that its square stays near one."""

    def __init__(
        self, bounding: Bounding, chance: ScenarioChance, valid: Strengthened, size: float
    ) -> None:
        self._bounding, self._chance, self._valid = bounding, chance, valid
        self._size, self._unit = size, 1e-2 * size
        self._least_unit = (1e-3 if valid.region.has_integers else 1e-4) * size

    def take(self, level: float) -> float:
        bounding = self._bounding
        square = self._bound(partial(write_conic_form, unit=self._unit), level, gap=1e-3)
        if square == -math.inf:  # the conic solver proved nothing, and an LP may
            return bounding.master(self._chance, self._valid, True).value_at(level)
        # The root magnifies the solver's tolerance, so that much comes off first.
        rise = self._unit * math.sqrt(max(square * (1 - 1e-6) - 1e-6, 0.0))
        self._unit = max(rise, self._least_unit) if rise else self._unit
        if rise and self._valid.region.has_integers:
            return self._confirmed(level, level + rise)
        return level + rise

    def _confirmed(self, level: float, claimed: float) -> float:
        """The cones have no interior, and there a search over integers can miss a point.

        A linear step (24) from just below the claim rises only if that is a bound.
        """
        below = claimed - 1e-5 * self._size
        noise = 1e-8 * self._size
        if level < below < math.inf and self._bound(write_quantile_form, below) > below + noise:
            return below
        return max(level, self._bound(write_quantile_form, level))

    def _bound(self, write: Callable[..., None], level: float, gap: float = 1e-9) -> float:
        region = self._valid.region
        extension = Extension(region.width)
        write(extension, self._chance, without_far_bounds(region), level)
        program = extension.applied_to(region)
        integer = np.append(region.integer, np.zeros(program.width - region.width, bool))
        return self._bounding.solve(replace(program, integer=integer), gap).bound
