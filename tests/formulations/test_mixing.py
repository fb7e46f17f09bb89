"""ccp.mixing and the method built on it, against enumeration."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Instance, lower_and_solve, same, seeds
from scipy.optimize import Bounds, LinearConstraint, milp

from models import random_demand
from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, Scenarios
from pyomo_chance.methods.automatic.mixing import solve_by_mixing
from pyomo_chance.plugins.solving import solve_model
from pyomo_chance.problem.right_hand_sides import random_right_hand_sides
from pyomo_chance.run.method import Method
from pyomo_chance.steps import short_mixing

BY_MIXING = Method("by_mixing", "", solve_by_mixing, (random_right_hand_sides,), samples=100)


def by_mixing(m, timelimit=None, **options):
    outcome = solve_model(BY_MIXING, m, options, timelimit)
    outcome.load()
    return outcome.report


@pytest.mark.parametrize("seed", range(30))
def test_form_and_method_match_enumeration(seed):
    instance = Instance.random(seed, fixed_coefficients=True)
    expected = instance.optimum()
    m = instance.model(scenario_indexed=seed % 2 == 0)
    report = by_mixing(m)
    assert report.termination == ("infeasible" if expected is None else "optimal")
    assert same(report.objective, expected)
    assert same(lower_and_solve(m, "ccp.mixing"), expected)
    assert expected is None or instance.is_feasible(m)


def demand_instance(seed, count=24, rows=4):
    """Enough scenarios for chains that are cut short, with ties and sometimes weights."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(1, 3, count) if seed % 2 else np.ones(count)
    a = -rng.integers(0, 2, (rows, 4)) - np.eye(rows, 4) - 0.1
    demand = rng.integers(0, 50, (count, rows)) * np.where(np.arange(rows) == 0, 20, 1)
    return Instance(
        cost=rng.uniform(1, 5, 4),
        lower=np.zeros(4),
        upper=np.full(4, np.inf),
        integer=np.arange(4) < seed % 3,
        ordinary=np.zeros((0, 4)),
        limits=np.zeros(0),
        a=np.repeat(a[None], count, axis=0),
        b=-demand.astype(float),
        probabilities=weights / weights.sum(),
        risk=0.45,
        maximize=False,
    )


def optimum_by_plain_big_m(instance):
    count, height, width = instance.a.shape
    release = np.repeat(np.eye(count), height, axis=0) * instance.b.reshape(-1, 1)
    rows = np.hstack([instance.a.reshape(-1, width), release])
    budget = np.append(np.zeros(width), instance.probabilities)
    return milp(
        np.append(instance.cost, np.zeros(count)),
        constraints=LinearConstraint([*rows, budget], ub=[*instance.b.ravel(), instance.risk]),
        bounds=Bounds(0, [*instance.upper, *np.ones(count)]),
        integrality=np.append(instance.integer, np.ones(count)),
    ).fun


@pytest.mark.parametrize("seed", range(3))
def test_short_chains_grow_to_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(short_mixing, "_LEAST_DEPTH", 1)
    monkeypatch.setattr(short_mixing, "_SHARES", 0)
    instance = demand_instance(seed)
    m = instance.model()
    report = by_mixing(m)
    assert report.termination == "optimal"
    assert same(report.objective, optimum_by_plain_big_m(instance))
    assert instance.is_feasible(m)
    assert report.history.rows.nunique() > 1


@given(seeds, st.sampled_from([1e-4, 1e5]))
def test_rescaling_and_permuting_leave_the_answer_alone(seed, scale):
    instance = Instance.random(seed, fixed_coefficients=True)
    changed = instance.permuted(seed).rescaled(scale, 1.0)
    assert same(by_mixing(changed.model()).objective, by_mixing(instance.model()).objective)


DEMANDS = np.array([(1.0, 9), (4, 2), (5, 5), (9, 1), (2, 3)])


def two_rows():
    """With 3 of the 5 demands met, the optimum is 15."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.goal = pyo.Objective(expr=m.x + 2 * m.y)
    m.d = RandomParam([0, 1], distribution=Scenarios(DEMANDS))
    return m


@pytest.mark.parametrize(
    "rows",
    [
        lambda m: [m.d[0] - m.x <= 0, 3 - 2 * m.d[1] >= 3 - 2 * m.y],
        lambda m: [m.x + m.d[1] >= m.d[0] + m.d[1], (m.d[1], m.y, 100)],
        lambda m: [m.x >= pyo.sqrt(m.d[0] ** 2), m.y >= pyo.log(pyo.exp(m.d[1])), m.x >= 0],
        lambda m: [(m.d[0] + 1) * m.x - m.d[0] * m.x >= m.d[0], m.y >= m.d[1], m.d[0] <= 20],
    ],
)
def test_any_arrangement_of_terms_and_no_bounds(rows):
    m = two_rows()
    m.chance = ChanceConstraint(expr=rows(m), risk=0.4)
    assert by_mixing(m).objective == pytest.approx(15)
    assert lower_and_solve(m, "ccp.mixing") == pytest.approx(15)
    assert sum(m.chance.indicators.extract_values().values()) == pytest.approx(2)


def test_scenarios_may_reorder_and_skip_rows():
    def rule(m, s):
        rows = [side >= d for side, d in zip((m.x, m.y), DEMANDS[s]) if d > 1]
        return rows[:: (-1) ** s]

    m = two_rows()
    m.chance = ChanceConstraint(scenarios=range(5), rule=rule, risk=0.4)
    assert lower_and_solve(m, "ccp.mixing") == pytest.approx(15)


def test_an_equality_picks_the_value_that_is_likely_enough():
    m = two_rows()
    m.y.fix(0)
    m.e = RandomParam(distribution=Scenarios([1, 3, 3, 7], [0.2, 0.3, 0.3, 0.2]))
    m.chance = ChanceConstraint(expr=m.x == m.e, probability=0.6)
    assert by_mixing(m).objective == pytest.approx(3)
    assert lower_and_solve(m, "ccp.mixing") == pytest.approx(3)


def test_one_row_needs_no_binary():
    m = two_rows()
    m.y.fix(0)
    m.e = RandomParam(distribution=Scenarios([1, 2, 3, 4], [0.7, 0.1, 0.1, 0.1]))
    m.chance = ChanceConstraint(expr=m.x >= m.e, risk=0.3)
    assert lower_and_solve(m, "ccp.mixing") == pytest.approx(1)
    assert not any(variable.is_binary() for variable in m.component_data_objects(pyo.Var))


@pytest.mark.parametrize("outlier", [1e6, 1e9])
def test_an_outlier_lets_no_row_slip(outlier):
    m = two_rows()
    m.e = RandomParam([0, 1], distribution=Scenarios([*DEMANDS, (outlier, outlier)]))
    m.chance = ChanceConstraint(expr=[m.x >= m.e[0], m.y >= m.e[1]], risk=0.5)
    report = by_mixing(m)
    assert (report.termination, report.objective) == ("optimal", pytest.approx(15))
    assert lower_and_solve(m, "ccp.mixing") == pytest.approx(15)


def test_left_sides_may_be_nonlinear():
    m = two_rows()
    m.x.setlb(0)
    m.chance = ChanceConstraint(expr=[pyo.sqrt(m.x) >= m.d[0], m.y >= m.d[1]], risk=0.4)
    report = by_mixing(m)
    assert (report.termination, report.objective) == ("optimal", pytest.approx(34, rel=1e-4))
    assert lower_and_solve(m, "ccp.mixing", "scip_direct") == pytest.approx(34, rel=1e-4)


@pytest.mark.parametrize(("upper", "termination"), [(None, "unbounded"), (4.5, "infeasible")])
def test_a_ray_counts_only_with_a_feasible_point(upper, termination):
    m = two_rows()
    m.z = pyo.Var()
    m.goal.expr += m.z
    m.x.setub(upper)
    m.y.setub(upper)
    m.chance = ChanceConstraint(expr=[m.x >= m.d[0], m.y >= m.d[1]], risk=0.4)
    assert by_mixing(m).termination == termination


@pytest.mark.parametrize(
    ("arguments", "place"),
    [
        (lambda m: {"expr": [m.x >= m.d[0], m.d[1] * m.y >= 1]}, "row 1 of chance"),
        (lambda m: {"expr": (m.x - m.d[0]) ** 2 <= 1}, "row 0 of chance"),
        (
            lambda m: {"scenarios": "ab", "rule": lambda m, s: [m.x >= 1, ord(s) * m.y >= 1]},
            "row 1 in scenario b of chance",
        ),
    ],
)
def test_random_coefficients_are_refused_by_name(arguments, place):
    m = two_rows()
    m.chance = ChanceConstraint(**arguments(m), risk=0.4)
    with pytest.raises(ChanceError, match=rf"{place} has random coefficients.*ccp\.bigm"):
        pyo.TransformationFactory("ccp.mixing").apply_to(m)
    assert m.chance.transformation_block is None


def test_the_size_limit():
    m = random_demand.build(*random_demand.generate())
    report = by_mixing(m, size_limit=100)
    assert (report.termination, report.bound < report.objective) == ("feasible", True)
    with pytest.raises(ChanceError, match=r"too large for ccp\.mixing"):
        pyo.TransformationFactory("ccp.mixing").apply_to(m, size_limit=100)


def test_the_published_transportation_instance(public_data):
    data = random_demand.read(public_data / "transport" / "transport-40-100-2000-1.npz", 1000)
    report = by_mixing(random_demand.build(*data, 0.05))
    assert (report.termination, report.objective) == ("optimal", pytest.approx(45_264_019, 1e-4))
