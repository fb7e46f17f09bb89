"""The bounds of Ahmed et al. from their definitions, with SciPy alone, for an oracle.Instance.

Values are those of the minimization, and inf where the relaxation is infeasible.
"""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog


def sign(instance):
    return -1 if instance.maximize else 1


def choices(instance):
    """Every set of scenarios that may be dropped, a row each."""
    sets = np.array(list(itertools.product([0, 1], repeat=len(instance.b))))
    return sets[sets @ instance.probabilities <= instance.risk + 1e-9]


def quantile(instance):
    minima = [instance.optimum_keeping(kept) for kept in np.eye(len(instance.b), dtype=bool)]
    minima = np.array([np.inf if value is None else sign(instance) * value for value in minima])
    return min(minima[dropped == 0].max() for dropped in choices(instance))


def _least(cost, **constraints):
    result = linprog(cost, **constraints)
    return result.fun if result.success else np.inf


def hull_lp(instance, level=None):
    """(20), for equal probabilities. With a level, (23) at that y. Columns: x; u, w, z each."""
    count, _, n = instance.a.shape
    cost = sign(instance) * instance.cost
    d = np.vstack([instance.ordinary, np.eye(n), -np.eye(n), *([] if level is None else [cost])])
    limits = np.r_[instance.limits, instance.upper, -instance.lower, [] if level is None else level]
    blocks, sides = [], []
    for a, b in zip(instance.a, instance.b):
        on_u = np.vstack([a, d])
        blocks.append(np.c_[block_diag(on_u, d), np.r_[-b, -limits, limits]])
        sides.append(np.r_[np.zeros(len(on_u)), limits])
    rows = np.vstack([block_diag(*blocks), np.tile(np.r_[np.zeros(2 * n), -1], count)])
    links = block_diag(*[np.c_[np.eye(n), np.eye(n), np.zeros(n)]] * count)
    return _least(
        np.r_[cost, np.zeros(rows.shape[1])],
        A_ub=np.c_[np.zeros((len(rows), n)), rows],
        b_ub=np.r_[np.concatenate(sides), np.floor(instance.risk * count + 1e-9) - count],
        A_eq=np.c_[-np.tile(np.eye(n), (count, 1)), links],
        b_eq=np.zeros(count * n),
        bounds=[(None, None)] * n + ([(None, None)] * 2 * n + [(0, 1)]) * count,
    )


def integer_points(instance):
    ranges = (range(int(low), int(high) + 1) for low, high in zip(instance.lower, instance.upper))
    points = np.array(list(itertools.product(*ranges)), dtype=float)
    return points[(points @ instance.ordinary.T <= instance.limits).all(axis=1)]


def integer_dual(instance, level=np.inf):
    """(19), or with a level (22) at that y: one LP over all integer points and all choices."""
    count, _, n = instance.a.shape
    cost, points, sets = sign(instance) * instance.cost, integer_points(instance), choices(instance)
    points = points[points @ cost <= level + 1e-9]
    blocks = []
    for a, b in zip(instance.a, instance.b):
        inside = points[(points @ a.T <= b).all(axis=1)]
        is_kept = np.r_[np.ones(len(inside)), np.zeros(len(points))]
        blocks.append(np.vstack([np.vstack([inside, points]).T, np.ones(len(is_kept)), is_kept]))
    on_x = np.tile(np.vstack([-np.eye(n), np.zeros((2, n))]), (count, 1))
    on_sets = np.zeros((len(on_x), len(sets)))
    on_sets[n + 1 :: n + 2] = sets.T
    rows = np.c_[on_x, on_sets, block_diag(*blocks)]
    mixing = np.r_[np.zeros(n), np.ones(len(sets)), np.zeros(rows.shape[1] - n - len(sets))]
    return _least(
        np.r_[cost, np.zeros(rows.shape[1] - n)],
        A_eq=np.vstack([rows, mixing]),
        b_eq=np.r_[np.tile(np.r_[np.zeros(n), 1, 1], count), 1],
        bounds=[(None, None)] * n + [(0, None)] * (rows.shape[1] - n),
    )


def integer_quantile_dual(instance):
    levels = np.unique(integer_points(instance) @ (sign(instance) * instance.cost))
    return next((y for y in levels if integer_dual(instance, y) < np.inf), np.inf)
