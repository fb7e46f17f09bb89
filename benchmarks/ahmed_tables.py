"""Tables 1 and 4 of Ahmed et al. at 500 scenarios: mean gaps, with the paper's in brackets.

    python -m benchmarks ahmed_tables [mk-20-10] [mk-39-5] [--instances 5] [--timelimit 6]

Gaps are to the best point known. The solver ccp gets `timelimit` seconds an instance to improve
on the heuristic, and to prove how far from the optimum the heuristic can be.
"""

import sys

import numpy as np

from benchmarks.common import header, parser, row, solve
from models import knapsack
from pyomo_chance import objective_bound

DUALS = ("continuous", "lagrangian", "quantile_lagrangian")
STRENGTHENED = tuple(f"{method}, strengthened" for method in DUALS)
COLUMNS = {
    "continuous": (*DUALS, *STRENGTHENED, "quantile", "ccp_bisection"),
    "binary": (*STRENGTHENED, "quantile", "grouped_quantile", "ccp_bisection"),
}
# In percent, in the order of the columns. For binary mk-39-5 they are upper limits.
PAPER = {
    ("continuous", "mk-20-10", 0.1): (10.0, 7.0, 1.4, 2.4, 2.4, 1.2, 2.1, 0.2),
    ("continuous", "mk-20-10", 0.2): (14.7, 10.3, 1.4, 3.0, 2.9, 1.3, 2.1, 0.3),
    ("continuous", "mk-39-5", 0.1): (8.9, 8.3, 2.5, 2.6, 2.5, 2.0, 3.8, 0.3),
    ("continuous", "mk-39-5", 0.2): (12.4, 11.7, 2.6, 3.4, 3.3, 2.2, 3.5, 0.3),
    ("binary", "mk-20-10", 0.1): (3.8, 3.8, 2.6, 1.8, 1.5, 0.0),
    ("binary", "mk-20-10", 0.2): (3.9, 3.9, 2.2, 1.5, 1.6, 0.0),
    ("binary", "mk-39-5", 0.1): (3.9, 3.9, 3.3, 3.9, 3.1, 0.3),
    ("binary", "mk-39-5", 0.2): (4.2, 4.2, 3.0, 3.3, 3.6, 1.1),
}
TARGET = 0.005


def continuous_values(data, risk, timelimit):
    """Each column's value, the best point's, and the best bound."""
    m = knapsack.build(*data, risk)
    values = {method: objective_bound(m, method) for method in (*DUALS, "quantile")}
    for method, name in zip(DUALS, STRENGTHENED):
        values[name] = objective_bound(m, method, strengthen=True)
    values["ccp_bisection"] = solve(m, "ccp_bisection").objective
    exact = solve(m, "ccp", timelimit, rel_gap=TARGET)
    return values, max(exact.objective, values["ccp_bisection"]), min(exact.bound, values[name])


def binary_values(data, risk, timelimit, relaxed):
    """With integers relaxed, the strengthened bounds are those of the continuous model."""
    m = knapsack.build(*data, risk, binary=True)
    values = {name: relaxed[name] for name in STRENGTHENED}
    values |= {method: objective_bound(m, method) for method in ("quantile", "grouped_quantile")}
    values["ccp_bisection"] = solve(m, "ccp_bisection", timelimit).objective
    exact = solve(m, "ccp", timelimit)
    return values, max(exact.objective, values["ccp_bisection"]), exact.bound


def cells(key, results):
    """The mean gaps, and the most that the heuristic is proven to be off by on each instance."""
    gaps = [
        [abs(values[name] / best - 1) for name in COLUMNS[key[0]]] for values, best, _ in results
    ]
    means = [f"{100 * gap:.2f} ({paper})" for gap, paper in zip(np.mean(gaps, axis=0), PAPER[key])]
    proven = [1 - values["ccp_bisection"] / bound for values, _, bound in results]
    return *key[1:], *means, " ".join(f"{100 * gap:.2f}" for gap in proven)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("families", nargs="*", default=["mk-20-10", "mk-39-5"])
    arguments.add_argument("--risks", type=float, nargs="+", default=[0.1, 0.2], choices=[0.1, 0.2])
    arguments.add_argument("--instances", type=int, default=5)
    arguments.add_argument("--timelimit", type=float, default=6)
    given = arguments.parse_args()
    # Compiles the search after a fresh installation, which must not use up a time limit.
    solve(knapsack.build(*knapsack.generate(), binary=True), "ccp", threads=1)
    found = {}
    for family in given.families:
        for risk in given.risks:
            for k in range(1, given.instances + 1):
                data = knapsack.load(given.data / "knapsack" / f"{family}-500-{k}.npz")
                relaxed = continuous_values(data, risk, given.timelimit)
                binary = binary_values(data, risk, given.timelimit, relaxed[0])
                print(f"{family}-500-{k} at risk {risk} is done", file=sys.stderr)
                found.setdefault(("continuous", family, risk), []).append(relaxed)
                found.setdefault(("binary", family, risk), []).append(binary)
    for kind, columns in COLUMNS.items():
        header(f"{kind} x", "risk", *columns, "ccp_bisection, proven")
        for key, results in found.items():
            if key[0] == kind:
                row(*cells(key, results))


if __name__ == "__main__":
    main()
