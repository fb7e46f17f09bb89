"""The compiled search against SciPy, and the strengthening that rests on it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from oracle import Instance, seeds
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_chance.backends.parallel import Workers
from pyomo_chance.compiler.model import compile_for_solving
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening import subproblems
from pyomo_chance.tightening.by_subproblems import strengthenings


@settings(max_examples=40)
@given(seeds)
def test_the_search_agrees_with_scipy_and_needs_no_back_end(seed):
    rng = np.random.default_rng(seed)
    width, height = rng.integers(1, 9), rng.choice([1, 4, 80])
    matrix = rng.integers(-4, 5, (height, width)) * 10.0 ** rng.integers(-2, 3, (height, 1))
    limits = np.abs(matrix).sum(axis=1) * rng.uniform(-0.2 / height, 1, height)
    box = Program.box(np.zeros(width), rng.integers(-3, 1, width), rng.integers(0, 4, width))
    region = replace(box.with_rows(matrix, -np.inf, limits), integer=rng.random(width) < 0.5)
    costs = rng.integers(-5, 6, (3, width)).astype(float)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(subproblems, "_by_backend")
        found = subproblems.Subproblems(region, Workers(), work=np.inf).of_costs(costs)
    for cost, bound, point in zip(costs, found.bounds, found.points):
        expected = milp(
            cost,
            constraints=LinearConstraint(matrix, ub=limits),
            bounds=Bounds(region.lower, region.upper),
            integrality=region.integer,
            options={"mip_rel_gap": 0},
        )
        assert bound == (pytest.approx(expected.fun, abs=1e-5) if expected.success else np.inf)
        assert not expected.success or (region.holds(point) and cost @ point <= bound + 1e-6)


@settings(max_examples=12)
@given(seeds)
def test_m_from_whole_subproblems_bounds_each_row_at_every_feasible_point(seed):
    instance = Instance.random(seed)
    problem = compile_for_solving(instance.model()).problem
    *_, (_, big_m) = strengthenings(problem.base, problem.chances[0], Workers())
    values = big_m.values * problem.row_units[problem.chances[0].name]
    for s, r in np.random.default_rng(seed).integers(0, big_m.values.shape, (2, 2)):
        worst = replace(instance, cost=instance.a[s, r], maximize=True).optimum()
        assert worst is None or values[s, r] >= worst - instance.b[s, r] - 1e-5
