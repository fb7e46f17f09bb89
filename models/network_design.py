"""Open arcs at least fixed cost, so that all commodities can be routed in 90% of the scenarios.

    python models/network_design.py [instance.ndp]

Each scenario has its own flows, so the constraint is the scenario-indexed kind.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_chance  # noqa: F401  # registers m.ChanceConstraint and ccp.bigm


@dataclass
class Network:
    arcs: np.ndarray  # from, to, capacity, fixed cost
    commodities: np.ndarray  # origin, destination
    probabilities: np.ndarray
    demands: np.ndarray  # a row a scenario, a column a commodity


def read(path):
    """The format of Wouda, Romeijnders and Ursavas."""
    with open(path) as file:
        _, arcs, commodities, _ = map(int, file.readline().split())
        lines = [[float(word) for word in line.split()] for line in file if line.strip()]
    scenarios = np.array(lines[arcs + commodities :])
    pairs = np.array(lines[arcs : arcs + commodities], dtype=int)
    return Network(
        np.array(lines[:arcs])[:, [0, 1, 3, 4]], pairs, scenarios[:, 0], scenarios[:, 1:]
    )


def generate(nodes=4, commodities=2, scenarios=10, seed=0):
    rng = np.random.default_rng(seed)
    pairs = np.array([(i, j) for i in range(nodes) for j in range(nodes) if i != j])
    arcs = np.hstack([pairs, rng.integers([20, 100], [60, 300], (len(pairs), 2))])
    demands = rng.uniform(5, 50, (scenarios, commodities))
    chosen = rng.permutation(pairs)[:commodities]
    return Network(arcs, chosen, np.full(scenarios, 1 / scenarios), demands)


def build(network, risk=0.1):
    tails, heads, capacity, cost = network.arcs.T.tolist()
    demands = network.demands.tolist()
    m = pyo.ConcreteModel()
    m.arcs = pyo.Set(initialize=range(len(cost)))
    m.goods = pyo.Set(initialize=range(len(network.commodities)))
    m.S = pyo.Set(initialize=range(len(demands)))
    m.nodes = pyo.Set(initialize=sorted({int(node) for node in tails + heads}))
    m.open = pyo.Var(m.arcs, domain=pyo.Binary)
    m.flow = pyo.Var(m.S, m.arcs, m.goods, domain=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=sum(cost[a] * m.open[a] for a in m.arcs))

    def inflow(s, node, k):
        entering = sum(m.flow[s, a, k] for a in m.arcs if heads[a] == node)
        return entering - sum(m.flow[s, a, k] for a in m.arcs if tails[a] == node)

    # No flow at all meets these rows, so they can hold in every scenario.
    @m.Constraint(m.S, m.arcs)
    def within_capacity(m, s, a):
        return sum(m.flow[s, a, k] for k in m.goods) <= capacity[a] * m.open[a]

    @m.Constraint(m.S, m.arcs, m.goods)
    def only_if_open(m, s, a, k):
        return m.flow[s, a, k] <= min(capacity[a], demands[s][k]) * m.open[a]

    @m.Constraint(m.S, m.nodes, m.goods)
    def conserved(m, s, node, k):
        origin, destination = network.commodities[k]
        return (
            pyo.Constraint.Skip
            if node == origin
            else (0, inflow(s, node, k), demands[s][k] * int(node == destination))
        )

    @m.ChanceConstraint(scenarios=m.S, weights=network.probabilities, risk=risk)
    def routed(m, s):
        return [inflow(s, network.commodities[k, 1], k) >= demands[s][k] for k in m.goods]

    return m


def main():
    m = build(read(sys.argv[1]) if sys.argv[1:] else generate())
    pyo.TransformationFactory("ccp.bigm").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    print(f"Cost: {pyo.value(m.cost):g}")
    print("Scenarios given up:", [s for s, z in m.routed.indicators.items() if z.value > 0.5])


if __name__ == "__main__":
    main()
