"""The probability under a mixture of normals, integrated as finely as a question needs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.problem.probability.joint_normal import Polytope
from pyomo_chance.problem.probability.lattice import FINEST
from pyomo_chance.problem.probability.separation import FLAT

# In the units of `Polytope.work`: what a figure for a report may take, and what a verdict may.
QUICK_WORK, MOST_WORK = 2.5e6, 6e7
_FINE_ENOUGH = 1e-8

# A component's weight, and its rows means + spread @ z <= 0.
Component = tuple[float, Floats, Floats]


class Range(NamedTuple):
    lower: float
    middle: float
    upper: float


class Integration:
    def __init__(self, components: Sequence[Component]) -> None:
        self._exact, self._parts = 0.0, []
        for weight, means, spread in components:
            if (known := _closed_form(means, spread)) is not None:
                self._exact += weight * known
            else:
                self._parts.append((weight, Polytope(spread, -means)))

    def at_grade(self, grade: int) -> Range:
        """Components share their shifts, so their errors simply add."""
        middle, error = self._exact, 0.0
        for weight, polytope in self._parts:
            value, own_error = polytope.probability(grade)
            middle, error = middle + weight * value, error + weight * own_error
        return Range(max(middle - error, 0.0), min(middle, 1.0), min(middle + error, 1.0))

    def _by_boole(self) -> Range:
        """With no integral, which is enough for a point that shares the risk."""
        lower = upper = self._exact
        for weight, polytope in self._parts:
            lower += weight * max(1 - float(polytope.tails.sum()), 0.0)
            upper += weight * (1 - float(polytope.tails.max()))
        return Range(*np.minimum([lower, (lower + upper) / 2, upper], 1.0).tolist())

    def work(self, grade: int) -> float:
        return sum(polytope.work(grade) for _, polytope in self._parts)

    def refined(self, level: float | None = None, for_report: bool = True) -> Range:
        """Goes on until `level` lies outside the range. A report also gets what is quick."""
        found = self._by_boole()
        for grade in range(FINEST + 1):
            is_open = level is not None and found.lower < level <= found.upper
            is_wanted = for_report and (not grade or found.upper - found.lower > _FINE_ENOUGH)
            if not (is_open or is_wanted):
                break
            if grade and self.work(grade) > (MOST_WORK if is_open else QUICK_WORK):
                break
            finer = self.at_grade(grade)
            # Within the coarser range, so that a report never contradicts a verdict.
            found = Range(*np.clip(finer, found.lower, found.upper).tolist())
            if (
                not finer.lower < finer.upper
                or finer.lower > found.upper
                or finer.upper < found.lower
            ):
                found = finer
        return found


def can_hold(means: Floats, spread: Floats) -> bool:
    """Whether rows that are not certain have any chance."""
    return bool(np.all(means < 9 * np.sqrt(np.square(spread).sum(axis=1))))


def _closed_form(means: Floats, spread: Floats) -> float | None:
    """For a row that cannot hold, one row, or the two sides of one."""
    if len(means) == 0:
        return 1.0
    std = np.sqrt(np.square(spread).sum(axis=1))
    if not can_hold(means, spread):
        return 0.0
    if len(means) > 2:
        return None
    if len(means) == 2 and np.square(spread[0] / std[0] + spread[1] / std[1]).sum() > FLAT:
        return None
    tails = [math.erfc(score / math.sqrt(2)) / 2 for score in (means / std).tolist()]
    return max(0.0, sum(tails) - (len(tails) - 1))
