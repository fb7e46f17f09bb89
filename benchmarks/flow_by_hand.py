"""The power flow of models/power_flow.py, with the angles' response to the wind derived by hand."""

import numpy as np
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam


def build(grid, risk=0.02):
    m = pyo.ConcreteModel()
    m.buses = pyo.RangeSet(0, len(grid.load) - 1)
    m.lines = pyo.RangeSet(0, len(grid.limit) - 1)
    m.generators = pyo.RangeSet(0, len(grid.gen_bus) - 1)
    m.farms = pyo.RangeSet(0, len(grid.wind_bus) - 1)
    m.sides = pyo.Set(initialize=["lower", "upper"])
    m.error = RandomParam(m.farms, distribution=Normal(0, std=grid.wind_std))

    least, most, cost = grid.gen_min.tolist(), grid.gen_max.tolist(), grid.cost_linear.tolist()
    m.output = pyo.Var(m.generators, bounds=lambda m, g: (least[g], most[g]))
    m.share = pyo.Var(m.generators, bounds=(0, 1))
    m.angle = pyo.Var(m.buses)  # at the mean wind
    m.response = pyo.Var(m.buses)  # the angles when the generators share one MW
    m.angle[grid.reference].fix(0)
    m.response[grid.reference].fix(0)
    m.cost = pyo.Objective(expr=sum(cost[g] * m.output[g] for g in m.generators))
    _add_balances(m, grid)

    errors = list(m.error.values())
    total_error = sum(errors)
    wind_flows = grid.flows(grid.at_buses(grid.wind_bus))
    wind_flows[np.abs(wind_flows) < 1e-10] = 0.0  # rounding, on lines that a farm does not reach
    ranges = {}
    lines = (grid.line_from, grid.line_to, grid.susceptance, grid.limit, wind_flows)
    for line, (i, j, susceptance, limit, reach) in enumerate(zip(*(a.tolist() for a in lines))):
        flow = (
            susceptance * (m.angle[i] - m.angle[j])
            - susceptance * (m.response[i] - m.response[j]) * total_error
            + sum(part * error for part, error in zip(reach, errors) if part)
        )
        ranges["line", line] = -limit, flow, limit
    for g in m.generators:
        ranges["generator", g] = least[g], m.output[g] - m.share[g] * total_error, most[g]
    m.elements = pyo.Set(initialize=list(ranges))

    def within_limit(m, kind, number, side):
        lower, body, upper = ranges[kind, number]
        return body >= lower if side == "lower" else body <= upper

    m.limits = ChanceConstraint(m.elements, m.sides, rule=within_limit, risk=risk)
    return m


def _add_balances(m, grid):
    laplacian = grid.laplacian()
    starts, neighbours, weights = (
        part.tolist() for part in (laplacian.indptr, laplacian.indices, laplacian.data)
    )
    net_load = (grid.load - np.bincount(grid.wind_bus, grid.wind_mean, len(grid.load))).tolist()
    at_bus = {bus: [] for bus in m.buses}
    for g, bus in enumerate(grid.gen_bus.tolist()):
        at_bus[bus].append(g)

    def surplus(made, angles, bus):
        leaving = (weights[k] * angles[neighbours[k]] for k in range(starts[bus], starts[bus + 1]))
        return sum(made[g] for g in at_bus[bus]) - sum(leaving)

    @m.Constraint(m.buses)
    def balance(m, bus):
        return surplus(m.output, m.angle, bus) == net_load[bus]

    # Summed over the buses, these say that the shares add up to one.
    @m.Constraint(m.buses)
    def response_balance(m, bus):
        return surplus(m.share, m.response, bus) == int(bus == grid.reference)
