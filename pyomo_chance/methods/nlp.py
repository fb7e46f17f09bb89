"""ccp_nlp: a local solve on the exact probability under a normal or mixture law (Hu, Sun and Zhu).

One random row is their product form (8); several are the separable form of their section 3.1,
whose gradient extends to random coefficients.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.problem import needs
from pyomo_chance.problem.probability.gaussian import is_joint
from pyomo_chance.run import options
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.joint.descent import Descent
from pyomo_chance.steps.joint.measure import Measure
from pyomo_chance.steps.joint.rows import NormalRows
from pyomo_chance.steps.joint.sharing import sharings
from pyomo_chance.steps.local_search import LocalSearch
from pyomo_chance.steps.relaxation import is_proven_infeasible
from pyomo_chance.steps.start import starting_point


def solve_nlp(run: Run) -> Stop:
    is_together = any(map(is_joint, run.problem.laws))
    has_converged = (_solve_together if is_together else _solve_one_by_one)(run)
    if run.x is None:
        return Stop.INFEASIBLE if is_proven_infeasible(run) else Stop.FINISHED
    return Stop.CONVERGED if has_converged else Stop.FINISHED


def _solve_one_by_one(run: Run) -> bool:
    local, start = LocalSearch(run), starting_point(run)
    for rows in local.simpler_problems():
        local.descend(local.solve(rows, start).x)
    for scattered in _restarts(run, start):
        local.descend(local.most_reliable(scattered))
    return local.has_converged


def _solve_together(run: Run) -> bool:
    rows, first = NormalRows(run.problem.base, run.problem.laws), starting_point(run)
    is_local = rows.program.is_nonlinear or not rows.program.convex_hessian
    has_converged = False
    for x in itertools.chain([first], _restarts(run, first) if is_local else []):
        for sharing in sharings(rows):
            if isinstance(start := sharing.start(run, rows.program, x), Measure):
                descent = Descent(run, rows, rows.program, start)
                descent.finish()
                has_converged = descent.is_testable if descent.is_best else has_converged
    return has_converged


def _restarts(run: Run, start: Floats) -> Iterator[Floats]:
    """Seeded points, for as long as the run has none."""
    base, rng = run.problem.base, np.random.default_rng(run.options["seed"])
    for attempt in range(run.options["restarts"]):
        if run.x is None:
            reach = np.minimum(base.upper - base.lower, 10.0 ** (attempt % 4))
            scattered = start + reach * rng.uniform(-0.5, 0.5, base.width) * (attempt > 0)
            yield np.clip(scattered, base.lower, base.upper)


NLP = Method(
    name="ccp_nlp",
    summary="A local solve on the exact probability under normal or mixture data.",
    solve=solve_nlp,
    needs=(needs.gaussian_data, needs.smooth_functions, needs.continuous_variables),
    options={"restarts": options.whole(12, least=0)},
)
