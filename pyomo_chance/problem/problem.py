"""A chance-constrained problem as arrays, and the check of a point against it."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.problem.chance import Chance, LawChance, ScenarioChance
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.size import SIZE_LIMIT

# The second number of a Stream: what the draws are for.
SOLVING, EVALUATING = 0, 1


@dataclass(frozen=True)
class Problem:
    """Minimize over `base` under chance constraints. The user's objective is `sign` times it."""

    base: Program
    chances: tuple[ScenarioChance, ...] = ()
    laws: tuple[LawChance, ...] = ()
    sign: float = 1.0
    variable_names: tuple[str, ...] = ()

    @property
    def all_chances(self) -> tuple[Chance, ...]:
        return (*self.chances, *self.laws)

    @property
    def is_sampled(self) -> bool:
        """Then nothing that is proven of this problem is proven of the user's."""
        return any(chance.is_sample for chance in self.chances)

    @property
    def is_convex(self) -> bool:
        """Whether composition rules show it convex for any fixed choice of scenarios."""
        box = self.base.lower, self.base.upper
        return self.base.is_convex and all(chance.rows.is_convex(*box) for chance in self.chances)

    def sampled(self, count: int, seed: int, size_limit: int = SIZE_LIMIT) -> "Problem":
        """The problem with `count` draws in the place of every distribution."""
        drawn = (law.sampled(count, (seed, SOLVING), size_limit) for law in self.laws)
        return replace(self, chances=(*self.chances, *drawn), laws=())

    def holds(self, x: Floats) -> bool:
        """The check from x alone, against the original rows."""
        return (
            bool(np.isfinite(x).all())
            and self.base.holds(x)
            and all(chance.holds(x) for chance in self.all_chances)
        )
