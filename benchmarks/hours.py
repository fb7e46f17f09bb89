"""ccp on a year of hourly chance constraints, beside the same models written by hand.

With normal demand the peer is the LP through Pyomo and HiGHS. With normal wind too it is the cones,
vectorized in CVXPY, on Clarabel. All times include building.
"""

import argparse

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy.stats import norm

from benchmarks.common import header, row, solve, timed
from models import capacity_plan as plan

RISK = 0.05


def by_ccp(hours, random_wind):
    result = solve(plan.build(hours, RISK, random_wind), "ccp")
    assert result.termination == "optimal"
    return result.objective


def by_hand(hours):
    m, firm = plan.build_plant(hours)
    wind, needed = hours.wind.tolist(), (hours.demand + norm.isf(RISK) * hours.demand_std).tolist()
    m.met = pyo.Constraint(
        m.hours, rule=lambda m, t: wind[t] * m.capacity["wind"] + firm(t) >= needed[t]
    )
    pyo.SolverFactory("highs").solve(m)
    return pyo.value(m.cost)


def by_cvxpy(hours):
    count = len(hours.demand)
    capacity = cp.Variable(4, nonneg=True)
    wind, solar, most_gas, storage = capacity
    gas, charge, discharge, level = (cp.Variable(count, nonneg=True) for _ in range(4))
    surplus = wind * hours.wind + solar * hours.sun + gas + discharge - charge - hours.demand
    rows = [
        gas <= most_gas,
        charge + discharge <= storage,
        level <= plan.STORED_HOURS * storage,
        level == level[np.arange(count) - 1] + plan.EFFICIENCY * charge - discharge,
        cp.SOC(surplus / norm.isf(RISK), cp.vstack([wind * hours.wind_std, hours.demand_std])),
    ]
    costs = np.array(list(plan.CAPACITY_COSTS.values())) * count / 8760
    cost = costs @ capacity + plan.FUEL_COST * cp.sum(gas)
    return cp.Problem(cp.Minimize(cost), rows).solve(solver=cp.CLARABEL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=8760)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    arguments = parser.parse_args()
    by_ccp(plan.generate(48), True), by_hand(plan.generate(48)), by_cvxpy(plan.generate(48))
    header("random", "seed", "ccp", "peer", "ratio")
    for name, peer in (("demand", by_hand), ("demand and wind", by_cvxpy)):
        for seed in arguments.seeds:
            hours = plan.generate(arguments.hours, seed)
            cost, ours = timed(by_ccp, hours, peer is by_cvxpy)
            expected, theirs = timed(peer, hours)
            assert abs(cost / expected - 1) < 1e-4
            row(name, seed, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
