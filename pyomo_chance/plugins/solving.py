"""One solve, from a Pyomo model to a judged outcome. Both solver interfaces build on it."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.staleflag import StaleFlagManager

from pyomo_chance.analysis.evaluate import SAMPLES, estimate
from pyomo_chance.backends.clock import Clock
from pyomo_chance.backends.config import load_config
from pyomo_chance.backends.registry import Backends
from pyomo_chance.compiler.model import CompiledModel, compile_for_solving
from pyomo_chance.errors import logger
from pyomo_chance.methods.driver import drive
from pyomo_chance.methods.options import COMMON_OPTIONS, nonnegative, resolve
from pyomo_chance.methods.run import Method, Run, Stop
from pyomo_chance.plugins.fit import require_fit
from pyomo_chance.plugins.report import ChanceResults, Printer
from pyomo_chance.problem.chance import LawChance

# The fresh draws that check a sampled constraint hold at most this many numbers.
_CHECKED_ENTRIES = 10_000_000


@dataclass(frozen=True)
class Outcome:
    """`report.termination` is the name of one of Pyomo's TerminationConditions."""

    compiled: CompiledModel
    values: list[float] | None  # of compiled.variables
    report: ChanceResults

    def load(self) -> None:
        if self.values is not None:
            StaleFlagManager.mark_all_as_stale()
            for variable, value in zip(self.compiled.variables, self.values):
                variable.set_value(value, skip_validation=True)
            StaleFlagManager.mark_all_as_stale(delayed=True)


def solve_model(
    method: Method,
    model: Any,
    given: Mapping[str, Any],
    timelimit: Any = None,
    tee: bool = False,
    warmstart: bool = False,
) -> Outcome:
    options = resolve(given, {**COMMON_OPTIONS, **method.options}, method.name)
    clock = Clock(nonnegative(None).value(timelimit, "timelimit", method.name))
    backends = Backends(load_config(options["config"]), clock)
    compiled = compile_for_solving(model)
    require_fit(method, compiled.problem)
    run = Run(compiled.problem, options, backends, started=clock)
    if tee:
        run.listener = Printer()
    start = np.array([variable.value for variable in compiled.variables], dtype=float)
    with clock.catching_ctrl_c(), _thread_limit(options["threads"]):
        stop = drive(method, run, start if warmstart and np.isfinite(start).all() else None)
    termination = _termination(run, stop)
    if stop is Stop.UNBOUNDED:
        run.x = None
    if run.x is None:
        logger.warning(
            f"{method.name} returns no point ({termination}), and the variables keep their "
            f"values. {' '.join(run.notes[-1:])}"
        )
    report = _report(method, compiled, run, termination)
    if tee:
        print(report)
    return Outcome(compiled, None if run.x is None else run.x.tolist(), report)


def _thread_limit(threads: int | None) -> Any:
    if threads is None:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(threads)


def _termination(run: Run, stop: Stop) -> str:
    is_exact = not run.problem.is_sampled
    if stop in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        if not is_exact:
            run.note(f"The sampled problem is {stop.value}, which proves nothing of the true one.")
        return stop.value if is_exact else "noSolution"
    if run.is_closed:
        return "optimal" if is_exact else "feasible"
    if stop is Stop.CLOCK:
        return "userInterrupt" if run.clock.interrupted else "maxTimeLimit"
    if stop is Stop.ITERATIONS:
        return "maxIterations"
    if run.x is None:
        return "noSolution"
    return "locallyOptimal" if stop is Stop.CONVERGED and is_exact else "feasible"


def _report(method: Method, compiled: CompiledModel, run: Run, termination: str) -> ChanceResults:
    sign, x = run.problem.sign, run.x
    samples = [chance for chance in run.problem.chances if chance.is_sample]
    bound = min(run.bound, run.value)
    signed_bound = sign * bound if math.isfinite(bound) and termination != "unbounded" else None
    estimates, in_sample = [], {}
    if x is not None:
        in_sample = {chance.name: chance.estimate(x).probability for chance in samples}
        for chance in compiled.chances_in_order():
            entries = len(chance.rows.features) if isinstance(chance, LawChance) else 0
            count = int(np.clip(_CHECKED_ENTRIES // max(entries, 1), 1000, SAMPLES))
            found = estimate(chance, x, count, run.options["seed"])
            estimates.append((chance.name, chance.risk, found))
    return ChanceResults(
        method=method.name,
        termination=termination,
        objective=None if x is None else sign * run.value,
        bound=None if samples else signed_bound,
        gap=run.gap if math.isfinite(run.gap) and not samples else None,
        time=run.started.elapsed,
        notes=run.notes,
        samples=samples[0].rows.count if samples else None,
        sample_bound=signed_bound if samples else None,
        _estimates=estimates,
        _sample_probabilities=in_sample,
        _history=run.history,
        _details=run.details,
    )
