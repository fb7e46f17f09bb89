"""Lot sizing with a service level in each period.

    python models/lot_sizing.py [--periods 12] [--service 0.95]

The orders and their setups are planned now. The stock follows the demand, and so is a state.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam, RecourseVar, expectation, simulate

SETUP_COST, HOLDING_COST, VARIATION = 400, 1, 0.2


def generate(periods=12, seed=0):
    """The mean demands."""
    return np.random.default_rng(seed).uniform(50, 150, periods).round()


def build(demand, service=0.95):
    m = pyo.ConcreteModel()
    m.periods = pyo.RangeSet(0, len(demand) - 1)
    m.demand = RandomParam(m.periods, distribution=Normal(demand, std=VARIATION * demand))
    m.order = pyo.Var(m.periods, domain=pyo.NonNegativeReals)
    m.setup = pyo.Var(m.periods, domain=pyo.Binary)
    m.stock = RecourseVar(m.periods)  # below zero, it is a backlog

    @m.Constraint(m.periods)
    def carry(m, t):
        return m.stock[t] == (m.stock[t - 1] if t else 0) + m.order[t] - m.demand[t]

    @m.Constraint(m.periods)
    def needs_setup(m, t):
        return m.order[t] <= 2 * float(demand.sum()) * m.setup[t]

    m.served = ChanceConstraint(m.periods, rule=lambda m, t: m.stock[t] >= 0, probability=service)
    holding = HOLDING_COST * expectation(sum(m.stock.values()))
    m.cost = pyo.Objective(expr=SETUP_COST * sum(m.setup.values()) + holding)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--periods", type=int, default=12)
    parser.add_argument("--service", type=float, default=0.95)
    arguments = parser.parse_args()
    m = build(generate(arguments.periods), arguments.service)
    print(pyo.SolverFactory("ccp").solve(m, timelimit=60).chance)
    print("orders:", [round(order.value) for order in m.order.values()])
    print(simulate(m).quantile([1 - arguments.service, 0.5]).round().T)


if __name__ == "__main__":
    main()
