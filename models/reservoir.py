"""A reservoir whose level must stay within its range in all periods together.

    python models/reservoir.py [--periods 12] [--risk 0.1]

The inflows are independent normals, so the levels are strongly correlated, and there are twice as
many rows as sources of randomness.
"""

import argparse

import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam


def build(periods=12, risk=0.1, levels=(40, 62), start=50, inflow=10, std=1, prices=(3, 1, 2)):
    m = pyo.ConcreteModel()
    m.periods = pyo.RangeSet(0, periods - 1)
    m.release = pyo.Var(m.periods, bounds=(0, 2 * inflow))
    m.inflow = RandomParam(m.periods, distribution=Normal(inflow, std=std))
    revenue = sum(prices[t % len(prices)] * m.release[t] for t in m.periods)
    m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)

    def level(t):
        return start + sum(m.inflow[k] - m.release[k] for k in range(t + 1))

    rows = [(levels[0], level(t), levels[1]) for t in m.periods]
    m.in_range = ChanceConstraint(expr=rows, risk=risk)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--periods", type=int, default=12)
    parser.add_argument("--risk", type=float, default=0.1)
    arguments = parser.parse_args()
    m = build(arguments.periods, arguments.risk)
    print(pyo.SolverFactory("ccp").solve(m, timelimit=60).chance)


if __name__ == "__main__":
    main()
