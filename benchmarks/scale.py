"""ccp_cvar and evaluate from 100,000 to 1,000,000 scenarios of 50 assets."""

import numpy as np
import pandas as pd

from benchmarks.common import header, parser, peak_megabytes, row, solve, timed
from models import portfolio
from pyomo_chance import evaluate


def returns(count, assets=50):
    """Made in place, so that generating them is not what sets the peak memory."""
    rng = np.random.default_rng(0)
    exposure = rng.uniform(0.4, 1.4, assets)
    table = rng.standard_normal((count, assets))
    table *= 0.03
    table += 0.002 + 0.012 * rng.standard_t(4, (count, 1))
    table *= exposure
    return pd.DataFrame(table, copy=False)


def main():
    parser(__doc__).parse_args()
    header("scenarios", "build and ccp_cvar", "evaluate", "data", "peak memory of the process")
    solve(portfolio.build(returns(1000)), "ccp_cvar")
    for count in (100_000, 1_000_000):
        table = returns(count)
        m, building = timed(portfolio.build, table)
        result, solving = timed(solve, m, "ccp_cvar")
        assert result.probabilities.probability.iloc[0] >= 0.95
        checking = min(timed(evaluate, m)[1] for _ in range(3))
        sizes = f"{table.size * 8 / 1e6:.0f} MB", f"{peak_megabytes():.0f} MB"
        row(f"{count:,}", f"{building + solving:.2f} s", f"{checking:.3f} s", *sizes)


if __name__ == "__main__":
    main()
