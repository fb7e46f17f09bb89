"""DC power flow with wind, after Bienstock, Chertkov and Harnett.

    python models/power_flow.py [grid.npz] [--risk 0.02] [--joint] [--scenarios 1000]

Each generator takes a share of the winds' total error, and no line or generator may pass a limit
more often than the risk allows. All quantities are in MW. Without a file, a grid is generated.
"""

import argparse
from dataclasses import dataclass, fields

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import ndtr

from pyomo_chance import ChanceConstraint, Normal, RandomParam, RecourseVar, Scenarios


@dataclass
class Grid:
    """Buses are counted from 0. A line carries its susceptance times the difference of angles."""

    load: np.ndarray
    reference: int
    line_from: np.ndarray
    line_to: np.ndarray
    susceptance: np.ndarray
    limit: np.ndarray
    gen_bus: np.ndarray
    gen_min: np.ndarray
    gen_max: np.ndarray
    cost_linear: np.ndarray
    wind_bus: np.ndarray
    wind_mean: np.ndarray
    wind_std: np.ndarray

    def laplacian(self):
        """What leaves each bus, for given angles."""
        return sparse.csr_array(self._incidence().T @ self.line_flows())

    def flows(self, injections):
        """The lines' flows for each column of injections, which the reference bus takes back."""
        others = np.delete(np.arange(len(self.load)), self.reference)
        reduced = sparse.csc_array(self.laplacian()[others][:, others])
        return self.line_flows()[:, others] @ splu(reduced).solve(injections[others])

    def at_buses(self, buses):
        """A column for a unit injection at each of them."""
        return (np.arange(len(self.load))[:, None] == buses).astype(float)

    def line_flows(self):
        return sparse.csr_array(sparse.diags_array(self.susceptance) @ self._incidence())

    def _incidence(self):
        unit = sparse.eye_array(len(self.load), format="csr")
        return unit[self.line_from] - unit[self.line_to]


def load(path):
    with np.load(path) as data:
        return Grid(**{field.name: data[field.name][()] for field in fields(Grid)})


def generate(seed=0, buses=20, farms=4):
    """A ring with chords, whose limits leave some room above the flows of an even dispatch."""
    rng = np.random.default_rng(seed)
    ring, chords = np.arange(buses), rng.choice(buses, buses // 2, replace=False)
    line_from = np.append(ring, chords)
    line_to = np.append(ring + 1, chords + rng.integers(2, buses - 1, len(chords))) % buses
    demand = rng.uniform(20, 100, buses)
    gen_bus = rng.choice(buses, max(2, buses // 4), replace=False)
    gen_max = rng.uniform(1.2, 2.2, len(gen_bus)) * demand.sum() / len(gen_bus)
    wind_mean = rng.uniform(0.1, 0.3, farms) * demand.sum() / farms
    grid = Grid(
        *(demand, 0, line_from, line_to, rng.uniform(5, 30, len(line_from)), None),
        *(gen_bus, 0 * gen_max, gen_max, rng.uniform(10, 60, len(gen_bus))),
        *(rng.choice(buses, farms, replace=False), wind_mean, 0.3 * wind_mean),
    )
    shared = grid.at_buses(gen_bus) @ gen_max / gen_max.sum()
    winds = grid.at_buses(grid.wind_bus) - shared[:, None]
    mean = grid.flows(winds @ wind_mean + shared * demand.sum() - demand)
    std = np.linalg.norm(grid.flows(winds) * grid.wind_std, axis=1)
    grid.limit = np.abs(mean) + 4 * std + rng.uniform(5, 40, len(line_from))
    return grid


def line_risks(grid, output, share):
    """How likely each line is to pass its limit, from the power flow itself."""
    made, winds = grid.at_buses(grid.gen_bus), grid.at_buses(grid.wind_bus)
    mean = grid.flows(made @ output + winds @ grid.wind_mean - grid.load)
    std = np.linalg.norm(grid.flows(winds - (made @ share)[:, None]) * grid.wind_std, axis=1)
    return ndtr((np.abs(mean) - grid.limit - 1e-6) / np.maximum(std, 1e-9))  # to a watt


def draw_errors(grid, count, seed=0):
    return np.random.default_rng(seed).normal(0, grid.wind_std, (count, len(grid.wind_std)))


def build(grid, risk=0.02, joint=False, scenarios=None):
    """`scenarios` puts a table of the winds' errors, or so many draws, in the normal's place."""
    if np.isscalar(scenarios):
        scenarios = draw_errors(grid, scenarios)
    m = pyo.ConcreteModel()
    m.buses = pyo.RangeSet(0, len(grid.load) - 1)
    m.lines = pyo.RangeSet(0, len(grid.limit) - 1)
    m.generators = pyo.RangeSet(0, len(grid.gen_bus) - 1)
    m.farms = pyo.RangeSet(0, len(grid.wind_bus) - 1)
    m.sides = pyo.Set(initialize=["lower", "upper"])
    law = Normal(0, std=grid.wind_std) if scenarios is None else Scenarios(scenarios)
    m.error = RandomParam(m.farms, distribution=law)

    least, most, cost = grid.gen_min.tolist(), grid.gen_max.tolist(), grid.cost_linear.tolist()
    m.output = pyo.Var(m.generators, bounds=lambda m, g: (least[g], most[g]))
    m.share = pyo.Var(m.generators, bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum(cost[g] * m.output[g] for g in m.generators))
    m.angle = RecourseVar(m.buses)
    m.angle[grid.reference].fix(0)

    total_error = sum(m.error.values())
    ranges, arriving = {}, {bus: [] for bus in m.buses}
    lines = (grid.line_from, grid.line_to, grid.susceptance, grid.limit)
    for line, (i, j, susceptance, limit) in enumerate(zip(*(part.tolist() for part in lines))):
        flow = susceptance * (m.angle[i] - m.angle[j])
        arriving[i].append(-flow)
        arriving[j].append(flow)
        ranges["line", line] = -limit, flow, limit
    for g, bus in enumerate(grid.gen_bus.tolist()):
        made = m.output[g] - m.share[g] * total_error
        arriving[bus].append(made)
        ranges["generator", g] = least[g], made, most[g]
    for farm, bus in enumerate(grid.wind_bus.tolist()):
        arriving[bus].append(float(grid.wind_mean[farm]) + m.error[farm])

    # One is to spare, and makes the shares add up to one.
    @m.Constraint(m.buses)
    def balance(m, bus):
        return sum(arriving[bus]) == float(grid.load[bus])

    m.elements = pyo.Set(initialize=list(ranges))

    def within_limit(m, kind, number, side):
        lower, body, upper = ranges[kind, number]
        return body >= lower if side == "lower" else body <= upper

    if joint:
        rows = [within_limit(m, *element, side) for element in ranges for side in m.sides]
        m.limits = ChanceConstraint(expr=rows, risk=risk)
    else:
        m.limits = ChanceConstraint(m.elements, m.sides, rule=within_limit, risk=risk)
    return m


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--risk", type=float, default=0.02)
    parser.add_argument("--joint", action="store_true", help="all limits hold together")
    parser.add_argument("--scenarios", type=int, help="so many draws, in the normal's place")
    arguments = parser.parse_args()
    grid = load(arguments.path) if arguments.path else generate()
    m = build(grid, arguments.risk, arguments.joint, arguments.scenarios)
    print(pyo.SolverFactory("ccp").solve(m, timelimit=60).chance)


if __name__ == "__main__":
    main()
