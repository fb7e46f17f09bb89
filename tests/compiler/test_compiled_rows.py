import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance.compiler.model import compile_for_solving


def test_each_row_leads_back_to_its_constraint_and_unit():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1e4)), pyo.Var(bounds=(0, 1))
    m.curved = pyo.Constraint(expr=m.x**2 + m.y <= 9e6)
    m.large = pyo.Constraint(expr=5e3 * m.x + m.y <= 2e7)
    m.small = pyo.Constraint(expr=1e-4 * m.y <= 3e-5)
    compiled = compile_for_solving(m)
    base = compiled.problem.base
    assert [row.name for row in compiled.rows] == ["large", "small", "curved"]
    upper = np.append(base.row_upper, base.nonlinear[0].upper)
    assert compiled.problem.base_row_units * upper == pytest.approx([2e7, 3e-5, 9e6])
