"""Joint and two-sided normal rows: a reservoir, two grids, and a band for each hour.

Each peer is written by hand, on arrays. For the reservoir it is SLSQP on a spherical-radial
integral. For a grid it is one risk for all rows, bisected until the joint level is just met. For
the bands it is three cones each, which are safe. One integral of 2^20
directions, which neither side has seen, judges the points of the first two.
"""

import clarabel
import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse, stats
from scipy.special import chdtrc, ndtr, ndtri

from benchmarks.common import header, parser, row, solve, timed
from models import power_flow, reservoir
from pyomo_chance import Normal, RandomParam


def directions(sources, log_count, seed):
    points = ndtri(stats.qmc.Sobol(sources, seed=seed).random_base2(log_count))
    return points / np.linalg.norm(points, axis=1)[:, None]


def joint_probability(spread, room, rays):
    """That spread @ z <= room, for positive room. A ray holds up to the first row that it meets."""
    near = np.linalg.norm(spread, axis=1) > np.maximum(room, 1e-4) / 7
    scaled = spread[near] / room[near, None]
    parts = np.array_split(rays, 1 + len(rays) // 2**14)
    inverse = np.concatenate([(part @ scaled.T).max(axis=1, initial=1e-3) for part in parts])
    return 1 - chdtrc(rays.shape[1], inverse**-2.0).mean()


def reservoir_rows(release):
    sums = np.tril(np.ones((12, 12)))
    levels = 50 + sums @ (10 - release)
    return np.vstack([sums, -sums]), np.append(62 - levels, levels - 40)


def reservoir_by_slsqp():
    prices, spread = np.tile([3.0, 1, 2], 4), reservoir_rows(np.zeros(12))[0]
    along = directions(12, 14, seed=0) @ spread.T

    def margin_and_slopes(release):
        room = np.maximum(reservoir_rows(release)[1], 1e-6)
        first = (along / room).argmax(axis=1)
        radius = room[first] / along[np.arange(len(first)), first]
        rates = np.bincount(first, stats.chi.pdf(radius, 12) * radius / room[first], 24)
        return 0.1 - chdtrc(12, radius**2).mean(), rates @ spread / len(first)

    found = optimize.minimize(
        lambda release: (-prices @ release, -prices),
        np.full(12, 10.0),
        jac=True,
        bounds=[(0, 20)] * 12,
        constraints={
            "type": "ineq",
            "fun": lambda release: 100 * margin_and_slopes(release)[0],
            "jac": lambda release: 100 * margin_and_slopes(release)[1],
        },
    )
    return found.x, -found.fun


def compare_on_reservoir():
    header("reservoir", "revenue", "bound", "true probability", "seconds")
    judge, m = directions(12, 20, seed=1), reservoir.build()
    report, seconds = timed(solve, m, "ccp")
    (theirs, revenue), their_seconds = timed(reservoir_by_slsqp)
    for name, release, value, bound, spent in (
        ("ccp", values(m.release), report.objective, f"{report.bound:.4f}", seconds),
        ("SLSQP by hand", theirs, revenue, "none", their_seconds),
    ):
        found = joint_probability(*reservoir_rows(release), judge)
        row(name, f"{value:.4f}", bound, f"{found:.5f}", spent)


def values(variable):
    return np.array([entry.value for entry in variable.values()])


class Dispatch:
    """Each element carries offset + by_output @ p + (by_wind - by_output @ share) @ errors."""

    def __init__(self, grid):
        self.grid, count = grid, len(grid.gen_bus)
        wind = grid.flows(grid.at_buses(grid.wind_bus))
        self.by_output = np.vstack([grid.flows(grid.at_buses(grid.gen_bus)), np.eye(count)])
        self.by_wind = np.vstack([wind, np.zeros((count, wind.shape[1]))])
        offset = np.append(wind @ grid.wind_mean - grid.flows(grid.load), np.zeros(count))
        self.lower = np.append(-grid.limit, grid.gen_min) - offset
        self.upper = np.append(grid.limit, grid.gen_max) - offset

    def rows(self, output, share):
        spread = (self.by_wind - (self.by_output @ share)[:, None]) * self.grid.wind_std
        mean = self.by_output @ output
        return np.vstack([spread, -spread]), np.append(self.upper - mean, mean - self.lower)

    def at_level(self, level):
        """Tangents on one warm LP, for the rows that are violated."""
        import highspy

        grid, count, lp = self.grid, len(self.grid.gen_bus), highspy.Highs()
        lp.silent()
        columns = np.arange(2 * count, dtype=np.int32)
        lp.addVars(
            2 * count,
            np.append(grid.gen_min, np.zeros(count)),
            np.append(grid.gen_max, np.ones(count)),
        )
        lp.changeColsCost(count, columns[:count], grid.cost_linear)
        for side, own in (
            (grid.load.sum() - grid.wind_mean.sum(), columns[:count]),
            (1, columns[count:]),
        ):
            lp.addRow(side, side, count, own, np.ones(count))
        signed = np.vstack([self.by_output, -self.by_output])
        while lp.run() and lp.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            x = np.array(lp.getSolution().col_value)
            spread, room = self.rows(x[:count], x[count:])
            stds = np.linalg.norm(spread, axis=1)
            violated = np.flatnonzero(level * stds - room > 1e-5)
            if not len(violated):
                return x[:count], x[count:]
            for k in violated:
                by_share = -level * (spread[k] @ grid.wind_std) / (stds[k] or 1.0)
                slopes = np.append(signed[k], by_share * signed[k])
                lp.addRow(-np.inf, slopes @ x + room[k] - level * stds[k], len(x), columns, slopes)
        return None

    def bisected(self, risk):
        rays, best = directions(len(self.grid.wind_bus), 16, seed=0), None
        low, high = -ndtri([risk, risk / (2 * len(self.lower))])
        while high - low > 1e-3:
            found = self.at_level(level := (low + high) / 2)
            if found and joint_probability(*self.rows(*found), rays) < 1 - risk:
                low = level
            else:
                high, best = level, found or best
        return best


def compare_on_grids(data, risk=0.05):
    header("grid", "method", "cost", "gap", "true probability", "seconds")
    for name in ("case118_ieee", "case300_ieee"):
        grid = power_flow.load(data / "grids" / f"{name}.npz")
        m = power_flow.build(grid, risk, joint=True)
        report, seconds = timed(solve, m, "ccp", 30)
        dispatch, judge = Dispatch(grid), directions(len(grid.wind_bus), 20, seed=1)
        for method, point, gap, spent in (
            ("ccp", (values(m.output), values(m.share)), f"{report.gap:.3%}", seconds),
            ("one bisected risk", (found := timed(dispatch.bisected, risk))[0], "none", found[1]),
        ):
            cost, probability = (
                grid.cost_linear @ point[0],
                joint_probability(*dispatch.rows(*point), judge),
            )
            row(f"`{name}`", method, f"{cost:,.1f}", gap, f"{probability:.5f}", spent)


def bands(count, seed=0):
    """Each hour, two feeds of random yield must add up to between 8 and 12 with 0.9."""
    rng = np.random.default_rng(seed)
    return rng.uniform([0.8, 1.5], [1.2, 2.5], (count, 2)), rng.uniform(
        [0.05, 0.2], [0.11, 0.4], (count, 2)
    )


def bands_in_pyomo(prices, stds):
    m = pyo.ConcreteModel()
    m.hours, m.feeds = pyo.RangeSet(0, len(prices) - 1), pyo.RangeSet(0, 1)
    m.x = pyo.Var(m.hours, m.feeds, bounds=(0, 20))
    m.share = RandomParam(m.hours, m.feeds, distribution=Normal(1, std=stds.ravel()))
    m.gain = pyo.Objective(expr=sum(prices[k] * m.x[k] for k in m.x), sense=pyo.maximize)
    m.supply = pyo.Constraint(expr=sum(m.x[t, 1] for t in m.hours) <= 2.5 * len(prices))

    @m.ChanceConstraint(m.hours, risk=0.1)
    def in_band(m, t):
        return 8, sum(m.share[t, j] * m.x[t, j] for j in m.feeds), 12

    return m


def bands_by_three_cones(prices, stds):
    """Each side at a risk r, and the width at r / 2 a side, fail with at most 1.25 r."""
    count, (side, width) = len(prices), -ndtri(np.array([1, 0.5]) * 0.1 / 1.25)
    each, ones = sparse.eye_array(count), np.ones(count)  # the columns are x, y and the deviation
    linear = sparse.kron(
        [[1, 1, side], [-1, -1, side], [0, 0, width], [-1, 0, 0], [0, -1, 0]], each
    )
    supply = sparse.csr_array(np.kron([[0, 1, 0]], ones))
    cones = sparse.diags_array(-np.append(stds.T, ones), format="csr")
    cones = cones[(np.arange(count)[:, None] + count * np.array([2, 0, 1])).ravel()]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sparse.csc_matrix((3 * count, 3 * count)),
        -np.append(prices.T, 0 * ones),
        sparse.csc_matrix(sparse.vstack([linear, supply, cones])),
        np.concatenate([np.kron([12, -8, 2, 0, 0], ones), [2.5 * count], np.zeros(3 * count)]),
        [clarabel.NonnegativeConeT(5 * count + 1), *[clarabel.SecondOrderConeT(3)] * count],
        settings,
    ).solve()
    return np.reshape(found.x, (3, count))[:2].T


def compare_on_bands(counts):
    header("bands", "method", "gain", "gap", "least probability", "seconds")
    for count in counts:
        prices, stds = bands(count)
        report, seconds = timed(solve, m := bands_in_pyomo(prices, stds), "ccp")
        theirs, their_seconds = timed(bands_by_three_cones, prices, stds)
        for method, x, gap, spent in (
            ("ccp", values(m.x).reshape(-1, 2), f"{report.gap:.4%}", seconds),
            ("three cones", theirs, "none", their_seconds),
        ):
            mean, std = x.sum(axis=1), np.linalg.norm(x * stds, axis=1)
            least = (ndtr((12 - mean) / std) - ndtr((8 - mean) / std)).min()
            row(f"{count:,}", method, f"{(prices * x).sum():,.1f}", gap, f"{least:.5f}", spent)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", help="reservoir, grids or bands; by default all")
    arguments.add_argument("--bands", type=int, nargs="+", default=[168, 2000])
    given = arguments.parse_args()
    solve(reservoir.build(3), "ccp")  # imports
    parts = {
        "reservoir": compare_on_reservoir,
        "grids": lambda: compare_on_grids(given.data),
        "bands": lambda: compare_on_bands(given.bands),
    }
    if unknown := set(given.parts) - set(parts):
        arguments.error(f"there is no part {unknown.pop()!r}")
    for name in given.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
