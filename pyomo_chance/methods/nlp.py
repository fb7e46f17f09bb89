"""ccp_nlp: a local solve on the exact probability under a normal or mixture law (Hu, Sun and Zhu).

One random row is their product form (8); several are the separable form of their section 3.1.
"""

import numpy as np

from pyomo_chance.problem import needs
from pyomo_chance.problem.probability.gaussian import GaussianRows
from pyomo_chance.problem.problem import Problem
from pyomo_chance.run import options
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.local_search import LocalSearch
from pyomo_chance.steps.relaxation import is_proven_infeasible
from pyomo_chance.steps.start import starting_point


def _known_forms(problem: Problem) -> str | None:
    for rows in map(GaussianRows, problem.laws):
        if len(rows.random) > 1 and not rows.is_separable:
            return f"{rows.chance.name} has several random rows and random coefficients"
        if len(rows.random) > 1 and rows.has_steady_row:
            return f"{rows.chance.name} has a random row of no variance beside other random rows"
    return None


def solve_nlp(run: Run) -> Stop:
    local = LocalSearch(run)
    start, rng = starting_point(run), np.random.default_rng(run.options["seed"])
    for rows in local.simpler_problems():
        local.descend(local.solve(rows, start).x)
    base = run.problem.base
    for attempt in range(run.options["restarts"]):
        if run.x is not None:
            break
        reach = np.minimum(base.upper - base.lower, 10.0 ** (attempt % 4))
        scattered = start + reach * rng.uniform(-0.5, 0.5, base.width) * (attempt > 0)
        local.descend(local.most_reliable(np.clip(scattered, base.lower, base.upper)))
    if run.x is None:
        return Stop.INFEASIBLE if is_proven_infeasible(run) else Stop.FINISHED
    return Stop.CONVERGED if local.has_converged else Stop.FINISHED


NLP = Method(
    name="ccp_nlp",
    summary="A local solve on the exact probability under normal or mixture data.",
    solve=solve_nlp,
    needs=(needs.gaussian_data, _known_forms, needs.smooth_functions, needs.continuous_variables),
    options={"restarts": options.whole(12, least=0)},
)
