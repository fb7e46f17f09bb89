"""The cheapest shipments that meet all customers' random demands together.

    python models/random_demand.py [instance.npz] [--risk 0.05] [--solver ccp_efficient_points]

This is the probabilistic transportation problem of Luedtke, Ahmed and Nemhauser. The file holds
cost[supplier, customer], supply and demand[scenario, customer]. Without one, data are generated.
Without --solver, the model goes through ccp.mixing to HiGHS.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios, evaluate


def generate(suppliers=10, customers=20, scenarios=300, seed=0):
    """Costs, supplies, and demands that share one factor."""
    rng = np.random.default_rng(seed)
    cost = rng.uniform(10, 100, (suppliers, customers))
    swings = 0.1 * rng.normal(size=(scenarios, 1)) + 0.15 * rng.normal(size=(scenarios, customers))
    demand = rng.uniform(50, 150, customers) * np.exp(swings)
    supply = rng.uniform(0.5, 1.5, suppliers)
    return cost, supply * 1.1 * demand.max(axis=0).sum() / supply.sum(), demand


def read(path, scenarios=None):
    with np.load(path) as data:
        return data["cost"], data["supply"], data["demand"][:scenarios]


def build(cost, supply, demand, risk=0.05):
    cost, supply = np.asarray(cost).tolist(), np.asarray(supply).tolist()
    m = pyo.ConcreteModel()
    m.suppliers = pyo.RangeSet(0, len(cost) - 1)
    m.customers = pyo.RangeSet(0, len(cost[0]) - 1)
    m.x = pyo.Var(m.suppliers, m.customers, domain=pyo.NonNegativeReals)
    m.demand = RandomParam(m.customers, distribution=Scenarios(demand))
    m.goal = pyo.Objective(expr=sum(cost[i][j] * m.x[i, j] for i, j in m.x))
    m.supply = pyo.Constraint(
        m.suppliers, rule=lambda m, i: sum(m.x[i, j] for j in m.customers) <= supply[i]
    )
    m.service = ChanceConstraint(
        expr=[sum(m.x[i, j] for i in m.suppliers) >= m.demand[j] for j in m.customers], risk=risk
    )
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--scenarios", type=int, help="use only the file's first ones")
    parser.add_argument("--risk", type=float, default=0.05)
    parser.add_argument("--solver")
    arguments = parser.parse_args()
    data = read(arguments.path, arguments.scenarios) if arguments.path else generate()
    m = build(*data, arguments.risk)
    if arguments.solver:
        report = pyo.SolverFactory(arguments.solver).solve(m).chance
        print(report)
        if report.objective is None:
            return
    else:
        pyo.TransformationFactory("ccp.mixing").apply_to(m)
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    print(f"Cost: {pyo.value(m.goal):,.0f}")
    print(f"Achieved probability: {evaluate(m).probability['service']:.4f}")


if __name__ == "__main__":
    main()
