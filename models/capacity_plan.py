"""Build wind, solar, gas and storage at least cost, so that each hour's demand is likely met.

    python models/capacity_plan.py [--hours 168] [--certain-wind] [--scenarios 200] [--joint]

Gas and storage are scheduled by the hour, in advance. Power is in MW, and costs are in dollars.
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam, Scenarios

# For a MW and a year. A MW of storage holds four hours.
CAPACITY_COSTS = {"wind": 110e3, "solar": 55e3, "gas": 75e3, "storage": 60e3}
FUEL_COST, STORED_HOURS, EFFICIENCY = 85.0, 4.0, 0.88


@dataclass
class Hours:
    """Wind and sun are shares of the capacity."""

    demand: np.ndarray
    demand_std: np.ndarray
    wind: np.ndarray
    wind_std: np.ndarray
    sun: np.ndarray


def generate(count=168, seed=0):
    rng, hour = np.random.default_rng(seed), np.arange(count)
    day, year = 2 * np.pi * hour / 24, 2 * np.pi * hour / 8760
    demand = 1000 - 200 * np.cos(day - 0.6) + 120 * np.cos(year) + rng.normal(0, 15, count)
    weather = np.convolve(rng.normal(size=count + 23), np.ones(24) / np.sqrt(24), "valid")
    wind = np.clip(0.4 + 0.15 * weather + 0.05 * np.cos(year), 0.03, 0.9)
    sun = np.clip(-np.cos(day) - 0.1, 0, None).round(6) * (0.75 - 0.2 * np.cos(year))
    return Hours(demand, 0.04 * demand, wind, 0.15 * wind, sun)


def draw(hours, count, seed=0):
    """Demand and wind, a row a scenario. Errors last for some hours."""
    errors = np.random.default_rng(seed).normal(size=(2, count, len(hours.demand)))
    for t in range(1, len(hours.demand)):
        errors[..., t] = 0.8 * errors[..., t - 1] + 0.6 * errors[..., t]
    return hours.demand + hours.demand_std * errors[0], hours.wind + hours.wind_std * errors[1]


def build_plant(hours):
    """The model without the demand, and each hour's supply apart from the wind."""
    count, sun = len(hours.demand), hours.sun.tolist()
    m = pyo.ConcreteModel()
    m.hours = pyo.RangeSet(0, count - 1)
    m.capacity = pyo.Var(list(CAPACITY_COSTS), domain=pyo.NonNegativeReals)
    m.gas, m.charge, m.discharge, m.level = (pyo.Var(m.hours, bounds=(0, None)) for _ in range(4))
    capital = sum(cost * count / 8760 * m.capacity[kind] for kind, cost in CAPACITY_COSTS.items())
    m.cost = pyo.Objective(expr=capital + FUEL_COST * sum(m.gas.values()))
    storage = m.capacity["storage"]
    m.gas_limit = pyo.Constraint(m.hours, rule=lambda m, t: m.gas[t] <= m.capacity["gas"])
    m.rate = pyo.Constraint(m.hours, rule=lambda m, t: m.charge[t] + m.discharge[t] <= storage)
    m.room = pyo.Constraint(m.hours, rule=lambda m, t: m.level[t] <= STORED_HOURS * storage)

    @m.Constraint(m.hours)
    def carry(m, t):
        return m.level[t] == m.level[(t - 1) % count] + EFFICIENCY * m.charge[t] - m.discharge[t]

    def firm(t):
        return sun[t] * m.capacity["solar"] + m.gas[t] + m.discharge[t] - m.charge[t]

    return m, firm


def build(hours, risk=0.05, random_wind=True, scenarios=None, joint=False, seed=0):
    """`scenarios` puts so many draws in the place of the normal laws."""
    m, firm = build_plant(hours)
    laws = Normal(hours.demand, std=hours.demand_std), Normal(hours.wind, std=hours.wind_std)
    if scenarios:
        laws = [Scenarios(table) for table in draw(hours, scenarios, seed)]
    m.demand = RandomParam(m.hours, distribution=laws[0])
    if random_wind:
        m.wind = RandomParam(m.hours, distribution=laws[1])
    wind = m.wind if random_wind else hours.wind.tolist()

    def is_met(m, t):
        return wind[t] * m.capacity["wind"] + firm(t) >= m.demand[t]

    if joint:
        m.met = ChanceConstraint(expr=[is_met(m, t) for t in m.hours], risk=risk)
    else:
        m.met = ChanceConstraint(m.hours, rule=is_met, risk=risk)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=168)
    parser.add_argument("--risk", type=float, default=0.05)
    parser.add_argument("--certain-wind", action="store_true")
    parser.add_argument("--scenarios", type=int, help="so many draws, in the normals' place")
    parser.add_argument("--joint", action="store_true", help="all hours hold together")
    given = parser.parse_args()
    m = build(
        generate(given.hours), given.risk, not given.certain_wind, given.scenarios, given.joint
    )
    print(pyo.SolverFactory("ccp").solve(m, timelimit=60).chance)
    m.capacity.display()


if __name__ == "__main__":
    main()
