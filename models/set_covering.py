"""Probabilistic set covering: the cheapest sites that cover every customer who calls.

    python models/set_covering.py [--solver ccp_scenario_decomposition]

Which sites reach a customer, and which customers call, differ by scenario. This is model (18) of
Ahmed, Luedtke, Song and Xie.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios


def generate(sites=15, customers=10, scenarios=50, seed=0):
    """Costs, and the zeros and ones of reach[scenario, customer, site] and calls."""
    rng = np.random.default_rng(seed)
    near = rng.random((customers, sites)) < 0.3
    reach = near & (rng.random((scenarios, customers, sites)) < 0.9)
    reach[:, np.arange(customers), rng.integers(0, sites, customers)] = True  # a sure site each
    calls = rng.random((scenarios, customers)) < 0.3
    calls[np.arange(scenarios), rng.integers(0, customers, scenarios)] = True
    return rng.integers(1, 20, sites).astype(float), reach.astype(float), calls.astype(float)


def build(cost, reach, calls, risk=0.1, probabilities=None):
    m = pyo.ConcreteModel()
    m.customers = pyo.Set(initialize=range(calls.shape[1]))
    m.sites = pyo.Set(initialize=range(len(cost)))
    m.x = pyo.Var(m.sites, domain=pyo.Binary)
    m.reach = RandomParam(m.customers, m.sites, distribution=Scenarios(reach, probabilities))
    m.calls = RandomParam(m.customers, distribution=Scenarios(calls, probabilities))
    m.cost = pyo.Objective(expr=sum(float(cost[j]) * m.x[j] for j in m.sites))
    covered = [sum(m.reach[i, j] * m.x[j] for j in m.sites) >= m.calls[i] for i in m.customers]
    m.covered = ChanceConstraint(expr=covered, risk=risk)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solver", default="ccp_bisection")
    parser.add_argument("--risk", type=float, default=0.1)
    arguments = parser.parse_args()
    m = build(*generate(), arguments.risk)
    print(pyo.SolverFactory(arguments.solver).solve(m).chance)
    print("Sites:", [j for j in m.sites if m.x[j].value])


if __name__ == "__main__":
    main()
