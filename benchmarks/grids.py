"""ccp on power grids with a chance constraint for each limit, beside hand-written cutting planes.

The peer is Bienstock, Chertkov and Harnett's method on arrays: one warm LP on HiGHS, with a tangent
for each violated line. The ratio sets our solve against building the Pyomo model plus that peer.
"""

import highspy
import numpy as np
from scipy import sparse
from scipy.stats import norm

from benchmarks import flow_by_hand
from benchmarks.common import header, parser, row, solve, timed
from models import power_flow

GRIDS = ["case1354_pegase", "case2383wp_k", "case2746wp_k", "case2869_pegase"]
RISK = 0.02


def add_rows(highs, matrix, lower, upper):
    matrix = sparse.csr_array(matrix)
    lower, upper = (np.broadcast_to(side, matrix.shape[0]).astype(float) for side in (lower, upper))
    highs.addRows(len(lower), lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)


def cutting_planes(grid):
    """Its columns are the outputs, the shares, the angles, and the angles' response."""
    count, buses, k = len(grid.gen_bus), len(grid.load), norm.isf(RISK)
    free = np.where(np.arange(buses) == grid.reference, 0, np.inf)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)  # Devex, for quick re-solves
    lower = np.concatenate([grid.gen_min, np.zeros(count), -free, -free])
    highs.addVars(len(lower), lower, np.concatenate([grid.gen_max, np.ones(count), free, free]))
    highs.changeColsCost(count, np.arange(count), grid.cost_linear)

    made = sparse.csr_array((np.ones(count), (grid.gen_bus, np.arange(count))), (buses, count))
    laplacian, unit = grid.laplacian(), sparse.eye_array(count)
    net_load = grid.load - np.bincount(grid.wind_bus, grid.wind_mean, buses)
    sides = np.append(net_load, free == 0)
    blocks = [[made, None, -laplacian, None], [None, made, None, -laplacian]]
    add_rows(highs, sparse.block_array(blocks), sides, sides)
    total = np.linalg.norm(grid.wind_std)
    add_rows(highs, sparse.hstack([unit, k * total * unit]), -np.inf, grid.gen_max)
    add_rows(highs, sparse.hstack([unit, -k * total * unit]), grid.gen_min, np.inf)

    lines, reach = grid.line_flows(), grid.flows(grid.at_buses(grid.wind_bus))
    centre = reach @ grid.wind_std**2 / total**2
    rest = np.linalg.norm((reach - centre[:, None]) * grid.wind_std, axis=1)
    while True:
        highs.run()
        x = np.array(highs.getSolution().col_value)
        mean, response = (lines @ angles for angles in np.split(x[2 * count :], 2))
        std = np.hypot(total * (response - centre), rest)
        over = np.flatnonzero(np.abs(mean) + k * std - grid.limit > 1e-3 * std + 1e-5)
        if not len(over):
            return highs.getObjectiveValue()
        slope = (k * total**2 * (response - centre) / np.maximum(std, 1e-12))[over]
        on_angles = [sparse.diags_array(w) @ lines[over] for w in (np.sign(mean[over]), slope)]
        cuts = sparse.hstack([sparse.csr_array((len(over), 2 * count)), *on_angles])
        add_rows(highs, cuts, -np.inf, (grid.limit - k * std)[over] + slope * response[over])


def main():
    options = parser(__doc__)
    options.add_argument("grids", nargs="*", default=GRIDS)
    arguments = options.parse_args()
    solve(flow_by_hand.build(power_flow.generate()), "ccp")  # loads the libraries
    header("grid", "constraints", "cost", "worst line's risk", "ccp", "building", "peer", "ratio")
    for name in arguments.grids:
        grid = power_flow.load(arguments.data / "grids" / f"{name}.npz")
        m, building = timed(flow_by_hand.build, grid, RISK)
        result, ours = timed(solve, m, "ccp")
        expected, peer = timed(cutting_planes, grid)
        assert result.termination == "optimal"
        assert abs(result.objective / expected - 1) < 1e-5
        output, share = (np.array([v.value for v in part.values()]) for part in (m.output, m.share))
        risk = power_flow.line_risks(grid, output, share).max()
        times = (f"{seconds:.2f} s" for seconds in (ours, building, peer))
        cells = f"{len(m.limits):,}", f"{result.objective:,.0f}", f"{risk:.6f}", *times
        row(name, *cells, f"{ours / (building + peer):.2f}")
        del m, result


if __name__ == "__main__":
    main()
