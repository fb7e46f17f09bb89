"""Hong, Yang and Zhang's norm problem: maximize the sum of x, while all of several randomly
weighted norms of x stay below 10 with probability 0.9."""

import argparse

import numpy as np
import pyomo.environ as pyo
from scipy.stats import chi2

from pyomo_chance import ChanceConstraint, Normal, RandomParam


def distribution(variables, rows, dependent):
    """Dependent: entry (i, j) has the mean j / variables, and correlations of 0.5 across rows."""
    if not dependent:
        return Normal(0, std=1)
    mean = np.tile(np.arange(1, variables + 1) / variables, rows)
    return Normal(mean, np.kron((1 + np.eye(rows)) / 2, np.eye(variables)))


def build(variables=10, rows=10, risk=0.1, dependent=False):
    m = pyo.ConcreteModel()
    m.I, m.J = pyo.RangeSet(rows), pyo.RangeSet(variables)
    m.x = pyo.Var(m.J, domain=pyo.NonNegativeReals)
    m.xi = RandomParam(m.I, m.J, distribution=distribution(variables, rows, dependent))
    m.total = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    squares = [sum((m.xi[i, j] * m.x[j]) ** 2 for j in m.J) <= 100 for i in m.I]
    m.norms = ChanceConstraint(expr=squares, risk=risk)
    return m


def closed_form(variables=10, rows=10, risk=0.1):
    """The optimum of the independent case."""
    return 10 * variables / np.sqrt(chi2.ppf((1 - risk) ** (1 / rows), variables))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000)
    solver = pyo.SolverFactory("ccp_sca", samples=parser.parse_args().samples)
    for dependent in (False, True):
        print(solver.solve(build(dependent=dependent)).chance, end="\n\n")
    print(f"The independent case has the optimum {closed_form():.4f}.")


if __name__ == "__main__":
    main()
