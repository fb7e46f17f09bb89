"""lower <= body <= upper on one normal row.

With a and b the two distances from the mean in deviations, Phi(-a) + Phi(-b) <= risk is a convex
set in the plane, so the distances and the deviation lie in a convex cone. Tangents of its edge
give a relaxation, and chords a safe program. Both are refined where they bind. A point of the
edge is known by its split: the logarithm of the ratio of the two sides' risks.
"""

import numpy as np

from pyomo_chance.arrays import Floats, Ints, scaled_rows
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.probability.separation import density
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.factored import ONE
from pyomo_chance.steps.joint.rows import NormalRows, with_nonpositive

_LOPSIDED = 16.0  # the last split, at which one side has 1e-7 of the risk
_FIRST_SPLITS = (-_LOPSIDED, -2.5, 0.0, 2.5, _LOPSIDED)
_FAN = np.array([-1 / 4, -1 / 24, 0.0, 1 / 24, 1 / 4])  # of the way to the next split
_AROUND = np.array([-0.2, -0.04, -0.008, 0.0, 0.008, 0.04, 0.2])
_CLOSE = 1e-6  # to a level, as a share of the risk


def is_two_sided(law: LawChance) -> bool:
    terms = law.rows.terms
    random = np.flatnonzero(terms.feature != ONE)
    if not (law.is_affine and law.risk <= 0.5) or len(np.unique(terms.row[random])) != 2:
        return False
    if len(random) % 2 or not law.rows.is_normal or law.rows.has_moments or not law.risk:
        return False
    order = np.lexsort((terms.column[random], terms.feature[random], terms.row[random]))
    first, second = random[order].reshape(2, -1)
    if terms.row[first[-1]] == terms.row[second[0]] or not terms.coefficient[random].all():
        return False
    ratios = terms.coefficient[first] / terms.coefficient[second]
    is_same = all(np.array_equal(a[first], a[second]) for a in (terms.feature, terms.column))
    return bool(is_same and ratios[0] < 0 and np.ptp(ratios) <= -1e-12 * ratios[0])


class Edges:
    """The splits of all constraints, sorted by constraint and then by size."""

    def __init__(self, rows: NormalRows) -> None:
        self._rows, self._risks = rows, np.array([law.risk for law in rows.laws])
        self._owner = np.repeat(np.arange(len(self._risks)), len(_FIRST_SPLITS))
        self._splits = np.tile(_FIRST_SPLITS, len(self._risks))

    def _points(self) -> Floats:
        from scipy.special import expit, ndtri

        return -ndtri(self._risks[self._owner] * expit([self._splits, -self._splits]))

    def outer(self) -> Program:
        return self._planes(self._owner, *self._tangents())

    def _tangents(self) -> tuple[Floats, Floats]:
        """Points and normals."""
        from scipy.special import ndtri

        points, is_end = self._points(), np.abs(self._splits) == _LOPSIDED
        alone = [self._splits > 0, self._splits < 0]  # at an end, one side has all the risk
        points[:, is_end] = -ndtri(self._risks[self._owner[is_end]])
        return points, np.where(is_end, alone, density(points))

    def outer_around(self, x: Floats) -> tuple[Program, Ints, Floats]:
        """With tangents that follow the edge near x. For each of those last rows, also its
        constraint, and how fast its room grows with the limits of that constraint's two rows."""
        _, tails, used = self._at(x)
        owner = np.flatnonzero(used > 0.5)
        self._add(owner, np.subtract(*tails)[owner, None] + _AROUND)
        normals = self._tangents()[1]
        shares = (normals / normals.sum(axis=0)).T * self._rows.scales.reshape(-1, 2)[self._owner]
        return self.outer(), self._owner, shares

    def inner(self) -> Program:
        points, is_end = self._points(), np.abs(self._splits) == _LOPSIDED
        chords = np.flatnonzero(np.diff(self._owner) == 0)
        normals = np.abs(points[:, chords + 1] - points[:, chords])[::-1]
        alone = np.array([self._splits > 0, self._splits < 0])[:, is_end]
        at = np.append(chords, np.flatnonzero(is_end))
        return self._planes(self._owner[at], points[:, at], np.hstack([normals, alone]))

    def _planes(self, owner: Ints, points: Floats, normals: Floats) -> Program:
        normals = normals / normals.sum(axis=0)
        sides = (self._rows.at_levels(2 * owner + k, points[k]) for k in (0, 1))
        first, second = (scaled_rows(side, weights) for weights, side in zip(normals, sides))
        return with_nonpositive(self._rows.program, first + second)

    def _at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Both sides' levels and the logarithms of their risks, and the share of its risk that
        each constraint uses, which is zero for one with no variance."""
        from scipy.special import log_ndtr

        rows, point = self._rows, np.append(self._rows.lifted(x), 1.0)
        means, stds = ((maps @ point).reshape(-1, 2).T for maps in (rows.means, rows.stds))
        is_random = stds[0] > 1e-9 * (abs(rows.means) @ np.abs(point))[::2]
        levels = np.clip(-means / np.where(is_random, stds, 1.0), -40.0, 40.0)
        tails = log_ndtr(-levels)
        return levels, tails, is_random * np.exp(tails).sum(axis=0) / self._risks

    def nearly_hold(self, x: Floats) -> bool:
        return bool(self._at(x)[2].max() <= 1 + 10 * _CLOSE)

    def refine(self, x: Floats, is_safe: bool) -> bool:
        """Where x passes its level or, in a safe program, leans on a chord. Says whether it did."""
        levels, tails, used = self._at(x)
        if is_safe:
            points, chords = self._points(), np.flatnonzero(np.diff(self._owner) == 0)
            normals, owner = (
                np.abs(points[:, chords + 1] - points[:, chords])[::-1],
                self._owner[chords],
            )
            slacks = (normals * (levels[:, owner] - points[:, chords])).sum(0) / normals.sum(0)
            is_wrong = (np.bincount(owner, slacks < 1e-5) > 0) & (used > 0) & (used < 1 - _CLOSE)
        else:
            is_wrong = used > 1 + _CLOSE
        owner = np.flatnonzero(is_wrong)
        splits = np.clip(np.subtract(*tails)[owner], 1 - _LOPSIDED, _LOPSIDED - 1)
        keys = 4 * _LOPSIDED * self._owner + self._splits
        after = np.searchsorted(keys, 4 * _LOPSIDED * owner + splits)
        reach = np.minimum(self._splits[after] - self._splits[after - 1], 4.0)
        return self._add(owner, splits[:, None] + reach[:, None] * _FAN)

    def _add(self, owner: Ints, fans: Floats) -> bool:
        fans = np.clip(fans, 0.5 - _LOPSIDED, _LOPSIDED - 0.5)
        owner = np.append(self._owner, np.repeat(owner, fans.shape[1]))
        splits = np.append(self._splits, fans.round(4))
        kept = np.unique(4 * _LOPSIDED * owner + splits, return_index=True)[1]
        has_grown = len(kept) > len(self._splits)
        self._owner, self._splits = owner[kept], splits[kept]
        return has_grown
