"""ccp_scenario_decomposition: Ahmed, Luedtke, Song and Xie's Algorithm 2, for binary x.

Each round bounds the points that are left by single-scenario subproblems, evaluates their
solutions, and excludes them by no-good cuts. Beyond the paper, a round solves only the
subproblems that decide the quantile, the incumbent cuts them short, and the cuts are lifted.
"""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_chance.arrays import Floats, Ints
from pyomo_chance.backends.parallel import Workers
from pyomo_chance.bounds.dual import Dual
from pyomo_chance.bounds.grouping import grouped, no_chance, partition
from pyomo_chance.errors import ChanceError
from pyomo_chance.methods.bisection import bisect
from pyomo_chance.methods.scenario_decomposition.no_goods import no_good_cuts
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.size import require_formulation_fits
from pyomo_chance.run import options
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.relaxation import solve_without_chances
from pyomo_chance.tightening.lattice import objective_step, rounded_up
from pyomo_chance.tightening.subproblems import Subproblems

# If the subproblems have given no feasible point by this round, the heuristic is asked for one.
_HEURISTIC_ROUND = 8
# A dual need not be solved: any multipliers give a bound.
_DUAL_ROUNDS, _DUAL_LEVELS = 3, 2


def solve_by_scenarios(run: Run) -> Stop:
    problem, base = run.problem, run.problem.base
    _require_usable(run)
    chances = [grouped(c, partition(c, run.options["groups"])) for c in problem.chances]
    parts = [_Part(chance, run.options["bound"]) for chance in chances or [no_chance(base.width)]]
    solve_without_chances(run)
    subproblems = Subproblems(base, Workers(run.backends, run.threads, run.options["executor"]))
    excluded: set[bytes] = set()
    for number in range(1, run.options["max_iterations"] + 1):
        if run.is_closed:
            return Stop.FINISHED
        before = [part.minima.copy() for part in parts]
        cutoff = _cutoff(run)
        bounds, found = zip(*(part.bound(subproblems, cutoff) for part in parts))
        points = _new_points(found, excluded)
        for x in points:
            run.offer(x)
        # The bound is for the points that are left, and the incumbent is the best of the others.
        run.raise_bound(run.value if max(bounds) >= cutoff else rounded_up(max(bounds), base))
        run.log("scenarios", iteration=number, points=len(points), excluded=len(excluded))
        if run.is_closed or run.bound == math.inf:
            return Stop.FINISHED if run.is_closed else Stop.INFEASIBLE
        if len(points):
            subproblems = subproblems.with_rows(*no_good_cuts(problem, points))
        elif all(np.array_equal(part.minima, old) for part, old in zip(parts, before)):
            run.note("The back end could not solve the subproblems to a bound.")
            return Stop.FINISHED
        if number == _HEURISTIC_ROUND and run.x is None:
            with run.for_at_most(run.clock.remaining / 4):
                bisect(run, integer_steps=False)
    return Stop.ITERATIONS


class _Part:
    """One chance constraint's subproblems. Their minima only rise, so old ones stay valid."""

    def __init__(self, chance: ScenarioChance, kind: str) -> None:
        self.chance, self.kind = chance, kind
        self.minima = np.full(chance.rows.count, -np.inf)
        self._binding: tuple[Ints, Floats] | None = None

    def bound(self, subproblems: Subproblems, cutoff: float) -> tuple[float, Floats]:
        """A bound on the points that are left, and the subproblems' solutions."""
        budget, highest = self.chance.budget, np.argsort(-self.minima, kind="stable")
        if np.isfinite(self.minima).any():
            highest = highest[: budget.count + 2 + budget.count // 10]
        chosen = highest[self.minima[highest] < cutoff]
        solved = subproblems.of_scenarios(self.chance.affine, chosen, cutoff=cutoff)
        self.minima[chosen] = np.maximum(self.minima[chosen], solved.bounds)
        bound, points = float(budget.quantile(self.minima)), solved.points[solved.found]
        if self.kind == "quantile" or not -math.inf < bound < cutoff:
            return bound, points
        dual = Dual(subproblems, self.chance, bound)
        dual.binding = self._binding or dual.binding
        if self.kind == "lagrangian":
            bound = dual.basic(_DUAL_ROUNDS)
        else:
            bound = dual.quantile_based(_DUAL_ROUNDS, _DUAL_LEVELS)
        self._binding = dual.binding
        return bound, np.vstack([points, *dual.pricing.solutions[-1:]])


def _cutoff(run: Run) -> float:
    """Only points below this can improve on the incumbent."""
    if run.x is None:
        return math.inf
    return run.value - (objective_step(run.problem.base) / 2 or 1e-10 * abs(run.value))


def _new_points(found: Sequence[Floats], excluded: set[bytes]) -> Floats:
    points = np.unique(np.round(np.vstack(found)) + 0.0, axis=0)
    keys = [np.packbits(x > 0).tobytes() for x in points]
    is_new = np.array([key not in excluded for key in keys], dtype=bool)
    excluded.update(keys)
    return points[is_new]


def _require_usable(run: Run) -> None:
    kind = run.options["bound"]
    reason = needs.unmet((needs.linear_objective, needs.linear_constraints), run.problem)
    if kind != "quantile" and reason:
        raise ChanceError(f"The bound {kind!r} does not fit this model: {reason}. Use 'quantile'.")
    for chance in run.problem.chances:
        limit = run.options["size_limit"]
        require_formulation_fits(
            chance.name, SCENARIO_DECOMPOSITION.name, chance.affine.nonzeros, limit
        )


def binary_variables(problem: Problem) -> str | None:
    base = problem.base
    other = ~base.integer | (base.lower < 0) | (base.upper > 1)
    return f"{problem.variable_names[other.argmax()]} is not binary" if other.any() else None


SCENARIO_DECOMPOSITION = Method(
    name="ccp_scenario_decomposition",
    summary="The scenario decomposition of Ahmed, Luedtke, Song and Xie, for binary variables.",
    solve=solve_by_scenarios,
    needs=(needs.samplable, needs.affine_rows, binary_variables),
    options={
        "bound": options.choice("quantile", "quantile", "lagrangian", "quantile_lagrangian"),
        "groups": options.Option(
            None,
            "a whole number of at least 1, or lists of scenario positions",
            lambda given: (
                given if isinstance(given, list | tuple) else options.whole(None).read(given)
            ),
        ),
        "max_iterations": options.whole(10**9),
    },
    samples=1000,
)
