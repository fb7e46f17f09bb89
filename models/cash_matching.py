"""The bonds that cover random liabilities in all half-years together, and leave the most cash.

    python models/cash_matching.py [--normal] [--method dual] [--solver ccp]

This is the example of Dentcheva, Lai and Ruszczyński at its size: 72 bonds, ten half-years and
100 scenarios. Their bonds are not published, so these are generated. With --normal, the
liabilities follow the normal law itself.
"""

import argparse

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam, Scenarios, evaluate

MEAN, STD, CAPITAL = 2_000_000, 100_000, 20_000_000


def generate(bonds=72, periods=10, seed=0):
    """payments[bond, period] for each dollar invested, on a rising yield curve.

    Bonds of up to a year are bills, which pay no coupon.
    """
    rng = np.random.default_rng(seed)
    maturity = 1 + np.arange(bonds) % periods
    yearly = 0.05 + 0.02 * (1 - np.exp(-maturity / 5)) + rng.uniform(0, 0.006, bonds)
    coupon = np.where(maturity > 2, rng.uniform(0.02, 0.08, bonds) / 2, 0.0)
    period = np.arange(1, periods + 1)
    flows = coupon[:, None] * (period <= maturity[:, None]) + (period == maturity[:, None])
    price = (flows / (1 + yearly[:, None] / 2) ** period).sum(axis=1)
    return np.column_stack([-np.ones(bonds), flows / price[:, None]])


def liabilities(periods=10, scenarios=100, seed=0):
    """One for each of the periods 0 to `periods`; the normal law itself if scenarios is None."""
    if scenarios is None:
        return Normal(MEAN, std=STD)
    return Scenarios(np.random.default_rng(seed).normal(MEAN, STD, (scenarios, periods + 1)))


def build(payments, distribution, capital=CAPITAL, probability=0.95):
    """cash[t] is all that has come in by period t, and must cover all that was due by then."""
    payments = np.asarray(payments).tolist()
    m = pyo.ConcreteModel()
    m.bonds = pyo.RangeSet(0, len(payments) - 1)
    m.periods = pyo.RangeSet(0, len(payments[0]) - 1)
    m.x = pyo.Var(m.bonds, domain=pyo.NonNegativeReals)
    m.cash = pyo.Var(m.periods)
    m.due = RandomParam(m.periods, distribution=distribution)

    @m.Constraint(m.periods)
    def balance(m, t):
        before = m.cash[t - 1] if t else capital
        return m.cash[t] == before + sum(payments[j][t] * m.x[j] for j in m.bonds)

    m.goal = pyo.Objective(expr=m.cash[m.periods.last()], sense=pyo.maximize)
    m.liquid = ChanceConstraint(
        expr=[m.cash[t] >= sum(m.due[s] for s in range(t + 1)) for t in m.periods],
        probability=probability,
    )
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--normal", action="store_true")
    parser.add_argument("--solver", default="ccp_efficient_points")
    parser.add_argument("--method", choices=["primal", "dual"])
    arguments = parser.parse_args()
    m = build(generate(), liabilities(scenarios=None if arguments.normal else 100))
    options = {"method": arguments.method} if arguments.method else {}
    report = pyo.SolverFactory(arguments.solver).solve(m, options=options).chance
    print(report)
    if report.objective is not None:
        held = {j: round(x) for j, x in m.x.extract_values().items() if x > 1}
        print(f"\nDollars in each of {len(held)} bonds: {held}")
        print(f"Achieved probability: {evaluate(m).probability['liquid']:.4f}")


if __name__ == "__main__":
    main()
