"""P(spread @ z <= limits) for standard normal z, of any rank, and its gradient in the limits.

Genz's separation of variables runs on fixed nodes, so the result repeats and is smooth in the
limits. A likely event is found from its complement, whose small terms carry small errors.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask

_FLAT = 1e-7  # a unit row with less than this left of it is determined by the others
# Gauss-Legendre nodes an axis, by the number of axes. More axes take Sobol points.
_NODES = {1: 400, 2: 64, 3: 20}


@dataclass(frozen=True)
class _Slabs:
    """lower <= rows @ z <= upper, with unit rows of which no two are parallel."""

    rows: Floats
    lower: Floats
    upper: Floats

    def take(self, kept: Ints) -> "_Slabs":
        return _Slabs(self.rows[kept], self.lower[kept], self.upper[kept])


def normal_cdf(spread: Floats, limits: Floats) -> float:
    """Rows must not be zero."""
    slabs, _, _ = _merged(spread, limits)
    return math.prod(_probability(slabs.take(block)) for block in _independent(slabs))


def normal_cdf_and_gradient(spread: Floats, limits: Floats) -> tuple[float, Floats]:
    """Henrion and Moeller: a limit's derivative is the density there, times the probability of
    the other rows given that this one is at its limit."""
    slabs, slab_of, is_binding = _merged(spread, limits)
    blocks = _independent(slabs)
    parts = np.array([_probability(slabs.take(block)) for block in blocks])
    norms = np.linalg.norm(spread, axis=1)
    unit, at = spread / norms[:, None], limits / norms
    gradient = np.zeros(len(limits))
    for k, block in enumerate(blocks):
        members = np.flatnonzero(np.isin(slab_of, block) & is_binding)
        for j in members[np.abs(at[members]) < 38]:
            others = members[slab_of[members] != slab_of[j]]
            shares = unit[others] @ unit[j]
            given = normal_cdf(
                unit[others] - np.outer(shares, unit[j]), at[others] - shares * at[j]
            )
            density = math.exp(-(at[j] ** 2) / 2) / math.sqrt(2 * math.pi) / norms[j]
            gradient[j] = density * given * np.delete(parts, k).prod() * (parts[k] > 0)
    return float(parts.prod()), gradient


def _merged(spread: Floats, limits: Floats) -> tuple[_Slabs, Ints, Mask]:
    """Also each row's slab, and whether the row sets a side of it."""
    norms = np.linalg.norm(spread, axis=1)
    unit, at = spread / norms[:, None], limits / norms
    if unit.shape[1] > len(unit):  # the same correlations, in fewer columns
        unit = np.linalg.qr(unit.T).R.T
    correlation = unit @ unit.T
    first = (np.abs(correlation) > 1 - 1e-13).argmax(axis=1) if len(at) else np.zeros(0, int)
    leaders, slab_of = np.unique(first, return_inverse=True)
    is_reversed = correlation[np.arange(len(at)), first] < 0
    sides, is_binding = np.full((2, len(leaders)), np.inf), np.zeros(len(at), bool)
    for j in np.argsort(at, kind="stable"):
        side = int(is_reversed[j]), slab_of[j]
        if at[j] < sides[side]:
            sides[side], is_binding[j] = at[j], True
    return _Slabs(unit[leaders], -sides[1], sides[0]), slab_of, is_binding


def _independent(slabs: _Slabs) -> list[Ints]:
    linked = np.abs(slabs.rows @ slabs.rows.T) > 1e-13
    group = np.arange(len(linked))
    while len(group) and np.any(
        (lowest := np.where(linked, group, len(group)).min(axis=1)) < group
    ):
        group = lowest
    return [np.flatnonzero(group == leader) for leader in np.unique(group)]


def _probability(slabs: _Slabs) -> float:
    if np.any(slabs.lower >= slabs.upper):
        return 0.0
    if len(slabs.rows) == 1:
        low, high = (math.erfc(-side[0] / math.sqrt(2)) / 2 for side in (slabs.lower, slabs.upper))
        return high - low
    failure = 0.0
    for j in range(len(slabs.rows)):  # row j is the first to fail, on one side or the other
        before = slabs.take(np.append(j, np.arange(j)))
        for sign, side in ((-1.0, slabs.upper[j]), (1.0, slabs.lower[j])):
            if sign * side > -9:
                rows, lower, upper = before.rows.copy(), before.lower.copy(), before.upper.copy()
                rows[0], lower[0], upper[0] = sign * rows[0], -np.inf, sign * side
                failure += _integral(_Slabs(rows, lower, upper), len(slabs.rows))
    return 1 - failure if failure < 0.8 else _integral(slabs, len(slabs.rows))


def _triangular(rows: Floats) -> tuple[Floats, Ints]:
    """The rows in a basis that they build in order, and the last axis that each one uses."""
    columns: list[Floats] = []
    rest, last = rows.copy(), np.zeros(len(rows), dtype=np.intp)
    while (open_rows := np.linalg.norm(rest, axis=1) > _FLAT).any():
        pivot = rest[open_rows.argmax()]
        axis = pivot / np.linalg.norm(pivot)
        last[open_rows] = len(columns)
        columns.append(np.where(open_rows, rest @ axis, 0.0))
        rest -= np.outer(columns[-1], axis)
    return np.column_stack(columns), last


def _integral(slabs: _Slabs, size: int) -> float:
    from scipy.special import ndtr, ndtri

    factor, last = _triangular(slabs.rows)
    rank = factor.shape[1]
    points, weights = _rule(rank - 1, 13 if size <= 12 else 11 if size <= 40 else 9)
    z, mass = np.zeros((rank, len(weights))), weights
    for axis in range(rank):
        rows = np.flatnonzero(last == axis)
        known, slope = factor[rows, :axis] @ z[:axis], factor[rows, axis, None]
        ends = [(side[rows, None] - known) / slope for side in (slabs.lower, slabs.upper)]
        low, high = np.minimum(*ends).max(axis=0), np.maximum(*ends).min(axis=0)
        below = ndtr(low) if low.max() > -np.inf else 0.0
        inside = np.maximum(ndtr(high) - below, 0.0)
        mass = mass * inside
        if axis < rank - 1:
            z[axis] = ndtri(np.clip(below + points[axis] * inside, 1e-300, 1 - 1e-16))
    return float(mass.sum())


@cache
def _rule(axes: int, log_points: int) -> tuple[Floats, Floats]:
    """Points in the unit cube, an axis a row, and their weights."""
    if axes == 0:
        return np.zeros((0, 1)), np.ones(1)
    if axes not in _NODES:
        from scipy.stats import qmc

        points = qmc.Sobol(axes, seed=0).random_base2(log_points).T.copy()
        return points, np.full(2**log_points, 2.0**-log_points)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES[axes])
    t = (nodes + 1) / 2  # then crowded towards both ends, where the normal quantile blows up
    nodes, weights = t**3 * (10 - 15 * t + 6 * t * t), weights * 15 * (t * (1 - t)) ** 2
    grid = np.indices((len(t),) * axes).reshape(axes, -1)
    return nodes[grid], weights[grid].prod(axis=0)
