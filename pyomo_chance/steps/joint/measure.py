"""What the exact probabilities, and their derivatives, are at one point."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.arrays import Floats, Ints, sums_by
from pyomo_chance.clock import Clock
from pyomo_chance.problem.probability.formulas import moments, narrow_law
from pyomo_chance.problem.probability.gaussian import GaussianRows
from pyomo_chance.problem.probability.integration import MOST_WORK, can_hold
from pyomo_chance.problem.probability.joint_normal import Polytope, twins
from pyomo_chance.problem.probability.lattice import FINEST
from pyomo_chance.steps.joint.rows import NormalRows, Part

# The risk is kept so many errors below its level, which leaves room for a step's own error.
_MARGIN = 1.2


@dataclass(frozen=True)
class PartAt:
    part: Part
    polytope: Polytope | None  # of the rows that can fail. None if one of them cannot hold.
    live: Ints  # those rows, among the part's
    means: Floats  # of all the part's rows, as are the loadings on standard normals
    spread: Floats

    def probability(self, grade: int) -> tuple[float, float]:
        return (0.0, 0.0) if self.polytope is None else self.polytope.probability(grade)

    @property
    def leaders(self) -> Ints:
        """The row that sets each face's limit."""
        assert self.polytope is not None
        return self.live[self.polytope.leaders]


class Measure:
    def __init__(self, rows: NormalRows, x: Floats, clock: Clock) -> None:
        self._rows, self._clock = rows, clock
        self.x, self.point = x[: rows.width], rows.lifted(x)
        self.cost = rows.program.objective(self.point)
        self.parts = [self._part_at(part, self.x) for part in rows.parts]
        self._risks = np.array([law.risk for law in rows.laws])

    def _part_at(self, part: Part, x: Floats) -> PartAt:
        self._clock.check()
        rows = self._rows.laws[part.law].rows
        law, k = narrow_law(rows), part.component
        means, spread, certain = moments(rows, law.means[k], law.factors[k], x)
        means, spread, live = (
            means[part.rows],
            spread[part.rows],
            np.flatnonzero(~certain[part.rows]),
        )
        kept = spread[live], -means[live]
        polytope = (
            Polytope(*kept, self._clock.check) if can_hold(means[live], spread[live]) else None
        )
        return PartAt(part, polytope, live, means, spread)

    def excess(self, grade: int) -> tuple[Floats, Floats]:
        """By constraint and in units of its level: how far the risk, with a margin for its
        error, lies above that level, and the error."""
        risks, errors = np.zeros((2, len(self._risks)))
        for at in self.parts:
            self._clock.check()
            value, error = at.probability(grade)
            risks[at.part.law] += at.part.weight * (1 - value)
            errors[at.part.law] += at.part.weight * error
        return (risks + _MARGIN * errors) / self._risks - 1, errors / self._risks

    def grade_within(self, work: float = MOST_WORK) -> int:
        """The finest at which no constraint takes more, or else the coarsest."""
        for grade in range(FINEST, 0, -1):
            own = [at.polytope.work(grade) if at.polytope else 0.0 for at in self.parts]
            laws = np.array([at.part.law for at in self.parts], dtype=np.intp)
            if sums_by(laws, np.array(own), 1).max() <= work:
                return grade
        return 0

    def faces(self, at: PartAt) -> Ints:
        """Each row's face. A row with no variance here joins the face that it has nearby, as an
        idle generator does that of the others, or else it gets a further number of its own."""
        assert at.polytope is not None
        normals, faces = at.polytope.normals, np.full(len(at.means), -1)
        faces[at.live] = at.polytope.face_of_row
        idle = np.flatnonzero((faces < 0) & self._rows.varies[at.part.entries])
        if len(idle):
            box, rng = self._rows.program, np.random.default_rng(0)
            low, high = (end[: len(self.x)] for end in (box.lower, box.upper))
            inside = np.clip(self.x, np.minimum(low + 1, high), np.maximum(high - 1, low))
            inside = np.where(high - low < 2, np.minimum(low + 0.5, high), inside)
            spread = self._part_at(at.part, inside * rng.uniform(0.9, 1, len(low))).spread[idle]
            norms = np.linalg.norm(spread, axis=1)
            idle, nearby = idle[norms > 0], (spread[norms > 0] / norms[norms > 0, None])
            sets = twins(np.vstack([normals, nearby]))[1][len(normals) :]
            faces[idle] = np.where(sets < len(normals), sets, -1)
        faces[faces < 0] = len(normals) + np.arange(np.count_nonzero(faces < 0))
        return faces

    def turning_gradient(self, at: PartAt, turns: Floats) -> Floats:
        """Of the part's probability in the program's columns, from its faces' normals alone."""
        law, rows = self._rows.laws[at.part.law], at.part.rows[at.leaders]
        turns = turns / np.linalg.norm(at.spread[at.leaders], axis=1)[:, None]
        slopes = GaussianRows(law).chained(at.part.component, rows, np.zeros(len(rows)), turns)
        gradient = np.zeros(len(self.point))
        gradient[self._rows.columns_of(law.rows)[:-1]] = slopes[:-1]
        return gradient
