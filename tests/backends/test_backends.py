"""Every back end against closed forms, also after edits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from oracle import seeds
from scipy import sparse

from pyomo_chance.backends.base import Status
from pyomo_chance.backends.config import CLASSES, Choice
from pyomo_chance.backends.registry import Backends, is_installed
from pyomo_chance.errors import ChanceError
from pyomo_chance.problem.program import Cone, Program
from pyomo_chance.problem.rows.nonlinear import FunctionRows

PROVING = ["highs", "piqp", "clarabel", "scip", "pyomo:highs"]
LOCAL = ["ipopt", "slsqp"]


def opened(name, program, **options):
    if not is_installed(name):
        pytest.skip(f"{name} is not installed")
    return Backends(dict.fromkeys(CLASSES, (Choice(name, options),))).open(program)


@pytest.mark.parametrize("name", PROVING + LOCAL)
@pytest.mark.parametrize("scale", [1, 1e-7, 1e7])
def test_an_lp_through_every_edit(name, scale):
    program = Program.box(np.array([-1.0, -2]) / scale, 0, 10)
    lp = opened(name, program.with_rows(scale * np.ones(2), -np.inf, 12 * scale))

    def check(x):
        solution = lp.solve()
        assert solution.x == pytest.approx(x, abs=1e-5)
        return solution

    first = check([2, 10])
    assert first.value * scale == pytest.approx(-22)
    assert name == "scip" or first.duals * scale**2 == pytest.approx([-1], rel=1e-5)
    added = lp.add_rows(np.array([1.0, -1]), 0.0, np.inf)
    check([6, 6])
    lp.set_row_bounds(added, 4.0, np.inf)
    check([8, 4])
    lp.delete_rows(added)
    lp.set_bounds(np.array([1]), 0, 7)
    check([5, 7])
    lp.set_cost(np.array([-3.0, -1]))
    check([10, 2])
    lp.add_columns(np.array([0.5]), 0, 4, np.array([[-scale]]))
    check([10, 6, 4])


@pytest.mark.parametrize("name", PROVING)
def test_infeasible_and_unbounded_are_told_apart(name):
    ray = Program.box([-1.0, 0.0], 0, np.inf)
    assert opened(name, ray.with_rows([1, -1], -np.inf, 1)).solve().status is Status.UNBOUNDED
    assert opened(name, ray.with_rows([0, 1], -np.inf, -1)).solve().status is Status.INFEASIBLE


@pytest.mark.parametrize("name", ["clarabel", "scip", "scip_direct", *LOCAL])
def test_a_cone_within_far_bounds(name):
    disc = Cone(sparse.csr_array([[0.0, 0], [1, 0], [0, 1]]), np.array([5.0, 0, 0]))
    program = replace(Program.box([3.0, 4.0], -1e9, 1e9), cones=(disc,))
    assert opened(name, program).solve().value == pytest.approx(-25, rel=1e-5)


@pytest.mark.parametrize("name", LOCAL)
def test_a_function_row_and_its_dual(name):
    disc = FunctionRows(lambda x: (x @ x, 2 * x), np.array([-np.inf]), np.array([25.0]))
    solution = opened(name, replace(Program.box([3.0, 4.0]), nonlinear=(disc,))).solve()
    assert solution.x == pytest.approx([-3, -4], abs=1e-5)
    assert solution.nonlinear_duals == pytest.approx([-0.5], abs=1e-5)
    assert (solution.status, solution.bound) == (Status.LOCAL, -np.inf)


def test_a_quadratic_objective_with_integers():
    program = Program.box([-2.6, -7.2], -10, 10)
    program = replace(program, hessian=2 * sparse.eye_array(2).tocsr(), integer=np.ones(2, bool))
    assert Backends().open(program).solve(start=np.zeros(2)).x == pytest.approx([1, 4])


@given(seeds)
def test_warm_qp_solves_agree_with_cold_ones(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(8, rng.integers(3, 10)))
    program = replace(Program.box(np.zeros(8), 0, 1), hessian=sparse.csr_array(factor @ factor.T))
    warm = opened("piqp", program.with_rows(np.ones(8), 2, 2))
    for _ in range(5):
        warm.set_cost(rng.normal(size=8))
        warm.add_rows(rng.normal(size=8), -np.inf, 2.0)
        cold = opened("clarabel", warm.program).solve()
        assert warm.solve().value == pytest.approx(cold.value, abs=1e-6)


@pytest.mark.parametrize("name", ["highs", "piqp", "clarabel", "scip", *LOCAL])
def test_an_unknown_back_end_option_is_named(name):
    with pytest.raises(ChanceError, match=f"{name} has no option 'speed'"):
        opened(name, Program.box([1.0], 0, 1), speed=11).solve()
