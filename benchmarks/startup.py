"""What a small model costs in a new process, beyond importing Pyomo."""

import subprocess
import sys

from benchmarks.common import header, parser, row, timed

PYOMO = "import pyomo.environ as pyo\n"
# An ordinary import sets off Pyomo's hook, which loads scipy.stats.
HOOKED = "import scipy\n"
SMALL = """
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


def best_times(programs, runs):
    """The programs take turns, so that a slow spell of the machine falls on all."""
    commands = [[sys.executable, "-c", program] for program in programs]
    rounds = [[timed(subprocess.run, c, check=True)[1] for c in commands] for _ in range(runs)]
    return [min(own) for own in zip(*rounds)]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=5)
    runs = arguments.parse_args().runs
    programs = {"the import alone": "import pyomo_chance"}
    programs |= {name: SMALL.replace("DISTRIBUTION", law) for name, law in DISTRIBUTIONS.items()}
    [floor] = best_times([PYOMO], runs)
    print(f"Importing Pyomo: {floor:.2f} s")
    header("program", "whole process", "beyond Pyomo", "with scipy.stats", "saved")
    for name, program in programs.items():
        ours, hooked = best_times([PYOMO + program, PYOMO + HOOKED + program], runs)
        row(name, *(f"{figure:.2f} s" for figure in (ours, ours - floor, hooked, hooked - ours)))


if __name__ == "__main__":
    main()
