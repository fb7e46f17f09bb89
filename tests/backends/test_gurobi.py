"""Gurobi, named in solvers.yml, as the back end for every class that it solves."""

import pyomo.environ as pyo
import pytest
from oracle import Instance, solve

from models import mean_variance, mixture_test_problem

pytest.importorskip("gurobipy")
pytestmark = pytest.mark.skipif(
    not pyo.SolverFactory("gurobi_direct").available(exception_flag=False),
    reason="gurobipy has no valid licence",
)


@pytest.fixture
def config(tmp_path):
    entry = "[{name: gurobi_direct, options: {Threads: 1, FeasibilityTol: 1e-8}}]"
    classes = ("LP", "MILP", "QP", "MIQP", "SOCP", "MISOCP")
    (tmp_path / "solvers.yml").write_text("".join(f"{kind}: {entry}\n" for kind in classes))
    return tmp_path / "solvers.yml"


@pytest.mark.parametrize("seed", range(12))
def test_linear_models_match_enumeration(config, seed):
    instance = Instance.random(seed)
    result, expected = solve(instance.model(), "ccp", config=config), instance.optimum()
    assert result.termination == ("infeasible" if expected is None else "optimal")
    assert (result.objective or 0) == pytest.approx(expected or 0, rel=2e-4, abs=1e-6)


@pytest.mark.parametrize("solver", ["ccp_cvar", "ccp"])
def test_a_quadratic_objective(config, solver):
    m = mean_variance.build(*mean_variance.generate(8, 40), floor=0.015)
    expected = solve(m, solver).objective
    assert solve(m, solver, config=config).objective == pytest.approx(expected, rel=3e-4)


def test_cones(config):
    m = mixture_test_problem.build(*mixture_test_problem.generate(5, components=1), integers=2)
    expected = solve(m, "ccp").objective
    assert solve(m, "ccp", config=config).objective == pytest.approx(expected, rel=1e-4)
