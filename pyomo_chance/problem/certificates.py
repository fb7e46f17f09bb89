"""Proofs that need no solver: prices for a bound or for an empty set, and a ray for no bound."""

import math
from collections.abc import Iterator

import numpy as np

from pyomo_chance.arrays import Floats, Matrix, entry_rows, row_maxima, stacked, sums_by
from pyomo_chance.problem.cone import Cone
from pyomo_chance.problem.program import Program

# A sum that cancels to this share of its terms is zero. So each proof is exact for coefficients
# that differ from the program's by no more, which is a tenth of what the check of a point allows.
_CANCELLED = 1e-7
_ROUNDING = 1e-11
# An interior-point method leaves no number at zero, so those below these shares are tried as zero.
_NOISE = (0.0, 1e-11, 1e-9, 1e-7)


def dual_bound(
    program: Program, x: Floats, duals: Floats, cone_duals: Floats | None, enough: float
) -> float:
    """The best bound from these prices and the convex objective's tangent at x, up to `enough`."""
    slope, sizes = program.gradient(x), np.abs(program.cost)
    if program.hessian is not None:
        sizes = sizes + abs(program.hessian) @ np.maximum(np.abs(x), 1e-2)
    bound, constant = -math.inf, program.objective(x) - float(slope @ x)
    for rows in _priced_rows(program, duals, cone_duals, sizes.max(initial=0.0)):
        bound = max(bound, constant + _least(program, x, slope, sizes, *rows)[0])
        if bound >= enough:
            break
    return float(bound)


def proves_empty(program: Program, duals: Floats, cone_duals: Floats | None) -> bool:
    nothing = np.zeros(program.width)
    for rows in _priced_rows(program, duals, cone_duals, 0.0):
        least, size = _least(program, program.near_origin, nothing, nothing, *rows)
        if least > _ROUNDING * size:
            return True
    return False


def _priced_rows(
    program: Program, duals: Floats, cone_duals: Floats | None, cost_size: float
) -> Iterator[tuple[Matrix, Floats, Floats]]:
    """Rows, prices and sides such that prices * (rows @ x - sides) >= 0 at every feasible point."""
    matrix, sides = program.matrix, np.where(duals > 0, program.row_lower, program.row_upper)
    if program.cones and cone_duals is not None:
        cone = Cone.joined(program.cones, program.width)
        prices = np.maximum(cone_duals[cone.starts], cone.norms(cone_duals))
        weights = cone_duals / np.repeat(np.where(prices > 0, prices, 1.0), cone.lengths)
        weights[cone.starts] = 1.0
        tangents, constants = cone.combined(weights)
        matrix = stacked([matrix, tangents], program.width)
        duals, sides = np.append(duals, prices), np.append(sides, -constants)
    usable = np.isfinite(sides) & np.isfinite(duals)
    duals, sides = np.where(usable, duals, 0.0), np.where(usable, sides, 0.0)
    yield matrix, duals, sides
    worth = np.abs(duals) * row_maxima(matrix, np.abs(matrix.data))
    for noise in _NOISE[1:]:
        yield matrix, np.where(worth > noise * worth.max(initial=cost_size), duals, 0.0), sides


def _least(
    box: Program,
    x: Floats,
    slope: Floats,
    sizes: Floats,
    rows: Matrix,
    prices: Floats,
    sides: Floats,
) -> tuple[float, float]:
    """The Lagrangian's minimum over the box, and the size of its terms."""
    terms = rows.data * prices[entry_rows(rows)]
    reduced = slope - sums_by(rows.indices, terms, box.width)
    sizes = sizes + sums_by(rows.indices, np.abs(terms), box.width)
    ends = np.where(reduced > 0, box.lower, box.upper)
    # A column without a cost may also be left with rounding from the other columns' prices.
    weights = np.minimum(sums_by(rows.indices, np.abs(rows.data), box.width), 1.0)
    noise = _CANCELLED * sizes + (slope == 0) * weights * _ROUNDING / 10 * sizes.max(initial=0.0)
    # Even so it pays for moving as far again as x is from zero, or a unit.
    near = np.clip(x - np.sign(reduced) * np.maximum(np.abs(x), 1.0), box.lower, box.upper)
    ends = np.where(np.abs(reduced) <= noise, near, ends)
    size = np.abs(prices) @ np.abs(sides) + sizes @ np.abs(ends)
    return float(prices @ sides + reduced @ ends), float(size)


def is_descent(directions: Program, ray: Floats) -> bool:
    """Whether the ray lies in a program's `directions`, and its objective falls along it."""
    ray = np.clip(ray, directions.lower, directions.upper)
    longest = np.abs(ray).max(initial=0.0)
    return any(_falls(directions, np.where(abs(ray) > n * longest, ray, 0.0)) for n in _NOISE)


def _falls(directions: Program, ray: Floats) -> bool:
    moves, slack = directions.matrix @ ray, _CANCELLED * (abs(directions.matrix) @ np.abs(ray))
    for cone in directions.cones:
        sizes = abs(cone.matrix) @ np.abs(ray[: cone.matrix.shape[1]])
        if np.any(cone.excess(ray) > _CANCELLED * np.maximum.reduceat(sizes, cone.starts)):
            return False
    size = np.abs(directions.cost) @ np.abs(ray)
    if directions.hessian is not None:
        size += np.abs(ray) @ (abs(directions.hessian) @ np.abs(ray))
    inside = (moves >= directions.row_lower - slack) & (moves <= directions.row_upper + slack)
    return bool(inside.all() and directions.objective(ray) - directions.offset < -_CANCELLED * size)
