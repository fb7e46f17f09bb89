"""ccp: reads the structure of a problem, and takes the best route for it."""

from pyomo_chance.backends.base import Status
from pyomo_chance.errors import ChanceError
from pyomo_chance.formulations.bigm import BIGM
from pyomo_chance.methods.automatic.closed_forms import (
    apply_closed_forms,
    listed,
    moments_have_a_cone,
)
from pyomo_chance.methods.automatic.linear_rows import solve_linear_rows
from pyomo_chance.methods.automatic.mixing import solve_by_mixing
from pyomo_chance.methods.cvar import solve_cvar
from pyomo_chance.methods.efficient_points import EFFICIENT_POINTS
from pyomo_chance.methods.efficient_points.laws import standardized
from pyomo_chance.methods.mixture import MIXTURE
from pyomo_chance.methods.nlp import NLP
from pyomo_chance.methods.sca import SCA
from pyomo_chance.problem import needs
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.right_hand_sides import random_right_hand_sides, split_scenarios
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.deterministic import solve_deterministic
from pyomo_chance.steps.local_search import LocalSearch

_SAMPLES = 10_000
# The mixing form of a longer tail is left to the heuristics, where it is only a sample's.
_LONGEST_SAMPLED_TAIL = 200


def solve_automatically(run: Run) -> Stop:
    apply_closed_forms(run)
    if run.problem.laws:
        names = listed([law.name for law in run.problem.laws])
        if (method := _on_formulas(run.problem)) is not None:
            run.note(f"{names}: a formula gives the probability, so {method.name}.")
            stop = _delegate(run, method)
            if method is NLP:
                LocalSearch(run).raise_bound()
            return stop
        run.note(f"{names}: no exact method fits, so a sample.")
        run.sample(_SAMPLES)
        apply_closed_forms(run)
    problem = run.problem
    if not problem.chances:
        run.note("No chance constraint is left, so one ordinary solve.")
        return solve_deterministic(run)
    is_affine = needs.affine_rows(problem) is None
    if is_affine and not problem.base.is_nonlinear and _suits_mixing(run):
        run.note("Only right-hand sides are random, so the mixing form.")
        return solve_by_mixing(run)
    if is_affine and (not problem.base.is_nonlinear or problem.base.has_integers):
        return solve_linear_rows(run)
    if problem.base.has_integers:
        run.note("Nonlinear rows with integers, so CVaR first, and then the big-M model.")
        return _solve_nonlinear_with_integers(run)
    run.note("The model is nonlinear, so sequential convex approximation.")
    return _delegate(run, SCA)


def _on_formulas(problem: Problem) -> Method | None:
    for method in (MIXTURE, NLP):
        if needs.unmet(method.needs, problem) is None:
            return method
    is_convex = not (problem.chances or problem.base.has_integers)
    if is_convex and needs.unmet(EFFICIENT_POINTS.needs, problem) is None:
        return EFFICIENT_POINTS if all(map(standardized, problem.laws)) else None
    return None


def _delegate(run: Run, method: Method) -> Stop:
    with run.as_step(method.defaults):
        return method.solve(run)


def _suits_mixing(run: Run) -> bool:
    if random_right_hand_sides(run.problem) is not None:
        return False
    long = (
        c for c in run.problem.chances if c.is_sample and c.budget.count > _LONGEST_SAMPLED_TAIL
    )
    return not any(split_scenarios(chance)[1].has_choice for chance in long)


def _solve_nonlinear_with_integers(run: Run) -> Stop:
    with run.for_at_most(run.clock.remaining / 2):
        if (stop := solve_cvar(run)) is not Stop.FINISHED:
            return stop
    if run.x is not None and run.problem.is_sampled:
        return Stop.FINISHED
    try:
        program, _ = BIGM.program(run.lowering)
    except ChanceError as error:
        run.note(str(error))
        return Stop.FINISHED
    solution = run.backends.open(program).solve(run.x, gap=0.9 * run.options["rel_gap"])
    if solution.status is Status.INFEASIBLE:
        return Stop.INFEASIBLE
    run.offer(solution)
    run.raise_bound(solution.bound)
    run.log("mip")
    return Stop.FINISHED


AUTOMATIC = Method(
    name="ccp",
    summary="Chooses and combines the methods for chance constraints.",
    solve=solve_automatically,
    needs=(moments_have_a_cone, needs.smooth_functions),
)
