"""Hu, Sun and Zhu's random test problem: min c.x with P(f0 + (a + B x).xi <= 0) >= 1 - risk.

c and the mixture follow their section 4.1. What they leave out is chosen here: x lies in the unit
cube, a = 0, B is the identity, and f0 = -20, which gives values of their table's size.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, GaussianMixture, RandomParam

CAPACITY = 20


def generate(size=10, components=2, seed=0):
    """The costs, and the mixture's weights, means and covariances."""
    rng = np.random.default_rng(seed)
    cost, means = rng.uniform(-10, 0, size), rng.uniform(0, 5, (components, size))
    roots, weights = rng.uniform(size=(components, size, size)), rng.uniform(size=components)
    return cost, weights / weights.sum(), means, roots @ roots.transpose(0, 2, 1)


def build(cost, weights, means, covs, risk=0.1, integers=0):
    m = pyo.ConcreteModel()
    m.J = pyo.Set(initialize=range(len(cost)))
    m.x = pyo.Var(
        m.J, bounds=(0, 1), domain=lambda m, k: pyo.Integers if k < integers else pyo.Reals
    )
    m.xi = RandomParam(m.J, distribution=GaussianMixture(weights, means, covs))
    m.cost = pyo.Objective(expr=sum(cost[k] * m.x[k] for k in m.J))
    m.fits = ChanceConstraint(expr=sum(m.xi[k] * m.x[k] for k in m.J) <= CAPACITY, risk=risk)
    return m


def main():
    m = build(*generate(), risk=0.3)
    for solver in ("ccp_nlp", "ccp_mixture"):
        print(pyo.SolverFactory(solver).solve(m).chance, end="\n\n")


if __name__ == "__main__":
    main()
