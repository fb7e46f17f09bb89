"""The convex model of the constraints around a point, whose solution is the next step.

Each face has a level, and its rows must be at that level. The risk is the sum of the faces' normal
tails, each weighted by its share, which has the true value and gradient. Where coefficients are
random, the faces also turn as x moves. The rest of the curvature stands in the objective.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, from_entries, scaled_rows, sums_by, widened
from pyomo_chance.problem.probability.separation import density
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run
from pyomo_chance.steps.joint.measure import Measure, PartAt
from pyomo_chance.steps.joint.rows import NormalRows, with_nonpositive

# Where a tail has tangents, from its present level.
_OFFSETS = np.array([-2.0, -1.5, -1.0, -0.7, -0.35, 0.0, 0.35, 0.7, 1.2])
_LEAST_TAIL = 1e-7  # of the risk, for a tangent


@dataclass(frozen=True)
class _Faces:
    """Of one part. Shares and derivatives are in units of the constraint's risk."""

    at: PartAt
    of_row: Ints
    levels: Floats
    shares: Floats
    errors: Floats  # of the gradient
    hessian: Floats
    turning: Floats
    # Nearly parallel faces: one that hides behind another, that other, and their angle.
    close: tuple[Ints, Ints, Floats]

    @classmethod
    def of(cls, rows: NormalRows, measure: Measure, at: PartAt, grade: int) -> "_Faces":
        polytope, part, of_row = at.polytope, at.part, measure.faces(at)
        assert polytope is not None
        turns = bool(rows.varies[part.entries].any())
        slopes, limits = polytope.slopes(grade, turns), polytope.limits
        # Independent faces bend the constraint only along its gradient, which steers nothing.
        correlation, edges = polytope.normals @ polytope.normals.T, polytope.edges(linked_only=True)
        edges *= edges > 1e-3 * np.sqrt(np.outer(slopes.gradient, slopes.gradient))
        own = limits * slopes.gradient - ((1 - correlation) * edges).sum(axis=1)
        hessian = np.diag(np.maximum(own, 0.1 * slopes.gradient) + edges.sum(axis=1)) - edges
        rank = np.argsort(np.argsort(limits))
        ahead = np.where(rank[:, None] > rank, correlation, 0.0)
        hidden = np.flatnonzero(ahead.max(axis=1, initial=0.0) > 0.9)
        leaders = ahead[hidden].argmax(axis=1) if len(hidden) else hidden
        angles = np.arccos(np.minimum(correlation[hidden, leaders], 1.0))
        unit, idle = part.weight / part.risk, (0, of_row.max() + 1 - len(limits))
        return cls(
            at,
            of_row,
            np.pad(np.minimum(limits, part.far_level), idle, constant_values=part.far_level),
            unit * np.pad(slopes.shares, idle, constant_values=1.0),
            unit * slopes.errors,
            unit * np.pad(hessian, idle),
            unit * measure.turning_gradient(at, slopes.turns) if turns else np.zeros(0),
            (hidden, leaders, angles),
        )


class Model:
    """Its columns are the program's, the changes of the levels, and the faces' tails."""

    def __init__(self, rows: NormalRows, measure: Measure, grade: int, run: Run) -> None:
        self._rows, self.measure = rows, measure
        parts: list[_Faces] = []
        for at in (at for at in measure.parts if at.polytope is not None):
            run.clock.check()
            parts.append(_Faces.of(rows, measure, at, grade))
        self._parts = parts
        self.excess, self.errors = measure.excess(grade)
        counts = [len(faces.levels) for faces in parts]
        self._starts = np.cumsum([0, *counts])[:-1]

        def by_face(name: str) -> Floats:
            return np.repeat([getattr(faces.at.part, name) for faces in parts], counts)

        self._law, self._risk = by_face("law").astype(np.intp), by_face("risk")
        self._low, self._far = by_face("least_level"), by_face("far_level")
        self._levels = _joined([faces.levels for faces in parts])
        self._shares = _joined([faces.shares for faces in parts])
        self.gradient = self._shares * density(self._levels)
        self._entries = _joined([faces.at.part.entries for faces in parts]).astype(np.intp)
        self._face = _joined([f.of_row + s for f, s in zip(parts, self._starts)]).astype(np.intp)
        blocks = [sparse.csr_array(f.hessian * (np.abs(f.hessian) > 1e-9)) for f in parts]
        self._hessian = sparse.csr_array(sparse.block_diag(blocks or [np.zeros((0, 0))]))

    def program(self, base: Program, radius: float, excess: bool = False) -> Program:
        """Its last rows are the risks. With `excess`, it minimizes by how much they are passed."""
        first, count, laws = base.width, len(self._levels), len(self.excess)
        levels, tails = self._levels, first + count + np.arange(count)
        lowest = np.maximum(levels - radius, np.minimum(self._low, levels))
        highest = np.minimum(levels + radius, self._far)
        program = base.with_cost(0.0) if excess else base
        program = program.with_columns(count, lowest - levels, highest - levels)
        program = program.with_columns(count, 0.0, np.inf)
        program = self._with_rows_at_levels(program, first, lowest)
        program = self._with_close_faces(program, first)
        program = self._with_tails(program, first, radius)
        matrix, limits = self._risk_rows(tails, program.width + laws * excess)
        if excess:
            own = np.arange(laws)
            matrix -= from_entries(own, program.width + own, 1.0, matrix.shape)
            program = program.with_columns(laws, -1e-3, np.inf, 1.0)
        return program.with_rows(matrix, -np.inf, limits)

    def _with_tails(self, program: Program, first: int, radius: float) -> Program:
        """A tail is convex above zero only. Below, its one tangent is trusted within the radius."""
        from scipy.special import ndtr

        levels, at = self._levels, self._levels[:, None] + _OFFSETS
        is_used = (np.minimum(at, levels[:, None]) >= 0) & (np.abs(_OFFSETS) <= 2 * radius)
        is_used = (is_used | (_OFFSETS == 0)) & (ndtr(-at) > _LEAST_TAIL * self._risk[:, None])
        face, at = np.nonzero(is_used)[0], at[is_used]
        slopes, count = density(at) / self._risk[face], len(face)
        cells = [first + len(levels) + face, first + face], [np.ones(count), slopes]
        matrix = from_entries(np.arange(count), *cells, (count, program.width))
        sides = ndtr(-at) / self._risk[face] + slopes * (at - levels[face])
        return program.with_rows(matrix, sides, np.inf)

    def _risk_rows(self, tails: Ints, width: int) -> tuple[Matrix, Floats]:
        """The change of each risk may take what is left of its level."""
        from scipy.special import ndtr

        shares, present = self._shares * self._risk, ndtr(-self._levels) / self._risk
        shares *= shares > 1e-9
        limits = sums_by(self._law, shares * present * (present > _LEAST_TAIL), len(self.excess))
        matrix = from_entries(self._law, tails, shares, (len(limits), width))
        for part in (part for part in self._parts if len(part.turning)):
            turning = part.turning * (np.abs(part.turning) > 1e-9 * np.abs(part.turning).max())
            matrix -= from_entries(part.at.part.law, np.arange(len(turning)), turning, matrix.shape)
            limits[part.at.part.law] -= turning @ self.measure.point
        return matrix, limits - self.excess

    def _with_rows_at_levels(self, program: Program, first: int, lowest: Floats) -> Program:
        """The product of a level and a deviation is linearized. It stays exact at the lowest
        level, which keeps a deviation that shrinks from hiding a violation."""
        rows, entries, face = self._rows, self._entries, self._face
        levels, point = self._levels[face], self.measure.point
        is_convex = (levels >= 0) | ~rows.varies[entries]
        matrix = scaled_rows(rows.at_levels(entries, levels), is_convex.astype(float))
        if not is_convex.all():
            linearized = rows.at_levels(entries, levels, rows.std_tangents(point))
            matrix += scaled_rows(linearized, (~is_convex).astype(float))
        is_live = _joined([np.isin(np.arange(len(f.of_row)), f.at.live) for f in self._parts])
        stds = (rows.stds @ np.append(point, 1.0))[entries] * is_live
        changes = from_entries(np.arange(len(face)), first + face, stds, (len(face), program.width))
        program = with_nonpositive(program, matrix, changes)
        guarded = rows.varies[entries] & (lowest[face] >= 0)
        return with_nonpositive(program, rows.at_levels(entries[guarded], lowest[face][guarded]))

    def _with_close_faces(self, program: Program, first: int) -> Program:
        """A hidden face has no share, so it may come forward only by about their angle."""
        close = [
            (h + s, lead + s, a)
            for (h, lead, a), s in zip((f.close for f in self._parts), self._starts)
        ]
        hidden, leaders, angles = (_joined([three[k] for three in close]) for k in range(3))
        pairs = np.array([hidden, leaders], dtype=np.intp)
        shape = (len(angles), program.width)
        matrix = from_entries(np.arange(len(angles)), first + pairs, [[1.0], [-1.0]], shape)
        return program.with_rows(matrix, np.diff(self._levels[pairs], axis=0)[0] - angles, np.inf)

    def with_curvature(
        self, program: Program, first: int, prices: Floats, damping: float
    ) -> Program:
        """For these prices of the risks. `damping` weighs how far the faces turn."""
        rows, width, point = self._rows, program.width, self.measure.point
        own = sparse.coo_array(scaled_rows(self._hessian, prices[self._law]))
        hessian = from_entries(first + own.row, first + own.col, own.data, (width, width))
        weights = np.zeros(len(rows.varies))
        for faces, start in zip(self._parts, self._starts):
            gradient = self.gradient[start : start + len(faces.at.leaders)]
            weights[faces.at.part.entries[faces.at.leaders]] = prices[faces.at.part.law] * gradient
        turning: Matrix = widened(rows.turning(point, damping * weights)[:, :-1], width)
        hessian += turning.T @ turning
        if not hessian.nnz:
            return program
        centre = np.pad(point, (0, width - len(point)))
        return replace(
            program,
            cost=program.cost - hessian @ centre,
            offset=program.offset + float(centre @ (hessian @ centre)) / 2,
            hessian=hessian if program.hessian is None else program.hessian + hessian,
        )

    def changes(self, solution: Floats, first: int) -> Floats:
        return solution[first : first + len(self._levels)]

    def drift(self, changes: Floats, prices: Floats) -> float:
        """How far a step moves the priced gradient, which is about what a tangent's bound loses."""
        return float(prices[self._law] @ np.abs(self._hessian @ changes))

    def gradient_error(self, prices: Floats) -> float:
        return sum(prices[f.at.part.law] * float(np.linalg.norm(f.errors)) for f in self._parts)


def _joined(parts: list) -> Floats:
    return np.concatenate([np.zeros(0), *parts])
