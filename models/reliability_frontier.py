"""What reliability costs in the transportation problem, beside the CVaR approximation.

python -m models.reliability_frontier [picture.png]
"""

import sys

from models import random_yield
from pyomo_chance import frontier, plot_frontier

LEVELS = [0.8, 0.85, 0.9, 0.925, 0.95, 0.97, 0.98, 0.99]


def build():
    return random_yield.build(*random_yield.generate(5, 10, 200))


def main():
    m = build()
    tables = {
        name: frontier(m, m.served, LEVELS, name, timelimit=3) for name in ("ccp", "ccp_cvar")
    }
    print(tables["ccp"])
    if sys.argv[1:]:
        ax = plot_frontier(tables["ccp"])
        ax.lines[0].set_label("chance constraint")
        ax.plot(LEVELS, tables["ccp_cvar"].objective, "s-", color="tab:orange", label="CVaR")
        ax.set_ylabel("transportation cost")
        ax.legend(frameon=False)
        ax.figure.savefig(sys.argv[1], dpi=100)


if __name__ == "__main__":
    main()
