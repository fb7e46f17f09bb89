"""Compiled nonlinear rows against Pyomo's own evaluation and finite differences."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios
from pyomo_chance.compiler.model import compile_for_solving
from pyomo_chance.expressions.tree import SMOOTH_FUNCTIONS

DATA = np.random.default_rng(0).uniform(0.2, 0.9, (6, 2))
POINT = np.array([0.6, 0.8])
CONVEX = [
    lambda x, d: (d[0] * x[0]) ** 2 + d[1] * (x[0] - x[1]) ** 2,
    lambda x, d: pyo.sqrt((d[0] * x[0]) ** 2 + (x[1] - d[1]) ** 2),
    lambda x, d: pyo.exp(d[0] * x[0] - x[1]) - d[1] * pyo.log(x[0] + x[1]),
    lambda x, d: d[0] / x[0] + x[1] ** 3 + 2 ** (x[0] * d[1]),
    lambda x, d: (d[0] * x[0] + d[1] * x[1]) * (d[0] * x[0] + d[1] * x[1]),
]
NOT_CONVEX = [
    lambda x, d: d[0] * x[0] * x[1],
    lambda x, d: (d[0] - 0.5) * x[0] ** 2 + x[1],
    lambda x, d: (x[0] - d[0]) ** 3 + x[1],
    lambda x, d: x[0] ** x[1] + (x[0] + d[0]) * (x[1] - d[1]) / (1 + d[1] * x[0]),
    lambda x, d: pyo.sqrt(d[0] * x[0] + x[1] ** 2),
]


def with_function(name):
    shift = 1 if name == "acosh" else 0
    function = getattr(pyo, name)
    return lambda x, d: function(shift + d[0] * x[0]) * x[1] + d[1] * function(shift + x[0] * x[1])


def compiled(term, scenario_indexed):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0.1, 0.95))
    m.goal = pyo.Objective(expr=m.x[0] + m.x[1])
    if scenario_indexed:
        m.c = ChanceConstraint(
            scenarios=range(6), rule=lambda m, s: [term(m.x, DATA[s]) <= 1, m.x[0] <= 2], risk=0.2
        )
    else:
        m.d = RandomParam([0, 1], distribution=Scenarios(DATA))
        m.c = ChanceConstraint(expr=[term(m.x, m.d) <= 1, m.x[0] <= 2], risk=0.2)
    return compile_for_solving(m).problem


@pytest.mark.parametrize("scenario_indexed", [False, True])
@pytest.mark.parametrize("term", [*CONVEX, *NOT_CONVEX, *map(with_function, SMOOTH_FUNCTIONS)])
def test_values_slopes_and_ranges(term, scenario_indexed):
    problem = compiled(term, scenario_indexed)
    rows = problem.chances[0].rows
    point, unit = POINT / problem.units, problem.row_units["c"][0]
    expected = [term(POINT.tolist(), d) - 1 for d in DATA]
    assert unit * rows.values(point)[:, 0] == pytest.approx(expected)
    steps = 1e-6 * np.eye(2)
    slopes = np.stack([(rows.values(point + h) - rows.values(point - h)) / 2e-6 for h in steps], -1)
    jacobian, _ = rows.tangents(point, *rows.all_pairs())
    assert jacobian.toarray() == pytest.approx(slopes.reshape(-1, 2), abs=1e-6)
    weights = np.arange(12.0).reshape(6, 2)
    expected = np.einsum("sr,srk->k", weights, slopes)
    assert rows.gradient(point, weights) == pytest.approx(expected, abs=1e-5)
    grid = [[a, b] / problem.units for a in (0.1, 0.4, 0.95) for b in (0.1, 0.5, 0.95)]
    maxima = rows.maxima(problem.base.lower, problem.base.upper)
    assert all(np.all(rows.values(x) <= maxima + 1e-12) for x in grid)


@pytest.mark.parametrize("scenario_indexed", [False, True])
@pytest.mark.parametrize("term", CONVEX + NOT_CONVEX)
def test_composition_rules(term, scenario_indexed):
    assert compiled(term, scenario_indexed).is_convex == (term in CONVEX)
