"""Time and memory of translation, for ten times the constraints or the steps of a recursion.

Translation is all that lies between the Pyomo model and the arrays: `expectation`, and compiling.
"""

import time
import tracemalloc

import numpy as np
import pyomo.environ as pyo

from benchmarks import flow_by_hand
from benchmarks.common import header, parser, row
from models import capacity_plan, power_flow
from pyomo_chance import ChanceConstraint, Normal, RandomParam, expectation
from pyomo_chance.compiler.model import compile_for_solving

DYNAMICS, INPUT = [[0.9, 0.2], [-0.1, 0.8]], [0.1, 1.0]


def recursion(steps, law=None, named=False, dynamics=DYNAMICS):
    """x(t+1) = A x(t) + b u(t) + w(t) from (1, 0), substituted. The model has no objective; the
    second result is each step's cost."""
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(steps), bounds=(-5, 5))
    m.w = RandomParam(range(steps), [0, 1], distribution=law or Normal(0, std=0.1))
    m.x = pyo.Expression(range(steps), [0, 1])
    m.a = pyo.Param([0, 1], [0, 1], initialize=dict(np.ndenumerate(DYNAMICS)), mutable=True)
    a = dynamics or [[m.a[i, j] for j in (0, 1)] for i in (0, 1)]
    x, levels, costs = [1.0, 0.0], [], []
    for t in range(steps):
        x = [a[i][0] * x[0] + a[i][1] * x[1] + INPUT[i] * m.u[t] + m.w[t, i] for i in (0, 1)]
        if named:
            m.x[t, 0], m.x[t, 1] = x
            x = [m.x[t, 0], m.x[t, 1]]
        levels.append(x[0])
        costs.append(x[0] ** 2 + x[1] ** 2 + 0.1 * m.u[t] ** 2)
    m.floor = ChanceConstraint(range(steps), rule=lambda m, t: levels[t] >= 0.3, risk=0.05)
    return m, costs


def of_the_sum(costs):
    return expectation(sum(costs))


def step_by_step(costs):
    return sum(map(expectation, costs))


def translate(m, costs=None, expected=None):
    if costs:
        m.del_component("cost")
        m.cost = pyo.Objective(expr=expected(costs))
    return compile_for_solving(m).problem


def measure(name, build, expected=None):
    start = time.process_time()
    m, costs = build() if expected else (build(), None)
    built = time.process_time()
    problem = translate(m, costs, expected)
    seconds = time.process_time() - built
    nonzeros = problem.base.matrix.nnz + sum(len(law.rows.terms.row) for law in problem.laws)
    tracemalloc.start()  # in a run of its own, since it slows Python down
    translate(m, costs, expected)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = f"{built - start:.3f} s", f"{seconds:.3f} s"
    row(name, f"{len(problem.laws):,}", f"{nonzeros:,}", *times, f"{peak / 1e6:.1f} MB")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--hours", type=int, nargs="*", default=[876, 8760])
    arguments.add_argument("--steps", type=int, nargs="*", default=[20, 200])
    arguments.add_argument("--grids", nargs="*", default=["case2869_pegase"])
    given = arguments.parse_args()
    m, costs = recursion(2)
    translate(m, costs, of_the_sum)  # so that no row pays for imports
    header("model", "chance constraints", "nonzeros", "building", "translation", "peak memory")
    for count in given.hours:
        hours = capacity_plan.generate(count)
        measure(f"{count:,} hours", lambda hours=hours: capacity_plan.build(hours))
    for expected, how in ((of_the_sum, "one expectation"), (step_by_step, "one a step")):
        for steps in given.steps:
            measure(f"{steps} steps, {how}", lambda steps=steps: recursion(steps), expected)
    for name in given.grids:
        grid = power_flow.load(next((given.data / "grids").glob(f"*{name}*")))
        measure(f"`{name}`", lambda grid=grid: flow_by_hand.build(grid))


if __name__ == "__main__":
    main()
