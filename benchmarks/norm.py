"""Hong's norm problem: ccp_sca beside one CVaR solve in CVXPY, and the scenario approach."""

import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

from benchmarks.common import header, parser, row, solve, timed
from models import norm
from pyomo_chance import evaluate, sample_size

SAMPLES, RISK = 10_000, 0.1


def cvxpy_cvar():
    """With Clarabel. The squares are shared among all rows, which is CVXPY's fastest form."""
    squared = np.random.default_rng(0).normal(size=(10, SAMPLES, 10)) ** 2
    x, threshold = cp.Variable(10, nonneg=True), cp.Variable()
    excess, squares = cp.Variable(SAMPLES, nonneg=True), cp.Variable(10)
    rows = [table @ squares - 100 <= threshold + excess for table in squared]
    rows += [cp.square(x) <= squares, threshold + cp.sum(excess) / (RISK * SAMPLES) <= 0]
    return cp.Problem(cp.Maximize(cp.sum(x)), rows).solve(solver=cp.CLARABEL)


def by_solver(solver, dependent=False, **options):
    m = norm.build(dependent=dependent)
    solve(m, solver, **options)
    return m


def scenario_approach():
    m = norm.build()
    pyo.TransformationFactory("ccp.scenario").apply_to(m, samples=sample_size(10, RISK))
    solve(m, "ccp")
    return m


def report(label, function, *args, **options):
    m, seconds = timed(function, *args, **options)
    probability = evaluate(m).probability["norms"]
    row(label, f"{pyo.value(m.total):.3f}", f"{probability:.4f}", f"{seconds:.2f} s")


def main():
    parser(__doc__).parse_args()
    header("method", "objective", "probability on fresh draws", "time")
    row("closed form", f"{norm.closed_form():.3f}", "0.9000", "")
    report("ccp_sca from CVaR", by_solver, "ccp_sca")
    report("ccp_sca from x_epsilon", by_solver, "ccp_sca", start="epsilon")
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "solvers.yml"
        config.write_text("NLP: [slsqp]")
        report("ccp_sca on SLSQP", by_solver, "ccp_sca", config=config)
    report("ccp_sca, 100,000 samples", by_solver, "ccp_sca", samples=100_000)
    report("ccp_cvar", by_solver, "ccp_cvar")
    value, seconds = timed(cvxpy_cvar)
    row("CVaR in CVXPY with Clarabel", f"{value:.3f}", "", f"{seconds:.2f} s")
    report(f"ccp.scenario, {sample_size(10, RISK)} samples", scenario_approach)
    report("dependent case, ccp_sca", by_solver, "ccp_sca", dependent=True)
    report("dependent case, ccp_cvar", by_solver, "ccp_cvar", dependent=True)


if __name__ == "__main__":
    main()
