"""HiGHS beside the user's own calls, at its limits, and with models that it does not take whole."""

from dataclasses import replace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from backend_cases import enumerated, knapsack, open_in
from oracle import Instance, solve
from scipy import sparse

from pyomo_chance import objective_bound
from pyomo_chance.backends.base import Status
from pyomo_chance.problem.program import Program


@pytest.fixture(autouse=True)
def no_scheduler_left():
    yield
    highspy.Highs.resetGlobalScheduler(True)


def users_solve(interface, threads):
    if interface == "highspy":
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", threads)
        highs.maximize(highs.addIntegral(0, 3.5))
        return highs.getObjectiveValue()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3.5), domain=pyo.Integers)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    pyo.SolverFactory(interface).solve(m, options={"threads": threads})
    return m.x.value


@pytest.mark.parametrize("interface", ["highspy", "highs", "appsi_highs"])
def test_the_users_calls_and_ours_take_turns(interface, tmp_path):
    config = tmp_path / "solvers.yml"
    config.write_text("LP: &h {name: highs, options: {threads: 2}}\nMILP: *h")
    instance = Instance.random(0, integer=True)
    optimum = pytest.approx(instance.optimum(), rel=2e-4)
    for threads, options in [(1, {}), (3, {"threads": 2}), (4, {"config": config})]:
        assert solve(instance.model(), "ccp", **options).objective == optimum
        assert users_solve(interface, threads) == 3
        pyo.TransformationFactory("ccp.bigm").apply_to(instance.model(), **options)
        objective_bound(instance.model(), "quantile", **options)
        assert users_solve(interface, threads + 1) == 3


def test_the_option_threads_reaches_highs_unless_the_file_has_its_own(monkeypatch):
    counts, run = [], highspy.Highs.run
    monkeypatch.setattr(
        highspy.Highs, "run", lambda h: counts.append(h.getOptionValue("threads")[1]) or run(h)
    )
    solve(Instance.random(0, integer=True).model(), "ccp_cvar", threads=3)
    assert max(counts) == 3
    assert open_in("highs", knapsack(5), {"threads": 2}, threads=3).solve().x is not None
    assert counts[-1] == 2


@pytest.mark.parametrize("limit", ["mip_max_nodes", "mip_max_improving_sols"])
def test_a_limit_keeps_the_point_and_the_bound(limit):
    program = knapsack()
    solution = open_in("highs", program, {limit: 1}).solve()
    assert solution.status is Status.LOCAL and program.holds(solution.x.round())
    assert solution.bound <= enumerated(program) <= solution.value + 1e-6
    assert limit != "mip_max_nodes" or solution.bound > -np.inf


@pytest.mark.parametrize("strategy", [1, 4], ids=["dual", "primal"])
def test_an_iteration_limit_keeps_what_the_simplex_method_has(strategy):
    program = knapsack().relaxed()
    options = {"simplex_iteration_limit": 2, "simplex_strategy": strategy, "presolve": "off"}
    solution = open_in("highs", program, options).solve()
    assert solution.bound < open_in("clarabel", program).solve().value < solution.value
    assert solution.bound > -np.inf if strategy == 1 else program.holds(solution.x)


def test_the_files_gap_and_time_limit_win():
    coarse = open_in("highs", knapsack(), {"mip_rel_gap": 0.5}).solve(gap=1e-9)
    assert coarse.value - coarse.bound > 1
    hurried = open_in("highs", knapsack(), {"time_limit": 0}).solve()
    assert hurried.status in (Status.LOCAL, Status.FAILED)  # and not STOPPED: the clock runs on


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("as_edit", [False, True])
@pytest.mark.parametrize("needed", [False, True])
def test_a_dropped_coefficient_gives_no_false_claim(integer, as_edit, needed):
    """With y = 1e16, x + 1e-16 y >= 1 holds at x = 0."""
    program = Program.box([1.0, 0.0], 0, [0.5 if needed else 2, 1e16])
    program = replace(program, integer=np.array([integer, False]))
    row = np.array([1.0, 1e-16]), 1.0, np.inf
    backend = open_in("highs", program if as_edit else program.with_rows(*row))
    if as_edit:
        backend.add_rows(*row)
    solution = backend.solve()
    assert solution.status is not Status.INFEASIBLE and solution.bound <= 1e-9


def test_rounding_noise_costs_no_proof():
    program = Program.box([1.0, 1.0], 0, np.inf).with_rows([1.0, 1e-18], 1.0, np.inf)
    assert open_in("highs", program).solve().bound == pytest.approx(1)


@pytest.mark.parametrize(("entry", "side"), [(1.0, 1e25), (np.nan, 1.0)])
def test_a_refused_edit_gives_no_claim_until_it_is_undone(entry, side):
    backend = open_in("highs", Program.box([1.0, 1.0], 0.25, np.inf))
    rows = backend.add_rows(np.array([1.0, entry]), side, np.inf)
    assert backend.solve().status is not Status.OPTIMAL or backend.solve().value >= side
    backend.delete_rows(rows)
    assert backend.solve().bound == pytest.approx(0.5)


def test_edits_that_name_an_entry_twice_take_effect():
    backend = open_in("highs", Program.box([1.0], 0, 9))
    backend.set_bounds(np.array([0, 0]), 1.0, 9.0)
    assert backend.solve().value == pytest.approx(1)
    backend.add_rows(sparse.csr_array(([1.0, 1.0], [0, 0], [0, 2]), shape=(1, 1)), 6.0, np.inf)
    assert backend.solve().value == pytest.approx(3)
