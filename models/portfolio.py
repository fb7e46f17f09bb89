"""The portfolio of highest mean return that loses more than 3% in at most 5% of weeks.

    python models/portfolio.py [returns.csv] [--solver ccp_adm]

The file has a row a week and a column an asset. Without one, returns are generated.
"""

import argparse

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios, evaluate, expectation


def generate(assets=20, weeks=500, seed=0):
    """Heavy-tailed weekly returns with one market factor."""
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.4, 1.4, assets)
    market = 0.002 + 0.014 * rng.standard_t(4, (weeks, 1))
    own = 0.02 * exposure * rng.standard_t(5, (weeks, assets))
    return pd.DataFrame(market * exposure + own, columns=[f"S{k + 1}" for k in range(assets)])


def build(returns, loss=0.03, probability=0.95):
    m = pyo.ConcreteModel()
    m.assets = pyo.Set(initialize=returns.columns)
    m.x = pyo.Var(m.assets, bounds=(0, 1))
    m.r = RandomParam(m.assets, distribution=Scenarios(returns))
    gain = sum(m.r[a] * m.x[a] for a in m.assets)
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.goal = pyo.Objective(expr=expectation(gain), sense=pyo.maximize)
    m.var = ChanceConstraint(expr=gain >= -loss, probability=probability)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--solver", default="ccp_adm")
    parser.add_argument("--timelimit", type=float, default=10)
    arguments = parser.parse_args()
    m = build(Scenarios.read(arguments.path).to_frame() if arguments.path else generate())
    results = pyo.SolverFactory(arguments.solver).solve(m, timelimit=arguments.timelimit)
    print(results.chance)
    if results.chance.objective is not None:
        weights = pd.Series(m.x.extract_values())
        print(f"\nWeights:\n{weights[weights > 1e-6].round(4).to_string()}")
        print(f"\nMean weekly return: {pyo.value(m.goal):.4%}")
        print(f"Achieved probability: {evaluate(m).probability['var']:.4f}")


if __name__ == "__main__":
    main()
