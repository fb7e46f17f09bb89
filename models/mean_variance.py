"""Bai, Sun, Sun and Zheng's portfolio of least variance under a limit on its value at risk.

    python models/mean_variance.py [instance.npz]

The file holds `covariance` and `returns`. Without one, their factor model (37) generates them.
"""

import sys

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios

DAILY_FLOOR = 0.0002
FACTOR_MODEL_FLOOR = 0.06


def generate(assets=50, scenarios=300, seed=0, factors=8):
    """Returns and their exact covariance. The first asset is riskless.

    As printed, the model cannot meet its own means, so eta has the mean 1 + r/2 and one is
    subtracted. The means r are spread evenly over [0, 0.1].
    """
    rng = np.random.default_rng(seed)
    mean = np.linspace(0, 0.1, assets)
    sigma = np.sqrt(1 + 2 * np.log1p(mean / 2)) - 1  # log eta has mean and deviation sigma
    gamma = rng.uniform(size=(assets, factors))
    gamma *= (mean / 2 / np.exp(0.005) / gamma.sum(axis=1))[:, None]
    eta = rng.lognormal(sigma, sigma, (scenarios, assets))
    zeta = rng.lognormal(0, 0.1, (scenarios, factors))
    own = np.expm1(sigma**2) * (1 + mean / 2) ** 2
    covariance = np.diag(own) + np.expm1(0.01) * np.exp(0.01) * gamma @ gamma.T
    return eta - 1 + zeta @ gamma.T, covariance


def build(returns, covariance, floor=DAILY_FLOOR, risk=0.05, cap=0.5):
    m = pyo.ConcreteModel()
    m.assets = pyo.Set(initialize=range(len(covariance)))
    m.x = pyo.Var(m.assets, bounds=(0, cap))
    m.r = RandomParam(m.assets, distribution=Scenarios(returns))
    x = list(m.x.values())
    exposures = (pyo.quicksum(c * v for c, v in zip(row, x)) for row in covariance.tolist())
    m.variance = pyo.Objective(expr=pyo.quicksum(v * e for v, e in zip(x, exposures)))
    m.budget = pyo.Constraint(expr=sum(x) == 1)
    m.var = ChanceConstraint(expr=sum(m.r[a] * m.x[a] for a in m.assets) >= floor, risk=risk)
    return m


def main():
    if sys.argv[1:]:
        data = np.load(sys.argv[1])
        m = build(data["returns"], data["covariance"])
    else:
        m = build(*generate(), floor=FACTOR_MODEL_FLOOR)
    for solver in ("ccp_cvar", "ccp_adm"):
        print(pyo.SolverFactory(solver).solve(m).chance, end="\n\n")


if __name__ == "__main__":
    main()
