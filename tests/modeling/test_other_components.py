"""Models with Pyomo's other components: each refusal's advice is followed, and works."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import lower_and_solve, solve
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port
from scipy.stats import norm

from pyomo_chance import ChanceConstraint, ChanceError, Normal, RandomParam, Scenarios


def covered():
    """x must reach 8, and y is free to be 0."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 20))
    m.d = RandomParam(distribution=Scenarios(range(1, 11)))
    m.goal = pyo.Objective(expr=m.x + 2 * m.y)
    m.c = ChanceConstraint(expr=m.x + m.y >= m.d, risk=0.2)
    return m


def disjunction(m):
    m.either = Disjunction(expr=[[m.x <= 1], [m.x >= 9]])


def chance_in_a_disjunct(m):
    m.safe, m.idle = Disjunct(), Disjunct()
    m.safe.c = ChanceConstraint(expr=m.x >= m.d, risk=0.1)
    m.idle.c = pyo.Constraint(expr=m.x <= 1)
    m.either = Disjunction(expr=[m.safe, m.idle])


def logic(m):
    m.on = pyo.BooleanVar()
    m.switch = pyo.Var(domain=pyo.Binary)
    m.on.associate_binary_var(m.switch)
    m.link = pyo.Constraint(expr=m.x >= 9 * m.switch)
    m.must = pyo.LogicalConstraint(expr=m.on.equivalent_to(True))


def arc(m):
    m.out, m.into = Port(initialize={"flow": m.x}), Port(initialize={"flow": m.y})
    m.pipe = Arc(source=m.out, destination=m.into)


def complementarity(m):
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 1))


@pytest.mark.parametrize(
    ("add", "advice", "expected"),
    [
        (disjunction, ["gdp.bigm"], 9),
        (chance_in_a_disjunct, ["ccp.bigm", "gdp.bigm"], 9),
        (logic, ["contrib.logical_to_disjunctive", "gdp.bigm"], 9),
        (arc, ["network.expand_arcs"], 12),
        (complementarity, ["mpec.simple_disjunction", "gdp.bigm"], 9),
    ],
)
def test_the_advice_for_an_unreadable_component_works(add, advice, expected):
    m = covered()
    add(m)
    with pytest.raises(ChanceError, match="cannot read") as refusal:
        solve(m, "ccp")
    for name in advice:
        assert name in str(refusal.value)
        pyo.TransformationFactory(name).apply_to(m)
    assert solve(m, "ccp").objective == pytest.approx(expected)


def test_the_advice_for_a_special_ordered_set_works():
    m = covered()
    m.x.setub(5)
    m.one = pyo.SOSConstraint(rule=lambda m: [m.x, m.y], sos=1)
    with pytest.raises(ChanceError, match=r"ccp\.bigm.*scip_direct"):
        solve(m, "ccp")
    assert lower_and_solve(m, "ccp.bigm", "scip_direct") == pytest.approx(16)


def ramp(distribution):
    """The least constant rate at which x(t) stays above t w(t)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.rate = pyo.Var(m.t), pyo.Var()
    m.slope = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.w = RandomParam(m.t, distribution=distribution)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.slope[t] == m.rate)
    m.above = ChanceConstraint(
        m.t, rule=lambda m, t: m.x[t] >= t * m.w[t] if t else pyo.Constraint.Skip, risk=0.05
    )
    m.goal = pyo.Objective(expr=m.rate)
    return m


def peaked(m):
    return Normal([3.0 if t == 0.5 else 1.0 for t in m.t], std=1)


@pytest.mark.parametrize("scheme", ["dae.finite_difference", "dae.collocation"])
@pytest.mark.parametrize(("distribution", "mean"), [(Normal(1, std=1), 1), (peaked, 3)])
def test_discretization_adds_members_and_entries(scheme, distribution, mean):
    original = ramp(distribution)
    with pytest.raises(ChanceError, match=r"slope.*dae\.finite_difference"):
        solve(original, "ccp")
    m = pyo.TransformationFactory(scheme).create_using(original, nfe=4)
    assert sorted(m.above) == list(m.t)[1:]
    # Pyomo rounds the points to six digits.
    assert solve(m, "ccp").objective == pytest.approx(norm.ppf(0.95, mean), rel=1e-4)
    assert list(original.above) == [1]


def test_data_that_do_not_cover_the_new_points_are_refused_with_a_remedy():
    m = ramp(Scenarios(np.ones((5, 2))))
    with pytest.raises(ChanceError, match=r"w has no data.*after discretizing"):
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
