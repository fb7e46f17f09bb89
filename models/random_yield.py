"""Bai, Sun, Sun and Zheng's transportation problem, with random supplies and random demands.

x[i, j] is the share of supplier i's output that goes to customer j. Data follow their recipe.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios, expectation


def generate(suppliers=8, customers=20, scenarios=200, seed=0):
    """Unit costs, and the scenarios of supply and of demand."""
    rng = np.random.default_rng(seed)

    def normal(count, means, most_std):
        mean, std = rng.uniform(*means, count), rng.uniform(0, most_std, count)
        return rng.normal(mean, std, (scenarios, count))

    cost = rng.uniform(size=(suppliers, customers))
    return cost, normal(suppliers, (100, 120), 10), normal(customers, (30, 40), 5)


def build(cost, supply, demand, risk=0.1):
    m = pyo.ConcreteModel()
    m.I = pyo.Set(initialize=range(cost.shape[0]))
    m.J = pyo.Set(initialize=range(cost.shape[1]))
    m.x = pyo.Var(m.I, m.J, domain=pyo.NonNegativeReals)
    m.supply = RandomParam(m.I, distribution=Scenarios(supply))
    m.demand = RandomParam(m.J, distribution=Scenarios(demand))
    m.shares = pyo.Constraint(m.I, rule=lambda m, i: sum(m.x[i, j] for j in m.J) <= 1)
    paid = sum(m.supply[i] * sum(cost[i, j] * m.x[i, j] for j in m.J) for i in m.I)
    m.cost = pyo.Objective(expr=expectation(paid))
    served = [sum(m.supply[i] * m.x[i, j] for i in m.I) >= m.demand[j] for j in m.J]
    m.served = ChanceConstraint(expr=served, risk=risk)
    return m


def main():
    m = build(*generate())
    for solver in ("ccp_cvar", "ccp_adm"):
        print(pyo.SolverFactory(solver).solve(m).chance, end="\n\n")


if __name__ == "__main__":
    main()
