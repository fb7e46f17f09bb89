"""What the bounds share: the problem, the means to solve subproblems, and the best bound so far."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_chance.backends.base import Solution
from pyomo_chance.backends.parallel import Workers
from pyomo_chance.bounds.hull_master import Master
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.needs import Need
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.size import SIZE_LIMIT, require_formulation_fits
from pyomo_chance.tightening.big_m import derive_big_m
from pyomo_chance.tightening.valid_rows import Strengthened, with_valid_rows


@dataclass
class Bounding:
    """`best` is valid at every moment, so a computation may be cut short by Stopped."""

    problem: Problem
    workers: Workers
    strengthen: bool = False
    size_limit: int = SIZE_LIMIT
    best: float = -math.inf

    def report(self, bound: float) -> None:
        if bound > self.best:
            self.best = bound

    def solve(self, program: Program, gap: float = 1e-9) -> Solution:
        return self.workers.backends.open(program).solve(gap=gap)

    def valid_rows(self, chance: ScenarioChance) -> Strengthened:
        self.require_fits(chance, chance.affine.nonzeros)
        base, workers = self.problem.base, self.workers
        big_m = derive_big_m(base, chance, workers.backends, self.strengthen, workers.threads)
        return with_valid_rows(base, chance, big_m)

    def master(self, chance: ScenarioChance, valid: Strengthened, with_objective: bool) -> Master:
        self.require_fits(chance, chance.rows.count * valid.region.width)
        return Master(valid, chance, self.workers, with_objective)

    def require_fits(self, chance: ScenarioChance, nonzeros: int) -> None:
        require_formulation_fits(chance.name, "this bound", nonzeros, self.size_limit)


@dataclass(frozen=True)
class Bound:
    name: str
    compute: Callable[[Bounding], None]
    needs: tuple[Need, ...]


def best_of_each(compute: Callable[[Bounding, ScenarioChance], None]) -> Callable[[Bounding], None]:
    """For a bound that takes one chance constraint: leaving out the others is a relaxation."""

    def over_all(bounding: Bounding) -> None:
        for chance in bounding.problem.chances:
            compute(bounding, chance)

    return over_all
