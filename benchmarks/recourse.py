"""Models with a RecourseVar, beside the same models derived by hand.

Each time covers building the model and solving it. The grids' peer is ccp on the hand-derived
Pyomo model, and that of the control problem is CVXPY on matrices.
"""

import numpy as np
from scipy.stats import norm

from benchmarks import flow_by_hand
from benchmarks.common import header, parser, row, solve, timed
from models import power_flow
from models import stochastic_mpc as mpc

GRIDS = ["case1354_pegase", "case2383wp_k"]


def mpc_by_cvxpy(steps, risk=0.05):
    """The forces are plan + gain @ (standard normals), where the gain sees only the past."""
    import cvxpy as cp

    carry = np.linalg.inv(np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), mpc.A))
    push = carry @ np.kron(np.eye(steps), np.array(mpc.B)[:, None])
    plan = cp.Variable(steps)
    rows = (cp.hstack([cp.Variable(2 * t), np.zeros(2 * (steps - t))]) for t in range(1, steps))
    gain = cp.vstack([np.zeros(2 * steps), *rows])
    mean = carry[:, :2] @ mpc.A @ mpc.START + push @ plan
    spread = push @ gain + carry * np.tile(mpc.NOISE, steps)
    effort = mpc.FORCE_COST * (cp.sum_squares(plan) + cp.sum_squares(gain))
    limits = [
        mean[1::2] + norm.isf(risk) * cp.norm(spread[1::2], axis=1) <= mpc.TOP_SPEED,
        cp.abs(plan) + norm.isf(risk) * cp.norm(gain, axis=1) <= mpc.TOP_FORCE,
    ]
    cost = cp.sum_squares(mean) + cp.sum_squares(spread) + effort
    return cp.Problem(cp.Minimize(cost), limits).solve(solver="CLARABEL")


def optimum(build, *arguments):
    result = solve(build(*arguments), "ccp")
    assert result.termination == "optimal"
    return result.objective


def compare(name, ours, peer):
    (value, seconds), (expected, peers) = timed(optimum, *ours), timed(*peer)
    assert abs(value / expected - 1) < 1e-4
    row(name, f"{value:,.2f}", f"{seconds:.2f} s", f"{peers:.2f} s", f"{seconds / peers:.2f}")


def main():
    options = parser(__doc__)
    options.add_argument("grids", nargs="*", default=GRIDS)
    options.add_argument("--steps", type=int, default=40)
    arguments = options.parse_args()
    optimum(power_flow.build, power_flow.generate())  # loads the libraries
    optimum(mpc.build, 3)
    mpc_by_cvxpy(3)
    header("model", "cost", "with `RecourseVar`", "by hand", "ratio")
    steps = arguments.steps
    compare(f"control, {steps} steps", (mpc.build, steps), (mpc_by_cvxpy, steps))
    for name in arguments.grids:
        grid = power_flow.load(arguments.data / "grids" / f"{name}.npz")
        compare(f"`{name}`", (power_flow.build, grid), (optimum, flow_by_hand.build, grid))


if __name__ == "__main__":
    main()
