"""Hu, Sun and Zhu's hedge-fund portfolio, under a fitted mixture and under one normal law.

    python models/hedge_funds.py [returns.csv]

For each limit on the value at risk, it prints what each portfolio would have done on the data.
The file has a row a month and a column a fund. Without one, returns are generated.
"""

import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import (
    ChanceConstraint,
    GaussianMixture,
    Normal,
    RandomParam,
    Scenarios,
    expectation,
)


def generate(funds=5, months=400, seed=0):
    """Calm months, and now and then a crash that hits the funds of high return hardest."""
    rng = np.random.default_rng(seed)
    boldness = np.linspace(0.2, 1.5, funds)
    crash = (rng.random((months, 1)) < 0.04) * rng.normal(-0.05, 0.02, (months, 1))
    returns = boldness * (rng.normal(0.008, 0.012, (months, funds)) + crash)
    return pd.DataFrame(returns, columns=[f"fund {k + 1}" for k in range(funds)])


def build(funds, distribution, limit=0.025, risk=0.01):
    m = pyo.ConcreteModel()
    m.funds = pyo.Set(initialize=list(funds))
    m.x = pyo.Var(m.funds, domain=pyo.NonNegativeReals)
    m.r = RandomParam(m.funds, distribution=distribution)
    gain = sum(m.r[f] * m.x[f] for f in m.funds)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.goal = pyo.Objective(expr=expectation(gain), sense=pyo.maximize)
    m.var = ChanceConstraint(expr=-gain <= limit, risk=risk)
    return m


def frontiers(returns, limits=(0.025, 0.035, 0.045, 0.055, 0.065), risk=0.01):
    """The historical mean and value at risk of each law's best portfolio."""
    laws = {
        "mixture": GaussianMixture.fit(returns, components=3),
        "normal": Normal(returns.mean(), returns.cov()),
    }
    table = {}
    for limit in limits:
        table[limit] = {}
        for name, law in laws.items():
            m = build(returns.columns, law, limit, risk)
            if pyo.check_optimal_termination(pyo.SolverFactory("ccp").solve(m)):
                history = returns @ pd.Series(m.x.extract_values())
                table[limit] |= {
                    (name, "mean"): history.mean(),
                    (name, "VaR"): -history.quantile(risk),
                }
    return pd.DataFrame(table).T.rename_axis("limit")


def main():
    returns = Scenarios.read(sys.argv[1]).to_frame() if sys.argv[1:] else generate()
    print(frontiers(returns).round(5))


if __name__ == "__main__":
    main()
