"""ccp_efficient_points: the primal and dual methods of Dentcheva, Lai and Ruszczyński.

Both solve the problem with the convex hull of Z = {z: P(Y <= z) >= p} in the place of Z, which
gives a bound, and then look for a feasible point among the efficient points that they met.
Numbers in brackets are the paper's.
"""

from pyomo_chance.backends.base import Status
from pyomo_chance.methods.efficient_points.dual import solve_dual
from pyomo_chance.methods.efficient_points.hull import Hull
from pyomo_chance.methods.efficient_points.laws import standardized
from pyomo_chance.methods.efficient_points.primal import solve_primal
from pyomo_chance.methods.efficient_points.recovery import Recovery
from pyomo_chance.methods.efficient_points.smooth import Standardized
from pyomo_chance.problem import needs
from pyomo_chance.problem.right_hand_sides import random_right_hand_sides
from pyomo_chance.run import options
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop

_SAMPLES = 1000


def solve_efficient_points(run: Run) -> Stop:
    hull = Hull(run, _exact_laws(run))
    try:
        return _solve(hull)
    finally:
        run.details.update(hull.details())


def _solve(hull: Hull) -> Stop:
    run = hull.run
    relaxed, prices = hull.at_floor()
    if relaxed.status is Status.INFEASIBLE:
        return Stop.INFEASIBLE
    recovery = Recovery(hull)
    solve = solve_dual if run.options["method"] == "dual" and len(prices) else solve_primal
    try:
        stop = solve(hull, recovery, relaxed.x, prices)
    finally:
        run.offer(hull.x)  # also when time is up; it is feasible if Z is convex
    if stop is Stop.INFEASIBLE:
        return stop
    recovery.finish()
    return Stop.UNBOUNDED if recovery.is_unbounded else _verdict(hull, stop)


def _exact_laws(run: Run) -> list[Standardized]:
    """One for each constraint under a distribution, unless some have to be sampled."""
    laws = [standardized(chance) for chance in run.clock.checking(run.problem.laws)]
    exact = [law for law in laws if law is not None]
    if len(exact) == len(laws):
        return exact
    run.sample(_SAMPLES)
    return []


def _verdict(hull: Hull, stop: Stop) -> Stop:
    """Says what is left open. Solving the hull problem makes no point a local optimum."""
    run = hull.run
    if run.is_closed:
        return Stop.FINISHED
    if not hull.is_convex:
        run.note(
            "The model is not known to be convex, so there is no bound. If it is convex, set "
            "assume_convex."
        )
    is_finite = not run.problem.laws and not run.problem.is_sampled
    remedy = " The solver ccp and the transformation ccp.mixing are exact." if is_finite else ""
    if run.x is None:
        run.note(f"No x was found that reaches one of the efficient points.{remedy}")
    elif stop is Stop.CONVERGED and hull.is_convex:
        run.note(f"A gap remains between the point and the convex hull's bound.{remedy}")
    return stop if stop is Stop.ITERATIONS else Stop.FINISHED


EFFICIENT_POINTS = Method(
    name="ccp_efficient_points",
    summary="Random right-hand sides: the primal and dual efficient point methods.",
    solve=solve_efficient_points,
    needs=(
        needs.samplable,
        random_right_hand_sides,
        needs.smooth_functions,
        needs.convex_objective,
    ),
    options={
        "method": options.choice("primal", "primal", "dual"),
        "tolerance": options.positive(None),
        "max_iterations": options.whole(2000),
        "box": options.positive(None),
        "accelerate": options.flag(True),
    },
)
