"""ccp.mixing and the method built on it, against enumeration."""

import pytest
from oracle import Instance, lower_and_solve
from test_formulations import same

from pyomo_chance.methods.mixing import random_right_hand_sides, solve_by_mixing
from pyomo_chance.methods.run import Method
from pyomo_chance.plugins.solving import solve_model

BY_MIXING = Method("by_mixing", "", solve_by_mixing, (random_right_hand_sides,), samples=100)


def by_mixing(m, timelimit=None, **options):
    outcome = solve_model(BY_MIXING, m, options, timelimit)
    outcome.load()
    return outcome.report


@pytest.mark.parametrize("seed", range(40))
def test_form_and_method_match_enumeration(seed):
    instance = Instance.random(seed, fixed_coefficients=True)
    expected = instance.optimum()
    m = instance.model(scenario_indexed=seed % 2 == 0)
    report = by_mixing(m)
    assert report.termination == ("infeasible" if expected is None else "optimal")
    assert same(report.objective, expected)
    assert same(lower_and_solve(m, "ccp.mixing"), expected)
    assert expected is None or instance.is_feasible(m)
