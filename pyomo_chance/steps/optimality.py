"""Tests a point of a smooth program for a local minimum, from the point alone.

First order: an LP over the directions that the active rows allow finds multipliers, or a descent.
Second order, unless the program is convex: the Lagrangian may not bend down along those rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Mask, Matrix, row_maxima
from pyomo_chance.backends.local import Functions
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run

# Lengths are shares of each variable's size. A row with less room than this is active.
ACTIVE = 1e-5
_DIFFERENCE, _PROBES = 1e-5, (1e-3, 1e-2)
# Beyond these, the second-order test is not made, and so not passed.
_MOST_FREE, _MOST_TANGENTS, _MOST_IDLE_ROWS = 2000, 500, 6


@dataclass(frozen=True)
class Verdict:
    passed: bool
    # Where to look for a better point. If the test passed, they are flat to second order.
    directions: tuple[Floats, ...] = ()
    needed: Mask | None = None  # the rows that a pass rests on


def variable_sizes(program: Program, x: Floats) -> Floats:
    return np.minimum(np.maximum(np.abs(x), 1.0), program.upper - program.lower)


class LocalTest:
    """Rows are numbered linear first, then nonlinear, and cones last."""

    def __init__(self, run: Run, program: Program, x: Floats, is_convex: bool) -> None:
        self._run, self._program, self._x, self._is_convex = run, program, x, is_convex
        self._sizes, self._rng = variable_sizes(program, x), np.random.default_rng(0)
        self._functions = functions = Functions(program, x)
        values = functions.rows(x)[0]
        self._gradient, self._jacobian = self._slopes(x)
        self._row_sizes = row_maxima(self._jacobian, np.abs(self._jacobian.data))
        room = np.where(self._row_sizes > 0, ACTIVE * self._row_sizes, -np.inf)
        self._at_lower = values - functions.lower <= room
        self._at_upper = functions.upper - values <= room
        self._on_floor = x - program.lower <= ACTIVE * self._sizes
        self._on_ceiling = program.upper - x <= ACTIVE * self._sizes
        signs = np.where(self._on_floor, 1, self._rng.choice([-1, 1], len(x)))
        step = np.where(self._on_ceiling, -1, signs) * self._rng.uniform(0.5, 1, len(x))
        self._nearby = self._slopes(self._moved(_PROBES[0] * step))

    def verdict(self, ignored: Mask, tolerance: float) -> Verdict:
        """Without some rows. `tolerance` is the share of each variable's slopes that the
        multipliers may leave unbalanced."""
        if not (np.isfinite(self._gradient).all() and np.isfinite(self._jacobian.data).all()):
            return Verdict(False)
        active = (self._at_lower | self._at_upper) & ~ignored
        weights = np.ones(len(self._x))
        for _ in range(2):  # the second LP sees variables whose slopes are small beside others'
            found = self._steepest(active, weights)
            if found is None:
                return Verdict(False)
            direction, multipliers = found
            reduced = self._gradient - multipliers @ self._jacobian
            weights = self._slope_sizes(multipliers)
            excess = np.maximum(reduced * ~self._on_floor, -reduced * ~self._on_ceiling)
            if np.all(excess <= tolerance * weights):
                break
        else:
            return Verdict(False, (direction * self._sizes,))
        if self._is_convex:
            return Verdict(True, needed=multipliers != 0)
        return self._second_order(active, multipliers, weights, tolerance)

    def _moved(self, step: Floats) -> Floats:
        return np.clip(self._x + step * self._sizes, self._program.lower, self._program.upper)

    def _slopes(self, x: Floats) -> tuple[Floats, Matrix]:
        """Of the objective and the rows, for each variable's size."""
        self._run.clock.check()
        jacobian = self._functions.rows(x)[1] @ sparse.diags_array(self._sizes)
        return self._program.gradient(x) * self._sizes, sparse.csr_array(jacobian)

    def _steepest(self, active: Mask, weights: Floats) -> tuple[Floats, Floats] | None:
        """The steepest allowed direction with weights * |direction| <= 1, and the multipliers."""
        box = Program.box(self._gradient / weights, self._on_floor - 1.0, 1.0 - self._on_ceiling)
        cone = box.with_rows(
            sparse.csr_array(self._jacobian[active] @ sparse.diags_array(1 / weights)),
            np.where(self._at_lower[active], 0.0, -np.inf),
            np.where(self._at_upper[active], 0.0, np.inf),
        )
        solution = self._run.backends.open(cone).solve()
        self._run.clock.check()
        if solution.x is None or solution.duals is None:
            return None
        multipliers = np.zeros(len(active))
        multipliers[active] = solution.duals
        direction = solution.x / weights
        return direction / (np.abs(direction).max() or 1.0), multipliers

    def _slope_sizes(self, multipliers: Floats) -> Floats:
        """For each variable, the size of the terms of the Lagrangian's slope, and of their change:
        at an inner minimum, the terms themselves vanish."""
        gradient, jacobian = self._nearby
        prices = np.abs(multipliers)
        change = np.abs(gradient - self._gradient) + prices @ abs(jacobian - self._jacobian)
        sizes = np.abs(self._gradient) + prices @ abs(self._jacobian)
        sizes += np.nan_to_num(change, posinf=0.0) / _PROBES[0]
        inner = sizes[~(self._on_floor | self._on_ceiling)].max(initial=0.0)
        return sizes + (1e-4 * inner + 1e-8 * sizes.max() or 1.0)

    def _second_order(
        self, active: Mask, multipliers: Floats, weights: Floats, tolerance: float
    ) -> Verdict:
        from scipy.linalg import null_space

        # Rows and bounds with a price stay tight. The others, which are idle, may be left.
        reduced = self._gradient - multipliers @ self._jacobian
        relative = np.abs(self._jacobian.data) / weights[self._jacobian.indices]
        is_priced = np.abs(multipliers) * row_maxima(self._jacobian, relative) > tolerance
        tight = active & (is_priced | (self._at_lower & self._at_upper))
        on_bound = self._on_floor | self._on_ceiling
        free = ~(on_bound & (np.abs(reduced) > tolerance * weights)) & (self._sizes > 0)
        if free.sum() > _MOST_FREE:
            return Verdict(False)
        normals = self._jacobian[tight][:, free].toarray() / self._row_sizes[tight, None]
        basis = null_space(normals, rcond=1e-9) if normals.size else np.eye(free.sum())
        if not basis.size:
            return Verdict(True, needed=tight | (multipliers != 0))
        if basis.shape[1] > _MOST_TANGENTS:
            return Verdict(False)
        tangents = np.zeros((len(free), basis.shape[1]))
        tangents[free] = basis
        outward = np.where(self._at_upper, 1.0, -1.0)[active & ~tight, None]
        idle_rows = self._jacobian[active & ~tight] @ tangents * outward
        idle_bounds = (tangents * np.where(self._on_ceiling, 1.0, -1.0)[:, None])[on_bound & free]
        walls = np.vstack([idle_rows / self._row_sizes[active & ~tight, None], idle_bounds])
        walls = walls[np.abs(walls).max(axis=1) > 1e-9]
        passed, directions = self._curvature(multipliers, weights, tangents, walls)
        return Verdict(passed, tuple(d * self._sizes for d in directions), active)

    def _curvature(
        self, multipliers: Floats, weights: Floats, tangents: Floats, walls: Floats
    ) -> tuple[bool, list[Floats]]:
        """Along tangents @ v, for the v with walls @ v <= 0."""

        def slope(step: Floats) -> Floats:
            gradient, jacobian = self._slopes(self._moved(step))
            return gradient - multipliers @ jacobian

        inside = 2 * _DIFFERENCE * (1.0 * self._on_floor - self._on_ceiling)
        here, there = self._gradient - multipliers @ self._jacobian, slope(inside)
        changes = np.array([slope(inside + _DIFFERENCE * t) - there for t in tangents.T])
        hessian = changes @ tangents / _DIFFERENCE
        if not np.isfinite(hessian).all():
            return False, []
        hessian = (hessian + hessian.T) / 2
        flat = 1e-4 * float(np.min(weights @ tangents**2))
        least = np.linalg.eigvalsh(hessian)[0]
        undecided = []
        for curvature, v in self._least_curved(
            hessian, walls if least <= flat else walls[:0], flat
        ):
            direction = tangents @ v
            if np.any(walls @ v > 1e-7):
                continue
            # Steps of some length also show an inflection, which a solver ends just short of.
            for step in (length * direction for length in _PROBES):
                is_whole = np.allclose(self._moved(step), self._x + step * self._sizes, 0, 1e-9)
                if is_whole and (slope(step) - here) @ direction < -1e-8 * weights @ direction**2:
                    return False, [direction]
            if curvature <= flat:
                undecided.append(direction)
        if least < -flat and len(walls) > _MOST_IDLE_ROWS:
            lowest = tangents @ np.linalg.eigh(hessian)[1][:, 0]
            return False, [lowest, -lowest]
        return True, undecided[:2]

    def _least_curved(
        self, hessian: Floats, walls: Floats, flat: float
    ) -> Iterator[tuple[float, Floats]]:
        """Over a cone, a quadratic form is least at an eigenvector within one of its faces."""
        from scipy.linalg import null_space

        for count in range(len(walls) + 1 if len(walls) <= _MOST_IDLE_ROWS else 1):
            for face in combinations(walls, count):
                basis = null_space(np.array(face)) if face else np.eye(len(hessian))
                values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
                found = list(zip(values, vectors.T))[: 1 if face else 4]
                level = vectors[:, np.abs(values) <= flat]
                if level.shape[1] > 1:  # a product of flat variables falls along none alone
                    mixed = level @ self._rng.normal(size=(level.shape[1], 4))
                    found += [(0.0, v / np.linalg.norm(v)) for v in mixed.T]
                for value, v in found:
                    yield from ((value, basis @ v), (value, -basis @ v))
