"""Limits, stalls and Ctrl-C in the back ends other than HiGHS, and the options that set them."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from backend_cases import enumerated, knapsack, open_in
from scipy import sparse

from pyomo_chance.backends import piqp, scip, slsqp
from pyomo_chance.backends.base import Status
from pyomo_chance.backends.config import load_config
from pyomo_chance.clock import Clock
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.nonlinear import FunctionRows


class Standing(Clock):
    """Always has a given time left."""

    remaining = 0.0

    def __init__(self, remaining):
        super().__init__()
        self.remaining = remaining


@pytest.mark.parametrize("limit", ["limits/nodes", "limits/solutions"])
def test_a_limit_of_scip_keeps_the_point_and_the_bound(limit):
    program = knapsack()
    solution = open_in("scip", program, {limit: 1}).solve()
    assert solution.status is Status.LOCAL and program.holds(solution.x.round())
    assert solution.bound < enumerated(program) <= solution.value + 1e-6
    assert limit != "limits/nodes" or solution.bound > -np.inf


def test_the_files_gap_and_time_limit_win_in_scip():
    coarse = open_in("scip", knapsack(), {"limits/gap": 0.5}).solve(gap=1e-9)
    assert coarse.value - coarse.bound > 1
    hurried = open_in("scip", knapsack(), {"limits/time": 0}).solve()
    assert hurried.status in (Status.LOCAL, Status.FAILED)


def test_an_option_that_would_falsify_verdicts_is_left_out_aloud(tmp_path, warnings_logged):
    path = tmp_path / "solvers.yml"
    path.write_text("MILP: {name: highs, options: {objective_bound: 0, threads: 1}}")
    assert load_config(path)["MILP"][0].options == {"threads": 1}
    assert "objective_bound is left out" in warnings_logged[0]


@pytest.mark.parametrize("is_caught", [True, False])
def test_a_second_ctrl_c_keeps_the_point_of_scip(monkeypatch, is_caught):
    program, clock, real, pressed = knapsack(60, 8), Clock(60), scip.wait, []
    backend = open_in("scip", program, clock=clock)

    def wait(*arguments, **keywords):
        if not pressed and backend._model.getStage() == scip.pyscipopt.SCIP_STAGE.SOLVING:
            pressed.append(True)
            if is_caught:
                clock.interrupt()
            raise KeyboardInterrupt
        return real(*arguments, **keywords)

    monkeypatch.setattr(scip, "wait", wait)
    try:
        solution = backend.solve(np.zeros(60))
    except KeyboardInterrupt:
        assert not is_caught
    else:
        assert is_caught and solution.status is Status.STOPPED
        assert program.holds(solution.x.round())


def test_the_handler_of_a_host_program_is_left_alone(monkeypatch):
    installed = []
    monkeypatch.setattr(signal, "getsignal", lambda number: None)
    monkeypatch.setattr(signal, "signal", lambda *arguments: installed.append(arguments))
    with Clock().catching_ctrl_c():
        pass
    assert not installed


@pytest.mark.parametrize(("seconds", "status"), [(2.0, Status.STOPPED), (90.0, Status.OPTIMAL)])
def test_piqp_takes_only_the_steps_that_there_is_time_for(monkeypatch, seconds, status):
    """By the faked timer, the first step and the start take a second together."""
    ticks = iter(range(100))
    monkeypatch.setattr(piqp, "time", type("Timer", (), {"perf_counter": lambda: next(ticks)}))
    monkeypatch.setattr(piqp, "_LEAST_FLOPS", 1.0)
    program = replace(knapsack().relaxed(), hessian=sparse.eye_array(18).tocsr())
    assert open_in("piqp", program, clock=Standing(seconds)).solve().status is status


def disc():
    rows = FunctionRows(lambda x: (x @ x, 2 * x), np.array([-np.inf]), np.array([25.0]))
    return replace(Program.box([3.0, 4.0]), nonlinear=(rows,))


@pytest.mark.parametrize("name", ["ipopt", "slsqp"])
@pytest.mark.parametrize("is_solution", [False, True])
def test_a_stuck_local_solver_has_converged_only_at_a_solution(monkeypatch, name, is_solution):
    early = {"max_iter" if name == "ipopt" else "maxiter": 0}
    backend = open_in(name, disc(), {} if is_solution else early)
    if name == "ipopt":
        import cyipopt

        class Stuck(cyipopt.Problem):
            def solve(self, start):
                x, info = super().solve(start)
                return x, {**info, "status": 3}

        monkeypatch.setattr(cyipopt, "Problem", Stuck)
    else:
        real = slsqp.minimize

        def stuck(*arguments, **keywords):
            result = real(*arguments, **keywords)
            result.update(status=8, success=False)
            return result

        monkeypatch.setattr(slsqp, "minimize", stuck)
    solution = backend.solve(np.ones(2))
    assert solution.status is Status.LOCAL and solution.x @ solution.x <= 25 + 1e-6
    assert (solution.duals is not None) == is_solution


def test_ipopt_takes_numbers_however_they_are_written(capfd):
    options = {"max_cpu_time": 60, "max_iter": 1e3, "nlp_upper_bound_inf": 10**20}
    for _ in range(2):
        capfd.readouterr()
        assert open_in("ipopt", disc(), options).solve().value == pytest.approx(-25)
    assert not capfd.readouterr().out
