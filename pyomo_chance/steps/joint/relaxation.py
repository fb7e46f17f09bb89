"""A program that holds every feasible point, and grows tighter with each point that it is shown.

Every row must meet the level on its own. Among rows without random coefficients, the normal
quantile of a component's probability, its score, is concave in their levels (Ehrhard), so it lies
below its tangents. Those are raised by the errors of their values and gradients.
"""

import math
from dataclasses import dataclass

import numpy as np

from pyomo_chance.arrays import Floats, Ints, from_entries
from pyomo_chance.problem.probability.gaussian import STANDARD, lines_above_phi, mixture_quantile
from pyomo_chance.problem.probability.joint_normal import (
    MOST_LINKED,
    Polytope,
    tangent_allowance,
    twins,
)
from pyomo_chance.steps.joint.measure import Measure, PartAt
from pyomo_chance.steps.joint.rows import NormalRows, Part, with_nonpositive


@dataclass(frozen=True)
class _Faces:
    """Those of a part that do not turn, with columns for their levels, its score and its risk."""

    rows: Ints  # among the part's
    of_row: Ints
    normals: Floats
    levels: Ints
    score: int
    risk: int
    highest: float  # score that matters


class Relaxation:
    def __init__(self, rows: NormalRows, measure: Measure) -> None:
        self._rows, self.program = rows, rows.program
        self._faces: dict[int, _Faces] = {}
        by_law: dict[int, list[int]] = {}
        for number, part in enumerate(rows.parts):
            by_law.setdefault(part.law, []).append(number)
        self._linear: list[tuple[Ints, Floats, float]] = []  # each at least its number
        self._add_rows(measure, by_law)
        for numbers in by_law.values():
            risks = [
                (self._faces[k].risk, rows.parts[k].weight) for k in numbers if k in self._faces
            ]
            if risks and len(numbers) > 1:
                columns, weights = map(np.array, zip(*risks))
                self._linear.append((columns, -weights, -(1 + 1e-7)))
        self._flush()

    @property
    def has_tangents(self) -> bool:
        return bool(self._faces)

    @property
    def can_be_tight(self) -> bool:
        """Whether tangents can close the gap, which is where the problem is convex."""
        rows = self._rows
        is_convex = (part.weight == 1 or part.least_level >= 0 for part in rows.parts)
        return all(is_convex) and not rows.varies.any()

    def _add_rows(self, measure: Measure, by_law: dict[int, list[int]]) -> None:
        rows, width = self._rows, self.program.width
        entries, levels, linked, columns, upper = [], [], [], [], []
        lower: list[float] = []
        for numbers in by_law.values():
            parts = [measure.parts[k] for k in numbers]
            if len(parts) > 1:
                fixed = np.flatnonzero(~np.any([rows.varies[at.part.entries] for at in parts], 0))
                self._add_quantiles(parts, fixed, measure.point)
        for number, at in enumerate(measure.parts):
            part, low, varies = at.part, at.part.least_level, rows.varies[at.part.entries]
            if low == -math.inf:
                continue
            is_valid = ~varies | (low >= 0)
            entries += part.entries[is_valid].tolist()
            levels += [low] * np.count_nonzero(is_valid)
            norms = np.linalg.norm(at.spread, axis=1)
            if len(fixed := np.flatnonzero(~varies & (norms > 0))):
                first, of_row = twins(at.spread[fixed] / norms[fixed, None])
                own = width + len(lower) + np.arange(len(first) + 2)
                highest = low if part.weight == 1 else part.far_level
                normals = (at.spread[fixed] / norms[fixed, None])[first]
                faces = _Faces(fixed, of_row, normals, own[:-2], own[-2], own[-1], highest)
                self._faces[number] = faces
                # Levels are cut off at the far one, which the score has to allow for.
                lower += [low] * len(first) + [self._least_score(part), 0.0]
                upper += [part.far_level] * len(first) + [highest, np.inf]
                linked += part.entries[fixed].tolist()
                columns += faces.levels[of_row].tolist()
                if part.weight < 1:
                    for level in faces.levels:
                        self._linear.append(
                            (np.array([level, faces.score]), np.array([1, -1.0]), 0)
                        )
                    self._bound_risk(part, faces, np.linspace(max(low, 0), max(low, 0) + 3, 13))
        program = self.program.with_columns(len(lower), np.array(lower), np.array(upper))
        program = with_nonpositive(
            program, rows.at_levels(np.array(entries, np.intp), np.array(levels))
        )
        chosen = np.array(linked, dtype=np.intp)
        stds = rows.stds[chosen] @ np.append(measure.point, 1.0)
        changes = from_entries(np.arange(len(chosen)), columns, stds, (len(chosen), program.width))
        self.program = with_nonpositive(program, rows.means[chosen], changes)

    @staticmethod
    def _least_score(part: Part) -> float:
        return -STANDARD.inv_cdf(min(part.risk * (1 / part.weight + 1e-8), 1 - 1e-16))

    def _add_quantiles(self, parts: list[PartAt], fixed: Ints, point: Floats) -> None:
        """Each of these rows on its own under the mixture, which covers the rare components too."""
        rows, one = self._rows, np.append(point, 1.0)
        entries = np.array([at.part.entries[fixed] for at in parts])
        means, stds = ((maps @ one)[entries].T for maps in (rows.means, rows.stds))
        weights, risk = np.array([at.part.weight for at in parts]), parts[0].part.risk
        for entry, own, std in zip(entries[0], means, stds):
            if std.all():
                row, shift = rows.means[[entry]], own[0] - mixture_quantile(weights, own, std, risk)
                is_constant = row.indices == len(point)
                side = row.data[is_constant].sum() - shift
                self._linear.append((row.indices[~is_constant], -row.data[~is_constant], side))

    def _bound_risk(self, part: Part, faces: _Faces, scores: Floats) -> None:
        """The part's risk, in units of the constraint's, lies above these lines in its score."""
        for slope, offset in lines_above_phi(self._least_score(part), faces.highest, scores):
            entries = np.array([1.0, slope / part.risk])
            self._linear.append(
                (np.array([faces.risk, faces.score]), entries, (1 - offset) / part.risk)
            )

    def cut(self, measure: Measure, grade: int) -> None:
        """Adds the tangents at a point, which may be feasible or not."""
        for number, faces in self._faces.items():
            at = measure.parts[number]
            part, spread = at.part, at.spread[faces.rows]
            levels = np.full(len(faces.levels), 40.0)
            np.minimum.at(
                levels, faces.of_row, -at.means[faces.rows] / np.linalg.norm(spread, axis=1)
            )
            kept = np.sort(np.argsort(levels)[:MOST_LINKED])
            is_same = np.array_equal(at.live, faces.rows) and len(kept) == len(levels)
            polytope = (is_same and at.polytope) or Polytope(faces.normals[kept], levels[kept])
            value, error = polytope.probability(grade)
            if not 1e-9 < value - error <= value + error < 1 - 1e-12:
                continue
            slopes, levels, low = polytope.slopes(grade), polytope.limits, self._least_score(part)
            tilt, allowance = tangent_allowance(
                slopes.errors, levels - low, part.far_level - levels
            )
            gradient = slopes.gradient + tilt
            # gradient @ (change of levels) >= density(score) * (new score - score), where the true
            # score is unsure. The least of those right sides lies above its secant.
            scores = [STANDARD.inv_cdf(p) for p in (value - error, value, value + error)]
            ends = [
                min(STANDARD.pdf(s) * (end - s) for s in scores) for end in (low, faces.highest)
            ]
            rate = (ends[1] - ends[0]) / (faces.highest - low) if part.weight < 1 else 0.0
            side = gradient @ levels - allowance + ends[0] - rate * low
            is_faint = gradient < 1e-8 * gradient.max()
            side -= part.far_level * gradient[is_faint].sum()
            columns = np.append(faces.levels[kept], faces.score)
            unit = STANDARD.pdf(scores[1])
            self._linear.append(
                (columns, np.append(gradient * ~is_faint, -rate) / unit, side / unit)
            )
            if part.weight < 1:
                self._bound_risk(part, faces, scores[1] + np.array([-0.05, -0.01, 0, 0.01, 0.05]))
        self._flush()

    def _flush(self) -> None:
        if self._linear:
            columns, entries, sides = zip(*self._linear)
            owners = np.repeat(np.arange(len(sides)), list(map(len, columns)))
            shape = (len(sides), self.program.width)
            matrix = from_entries(owners, np.concatenate(columns), np.concatenate(entries), shape)
            self.program, self._linear = self.program.with_rows(matrix, np.array(sides), np.inf), []
