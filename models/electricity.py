"""Hong, Yang and Zhang's electricity network, whose lines lose a random share of their load.

The paper gives no data, so all of it is generated here: places lie in the unit square, and the
share that a line delivers is beta-distributed, lower and more variable on a longer line.
"""

import argparse

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import ChanceConstraint, RandomParam


def build(stations=3, areas=10, risk=0.1, seed=0):
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(stations + areas, 2))
    demand = dict(enumerate(rng.uniform(50, 150, areas), start=stations))
    cost = rng.uniform(20, 60, stations)
    capacity = 2.5 * sum(demand.values()) / stations
    lines = [(i, j) for i in range(stations) for j in range(stations + areas) if i != j]
    delivered = np.array([0.98 - 0.15 * np.linalg.norm(places[i] - places[j]) for i, j in lines])

    m = pyo.ConcreteModel()
    m.stations, m.lines = pyo.Set(initialize=range(stations)), pyo.Set(initialize=lines)
    m.output = pyo.Var(m.stations, bounds=(0.1 * capacity, capacity))
    m.sent = pyo.Var(m.lines, domain=pyo.NonNegativeReals)
    m.eta = RandomParam(m.lines, distribution=stats.beta(30 * delivered, 30 * (1 - delivered)))
    m.cost = pyo.Objective(expr=sum(cost[i] * m.output[i] for i in m.stations))

    def received(place):
        return sum(m.eta[i, j] * m.sent[i, j] for i, j in m.lines if j == place)

    def sent_by(station):
        return sum(m.sent[i, j] for i, j in m.lines if i == station)

    rows = [m.output[i] + received(i) >= sent_by(i) for i in m.stations]
    rows += [received(area) >= need for area, need in demand.items()]
    m.supplied = ChanceConstraint(expr=rows, risk=risk)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=10_000)
    samples = parser.parse_args().samples
    for name in ("ccp_cvar", "ccp_sca"):
        solver = pyo.SolverFactory(name, samples=samples)
        print(solver.solve(build(), timelimit=30).chance, end="\n\n")


if __name__ == "__main__":
    main()
