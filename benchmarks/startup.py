"""What a small model costs in a new process, beyond importing Pyomo."""

import subprocess
import sys

from benchmarks.common import header, row, timed

PYOMO = "import pyomo.environ as pyo"
SMALL = f"""{PYOMO}
from pyomo_chance import *
m = pyo.ConcreteModel()
m.x = pyo.Var([0, 1], bounds=(0, 10))
m.a = RandomParam([0, 1], distribution=DISTRIBUTION)
m.goal = pyo.Objective(expr=m.x[0] + m.x[1])
m.c = ChanceConstraint(expr=m.a[0] * m.x[0] + m.a[1] * m.x[1] >= 3, risk=0.2)
pyo.assert_optimal_termination(pyo.SolverFactory("ccp").solve(m))
"""
DISTRIBUTIONS = {
    "20 scenarios": "Scenarios([(1 + k % 5, 1 + k % 7) for k in range(20)])",
    "normal data": "Normal(2, std=0.5)",
}


def best_of_five(program):
    return min(
        timed(subprocess.run, [sys.executable, "-c", program], check=True)[1] for _ in range(5)
    )


def main():
    floor = best_of_five(PYOMO)
    header("model", "whole process", "importing Pyomo", "difference")
    for name, distribution in DISTRIBUTIONS.items():
        seconds = best_of_five(SMALL.replace("DISTRIBUTION", distribution))
        row(name, *(f"{figure:.2f} s" for figure in (seconds, floor, seconds - floor)))


if __name__ == "__main__":
    main()
