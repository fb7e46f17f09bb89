"""Ahmed et al.'s subproblem (33) for a batch of scenarios, as loops for numba.

With w = x - u, the bounds of the variables are plain bounds on u, which leaves an LP in u and the
violation rho. A line of a table is [coefficients, limit, weight of the objective].
"""

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.kernels.dense_simplex import SOLVED, iterate, new_basis, place, restart


def separate(
    own: Floats,
    shared: Floats,
    rows: Floats,
    box: Floats,
    x: Floats,
    dropped: Floats,
    level: float,
    y: float,
    sums: Floats,
) -> None:
    """sums[s] gets the lines on u and those on w, each added up by their multipliers; or nan.

    `rows` is the LP's matrix, with room for a scenario's own rows before the shared ones.
    """
    width, height, count = len(x), own.shape[1], len(shared)
    basis, limits = new_basis(width + 1, rows.shape[1]), np.empty(rows.shape[1])
    cost, lower, upper = np.zeros(width + 1), np.zeros(width + 1), np.empty(width + 1)
    cost[width], upper[width] = 1.0, np.inf
    at_x = np.zeros(count)
    for j in range(width):
        for i in range(count):
            at_x[i] += rows[j, height + i] * x[j]
    for s in range(len(own)):
        share = dropped[s]
        for i in range(height):
            limits[i] = own[s, i, width] * (1 - share)
            for j in range(width):
                rows[j, i] = own[s, i, j]
        for i in range(count):
            limit, weight = shared[i, width], shared[i, width + 1]
            limits[height + i] = limit * (1 - share) + weight * (y - level * share)
            limits[height + count + i] = limit * share + weight * (y - level * (1 - share))
            limits[height + count + i] -= at_x[i]
        _kept_bounds(box, x, share, lower, upper)
        restart(basis, cost)
        place(basis, lower, upper)
        if iterate(basis, rows, limits, lower, upper, 1e-9, True) != SOLVED:
            sums[s, 0, 0] = np.nan
            continue
        for k in range(width + 1):
            i, multiplier = basis[1][k] - width - 1, basis[2][k]
            for j in range(width + 2 if multiplier > 0 else 0):
                entry = own[s, i, j] if i < height else shared[(i - height) % count, j]
                sums[s, int(i >= height + count), j] += multiplier * entry


def _kept_bounds(box: Floats, x: Floats, share: float, lower: Floats, upper: Floats) -> None:
    """u lies in (1 - share) times the box, and x - u in share times it."""
    for j in range(len(x)):
        least, most = -np.inf, np.inf
        if box[0, j] > -np.inf:
            least, most = (1 - share) * box[0, j], x[j] - share * box[0, j]
        if box[1, j] < np.inf:
            least, most = max(least, x[j] - share * box[1, j]), min(most, (1 - share) * box[1, j])
        lower[j], upper[j] = least, max(least, most)
