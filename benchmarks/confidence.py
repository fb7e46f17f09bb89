"""The option confidence in repeated runs, on normal data that the solver may only sample."""

import numpy as np
import pyomo.environ as pyo
from scipy.stats import norm

from benchmarks.common import header, parser, row, solve
from pyomo_chance import ChanceConstraint, RandomParam, Sampler, Scenarios

SIZE, RISK, STD, CAPACITY = 5, 0.05, 0.3, 10
# By symmetry all variables are equal.
OPTIMUM = CAPACITY / (1 + norm.isf(RISK) * STD / np.sqrt(SIZE))


def draw(rng, count):
    return rng.normal(1, STD, (count, SIZE))


def drawn():
    return Sampler(draw)


def build(distribution):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), bounds=(0, CAPACITY))
    m.a = RandomParam(range(SIZE), distribution=distribution)
    m.goal = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    m.safe = ChanceConstraint(expr=sum(m.a[k] * m.x[k] for k in m.x) <= CAPACITY, risk=RISK)
    return m


def true_risk(m):
    x = np.array([variable.value for variable in m.x.values()])
    return norm.sf(CAPACITY, x.sum(), STD * np.linalg.norm(x))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=50)
    runs = arguments.parse_args().runs
    header("data", "confidence", "runs that hold", "mean extra cost", "worst extra cost")
    for name in ("2,000 draws", "4,000 scenarios"):
        for confidence in (None, 0.99):
            held, costs = 0, []
            for seed in range(runs):
                table = Scenarios(draw(np.random.default_rng(seed), 4000))
                m = build(drawn() if "draws" in name else table)
                result = solve(m, "ccp_sca", confidence=confidence, seed=seed, samples=2000)
                held += true_risk(m) <= RISK
                costs.append(1 - result.objective / OPTIMUM)
            row(name, confidence, f"{held} of {runs}", f"{np.mean(costs):.2%}", f"{max(costs):.2%}")


if __name__ == "__main__":
    main()
