"""Many rows over scenarios: an hourly capacity plan and two grids, individual and joint.

Each peer is written by hand. For the plan it is a big-M model on HiGHS, with each M strengthened
by the other scenarios and the idle rows left out. For a grid it is one normal level for all rows,
bisected until the scenarios just meet the constraints.
"""

import numpy as np
import pyomo.environ as pyo

from benchmarks.common import header, parser, row, solve, timed
from benchmarks.joint_normal import Dispatch
from models import capacity_plan, power_flow

RISK = 0.05


def big_m(demand, wind, most_wind, dropped):
    """Some scenario of any `dropped` + 1 holds, and so limits another's shortfall."""
    ends = demand - np.multiply.outer([0, most_wind], wind)
    excess = (ends[:, :, None] - ends[:, None]).max(axis=0)
    return np.partition(excess, dropped, axis=1)[:, dropped]


def plan_by_big_m(hours, count, joint, seconds, gap):
    """The objective and the bound. The wind's capacity is at most three times the peak demand."""
    (m, firm), dropped = capacity_plan.build_plant(hours), int(RISK * count)
    demand, wind = capacity_plan.draw(hours, count)
    most_wind = 3 * hours.demand.max()
    m.capacity["wind"].setub(most_wind)
    m.firm = pyo.Var(m.hours)
    m.sums = pyo.Constraint(m.hours, rule=lambda m, t: m.firm[t] == firm(t))
    groups = [0] if joint else list(m.hours)
    m.fails = pyo.Var(groups, range(count), domain=pyo.Binary)
    m.budgets = pyo.Constraint(groups, rule=lambda m, g: sum(m.fails[g, :]) <= dropped)
    m.met = pyo.ConstraintList()
    for t in m.hours:
        for s, most in enumerate(big_m(demand[:, t], wind[:, t], most_wind, dropped).tolist()):
            if most >= 0:
                relief = most * m.fails[0 if joint else t, s]
                m.met.add(m.firm[t] + wind[s, t] * m.capacity["wind"] + relief >= demand[s, t])
    options = {"time_limit": seconds, "mip_rel_gap": gap}
    found = pyo.SolverFactory("highs").solve(m, options=options, load_solutions=False).problem
    return found.upper_bound or np.inf, found.lower_bound


def compare_on_plans(given, joint):
    header("hours", "method", "cost", "gap", "seconds")
    for count in given.hours:
        hours = capacity_plan.generate(count)
        m, building = timed(capacity_plan.build, hours, RISK, scenarios=200, joint=joint)
        report, seconds = timed(solve, m, "ccp", given.seconds, rel_gap=given.gap)
        row(count, "ccp", f"{report.objective:,.0f}", f"{report.gap:.3%}", building + seconds)
        if count <= given.peer_hours:
            found, seconds = timed(plan_by_big_m, hours, 200, joint, given.seconds, given.gap)
            row(
                count,
                "big-M by hand",
                f"{found[0]:,.0f}",
                f"{1 - found[1] / found[0]:.3%}",
                seconds,
            )


def bisected(dispatch, errors, joint):
    """The generators' outputs."""
    low, high, best = 1.0, 5.0, None
    while high - low > 1e-3:
        if found := dispatch.at_level(level := (low + high) / 2):
            spread, room = dispatch.rows(*found)
            fails = (errors / dispatch.grid.wind_std) @ spread.T > room + 1e-5
            if (fails.any(axis=1) if joint else fails).mean(axis=0).max() > RISK:
                low = level
                continue
        high, best = level, found or best
    return best[0]


def compare_on_grids(given, joint):
    header("grid", "method", "cost", "gap", "seconds")
    for name in given.grids:
        grid = power_flow.load(given.data / "grids" / f"{name}.npz")
        errors = power_flow.draw_errors(grid, 1000)
        m, building = timed(power_flow.build, grid, RISK, joint, errors)
        report, seconds = timed(solve, m, "ccp", given.seconds, rel_gap=given.gap)
        row(f"`{name}`", "ccp", f"{report.objective:,.1f}", f"{report.gap:.3%}", building + seconds)
        output, seconds = timed(bisected, Dispatch(grid), errors, joint)
        row(f"`{name}`", "one bisected risk", f"{grid.cost_linear @ output:,.1f}", "none", seconds)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["plan", "grids"])
    arguments.add_argument("--joint", action="store_true", help="all rows hold together")
    arguments.add_argument("--hours", type=int, nargs="+", default=[168, 336, 720])
    arguments.add_argument("--peer-hours", type=int, default=168, help="the peer's largest plan")
    arguments.add_argument("--grids", nargs="+", default=["case118_ieee", "case300_ieee"])
    arguments.add_argument("--seconds", type=float, default=30, help="each solve's time limit")
    arguments.add_argument("--gap", type=float, default=1e-4, help="at which a solve ends")
    given = arguments.parse_args()
    solve(capacity_plan.build(capacity_plan.generate(24), scenarios=20), "ccp")  # imports
    (compare_on_plans if given.part == "plan" else compare_on_grids)(given, given.joint)


if __name__ == "__main__":
    main()
