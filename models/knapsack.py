"""The multi-dimensional knapsack with random weights: all rows must hold together.

    python models/knapsack.py [instance.npz] [--binary] [--risk 0.1] [--solver ccp_bisection]

The file holds `profit`, `capacity` and `weight[scenario, row, item]`. Without one, data are
generated.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios


def generate(items=15, rows=4, scenarios=100, seed=0):
    """Profits, weights and capacities. Weights vary by a tenth, and now and then are zero."""
    rng = np.random.default_rng(seed)
    mean = rng.integers(5, 100, (rows, items))
    weight = rng.normal(mean, 0.1 * mean, (scenarios, rows, items)).clip(0).round()
    weight *= rng.random((scenarios, 1, items)) > 0.05
    profit = (mean.mean(axis=0) + rng.uniform(0, 50, items)).round()
    return profit, weight, (0.5 * mean.sum(axis=1)).round()


def load(path):
    """Profits, weights and capacities from a file."""
    with np.load(path) as data:
        return data["profit"], data["weight"], data["capacity"]


def build(profit, weight, capacity, risk=0.1, binary=False):
    m = pyo.ConcreteModel()
    m.rows = pyo.Set(initialize=range(len(capacity)))
    m.goods = pyo.Set(initialize=range(len(profit)))
    m.x = pyo.Var(m.goods, domain=pyo.Binary if binary else pyo.UnitInterval)
    m.weight = RandomParam(m.rows, m.goods, distribution=Scenarios(weight))
    m.profit = pyo.Objective(
        expr=sum(float(profit[j]) * m.x[j] for j in m.goods), sense=pyo.maximize
    )
    fits = [sum(m.weight[i, j] * m.x[j] for j in m.goods) <= float(capacity[i]) for i in m.rows]
    m.fits = ChanceConstraint(expr=fits, risk=risk)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--binary", action="store_true")
    parser.add_argument("--risk", type=float, default=0.1)
    parser.add_argument("--solver", default="ccp_adm")
    parser.add_argument("--timelimit", type=float, default=60)
    arguments = parser.parse_args()
    data = load(arguments.path) if arguments.path else generate()
    m = build(*data, arguments.risk, arguments.binary)
    print(pyo.SolverFactory(arguments.solver).solve(m, timelimit=arguments.timelimit).chance)


if __name__ == "__main__":
    main()
