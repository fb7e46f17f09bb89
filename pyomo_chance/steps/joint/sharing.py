"""Starting points, at which all rows of a constraint have the same risk."""

from collections.abc import Iterator

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run
from pyomo_chance.steps.joint.measure import Measure
from pyomo_chance.steps.joint.rows import NormalRows, Part, with_nonpositive
from pyomo_chance.steps.joint.subproblem import solve_continuous

_MOST_GIVEN_UP = 3
_ADJUSTMENTS = 3


class Sharing:
    """Over these components. The others are given up, and their weight comes off the risk."""

    def __init__(self, rows: NormalRows, kept: list[Part]) -> None:
        self._rows, self._kept = rows, kept
        weights, self._counts = np.zeros(len(rows.laws)), np.ones(len(rows.laws))
        for part in kept:
            weights[part.law] += part.weight
            self._counts[part.law] = len(part.rows)
        self._risks = np.array([law.risk for law in rows.laws])
        self._lost = np.where(weights > 0, 1 - weights, 0.0)
        self._whole = (self._risks - self._lost) / (1 - self._lost)

    def safe(self, program: Program) -> Program:
        """Boole's inequality makes every point of it feasible."""
        return self._at_tails(program, self._whole / self._counts)

    def _at_tails(self, program: Program, tails: Floats) -> Program:
        from scipy.special import ndtri

        entries = np.concatenate([np.zeros(0, np.intp), *(part.entries for part in self._kept)])
        laws = np.repeat([p.law for p in self._kept], [len(p.entries) for p in self._kept])
        levels = -ndtri(tails)[laws.astype(np.intp)]
        levels = np.where(self._rows.varies[entries], np.maximum(levels, 0.0), levels)
        return with_nonpositive(program, self._rows.at_levels(entries, levels))

    def start(self, run: Run, program: Program, x: Floats) -> Measure | Status:
        """Goes from the safe shares towards those that just meet the levels. Offers its points.

        UNBOUNDED is said of the safe program alone.
        """

        def solve(tails: Floats) -> Solution:
            return solve_continuous(run, self._at_tails(program, tails), self._rows.lifted(x))

        for power in (1.0, 0.5, 0.2, 0.0):
            least = self._whole / self._counts**power
            solution = solve(least)
            if solution.x is not None or (solution.status is Status.UNBOUNDED and power == 1):
                break
        if solution.x is None:
            return solution.status if power == 1 else Status.FAILED
        run.offer(solution)
        tails, measure = least, Measure(self._rows, solution.x, run.clock)
        for _ in range(_ADJUSTMENTS):
            used = (1 + measure.excess(0)[0]) * self._risks - self._lost
            ratios = (self._risks - self._lost) / np.maximum(used, 1e-300)
            wanted = np.clip(tails * ratios**0.9, least, self._whole)
            if np.all(np.abs(wanted / tails - 1) < 0.1) or (found := solve(wanted).x) is None:
                break
            tails, measure = wanted, Measure(self._rows, found, run.clock)
            if measure.excess(0)[0].max() <= 0:
                run.offer(measure.x)
        run.log("share")
        return measure


def sharings(rows: NormalRows) -> Iterator[Sharing]:
    """With all components, and then without one of each constraint's rare ones."""
    yield Sharing(rows, rows.parts)
    rare: dict[int, list[Part]] = {}
    for part in sorted(rows.parts, key=lambda part: -part.weight):
        if part.weight < 0.999 * part.risk:
            rare.setdefault(part.law, []).append(part)
    for rank in range(min(max(map(len, rare.values()), default=0), _MOST_GIVEN_UP)):
        given_up = {id(parts[rank]) for parts in rare.values() if rank < len(parts)}
        yield Sharing(rows, [part for part in rows.parts if id(part) not in given_up])
