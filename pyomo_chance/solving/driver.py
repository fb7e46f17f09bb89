"""Runs one method on one problem, and judges what came of it."""

import math
from contextlib import nullcontext
from typing import Any

from pyomo_chance.arrays import Floats
from pyomo_chance.clock import Stopped
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.solving.confidence import solve_with_confidence
from pyomo_chance.steps.deterministic import solve_deterministic


def drive(method: Method, run: Run, start: Floats | None = None) -> Stop:
    """Samples if the method needs that, and survives the time limit and Ctrl-C."""
    try:
        if run.options["confidence"] is not None:
            return solve_with_confidence(run, lambda trial: drive(method, trial))
        if method.samples is not None and run.problem.laws:
            run.sample(method.samples)
        run.offer(start)
        stop = (method.solve if run.problem.all_chances else solve_deterministic)(run)
    except Stopped:
        return Stop.CLOCK
    except KeyboardInterrupt:
        run.clock.interrupt()
        return Stop.CLOCK
    if stop is Stop.UNBOUNDED:
        run.x, run.value, run.bound = None, math.inf, -math.inf
    if stop is Stop.INFEASIBLE and run.x is not None:  # within the tolerance, there is a point
        return Stop.FINISHED
    return Stop.CLOCK if stop is Stop.FINISHED and run.clock.expired else stop


def thread_limit(threads: int | None) -> Any:
    if threads is None:
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(threads)


def termination_of(run: Run, stop: Stop) -> str:
    """The name of one of Pyomo's TerminationConditions."""
    is_exact = run.problem.is_exact
    if stop in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        if not is_exact:
            run.note(
                f"The approximation is {stop.value}, which proves nothing of the true problem."
            )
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
