"""Genz's separation of variables, for many integrals over the faces of one polytope at once.

Each integral takes one face's normal as its first axis. The next axis is always what is new in
the face that is then likeliest to fail, and a face limits the last axis that it has a part in.
Faces that are left after the lattice's axes are checked on plain draws.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask
from pyomo_chance.problem.probability import lattice
from pyomo_chance.problem.probability.lattice import AXES, SHIFTS, SIZES

FLAT = 1e-12  # a face with less variance than this left is determined by the others
_MOST_CROWDED = 3  # axes
_BLOCK = 40_000  # points at a time, which stay in the cache
Check = Callable[[], None]  # called now and then; it raises to stop a long integral


class Side(IntEnum):
    """Where an integral's own face is."""

    INSIDE = 0
    ON = 1  # the result is then a conditional probability
    BEYOND = 2


def density(z: Floats) -> Floats:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Results:
    values: Floats
    errors: Floats  # standard errors, which are independent
    moments: Floats  # of z over each region, if they were asked for


class Integrals:
    """For each face in `own`, the chance that it is on `side` and its `others` hold.

    Faces are normals @ z <= limits, with unit normals. `labels` pick the integrals' shifts.
    """

    def __init__(
        self, normals: Floats, limits: Floats, own: Ints, others: Mask, side: Side, labels: Ints
    ) -> None:
        from scipy.special import ndtr

        self._normals, self._limits, self._own = normals, limits, own
        self._side, self._labels = side, labels
        self._factorize(others)
        self._sampled = self._rank - 1 - (side is Side.ON)  # the axes that need points
        self._reach = np.ones(len(own))
        if side is not Side.ON:
            self._reach = ndtr(limits[own] if side is Side.INSIDE else -limits[own])
        # A less likely face gets a coarser rule.
        rarity = np.square(np.maximum(limits[own], 0.0)) / 2 * (side is not Side.INSIDE)
        self._discount = ((rarity - rarity.min(initial=np.inf)) / np.log(6)).astype(np.intp)

    def work(self, grade: int) -> float:
        """In evaluations of the normal distribution function and its inverse."""
        left = self._is_left.any(axis=1) * self._normals.shape[1] * (0.2 + len(self._limits) / 800)
        points = SHIFTS * SIZES[np.maximum(grade - self._discount, 0)] * (self._sampled > 0)
        return float(points @ (self._rank + left + (self._last >= 0).sum(axis=1) / 8))

    def _factorize(self, others: Mask) -> None:
        from scipy.special import erfcx

        normals, limits, pivot = self._normals, self._limits, self._own
        every = np.arange(len(pivot))
        correlation, is_open = normals @ normals.T, others.copy()
        is_open[every, pivot] = True
        variances, expected = np.ones(others.shape), np.zeros(others.shape)
        shape = (len(pivot), min(AXES, *normals.shape))
        self._factor = np.zeros((*shape, len(limits)))
        self._basis = np.zeros((*shape, normals.shape[1]))
        self._last, self._rank = np.full(others.shape, -1), np.zeros(len(pivot), np.intp)
        step = limits[pivot] + 0.4 * (self._side - 1)
        for axis in range(shape[1]):
            is_alive = is_open.any(axis=1)
            if not is_alive.any():
                break
            if axis:
                slacks = (limits - expected) / np.sqrt(np.maximum(variances, FLAT))
                pivot = np.where(is_open, slacks, np.inf).argmin(axis=1)
                step = -np.sqrt(2 / np.pi) / erfcx(-slacks[every, pivot] / np.sqrt(2))
            known = self._factor[every, None, :axis, pivot]
            scale = (is_alive / np.sqrt(np.maximum(variances[every, pivot], FLAT)))[:, None]
            column = (correlation[pivot] - (known @ self._factor[:, :axis])[:, 0]) * scale * is_open
            self._factor[:, axis] = column
            self._basis[:, axis] = (normals[pivot] - (known @ self._basis[:, :axis])[:, 0]) * scale
            variances -= column * column
            expected += column * step[:, None]
            ends = is_open & ((variances < FLAT) | (axis == normals.shape[1] - 1))
            self._last[ends] = axis
            self._rank += is_alive
            is_open &= ~ends
        self._is_left = is_open
        slopes = np.take_along_axis(self._factor, np.maximum(self._last, 0)[:, None], axis=1)[:, 0]
        self._is_steep = (is_open | (np.abs(slopes) < 0.1) & (self._last >= 0)).any(axis=1)

    def integrate(self, grade: int, check: Check, with_moments: bool = False) -> Results:
        count = len(self._own)
        values, moments = np.zeros((count, SHIFTS)), np.zeros((count, self._normals.shape[1]))
        grades = np.maximum(grade - self._discount, 0) * (self._sampled + with_moments > 0)
        for members, shifts in self._batches(grades):
            check()
            masses, z = self._masses(members, shifts, grades[members[0]], with_moments)
            by_shift = masses.reshape(len(members), -1, SIZES[grades[members[0]]])
            values[members, shifts] = by_shift.mean(axis=2)
            if with_moments:
                moments[members] += z / (SHIFTS * by_shift.shape[2])
        # All shifts can miss a narrow part of an integrand that is not smooth.
        has_kinks = (self._last >= 0).sum(axis=1) > self._rank
        is_smooth = (self._sampled <= _MOST_CROWDED) & ~has_kinks
        roughness = np.where(self._is_steep, 1.0, 0.1 * ~is_smooth)
        unseen = roughness * self._reach / (SHIFTS * SIZES[grades])
        errors = np.hypot(values.std(axis=1, ddof=1) / np.sqrt(SHIFTS), unseen)
        return Results(values.mean(axis=1), errors * (self._sampled > 0), moments)

    def _batches(self, grades: Ints) -> Iterator[tuple[Ints, slice]]:
        kinds = grades * AXES + np.clip(self._sampled, 0, _MOST_CROWDED + 1)
        for kind in np.unique(kinds):
            members = np.flatnonzero(kinds == kind)
            members = members[np.argsort(self._rank[members], kind="stable")]
            points = SIZES[kind // AXES] * (1 + len(self._limits) // 100)
            together, count = SHIFTS if SHIFTS * points <= _BLOCK else 1, _BLOCK // SHIFTS // points
            for start in range(0, len(members), count or 1):
                for shift in range(0, SHIFTS, together):
                    yield members[start : start + (count or 1)], slice(shift, shift + together)

    def _masses(
        self, members: Ints, shifts: slice, grade: int, with_moments: bool
    ) -> tuple[Floats, Floats]:
        """The integrand at the rule's points, and its products with z, summed."""
        from scipy.special import ndtr, ndtri

        rank, sampled = self._rank[members].max(), self._sampled[members].max()
        purpose, is_on = 3 * int(grade) + self._side, self._side is Side.ON
        count = 1 << int(self._labels.max()).bit_length()
        offsets = lattice.random_shifts(count, purpose)[self._labels[members], shifts]
        z = np.zeros((len(members), rank, offsets.shape[1] * SIZES[grade]))
        masses, has_left = np.ones(z[:, 0].shape), self._is_left[members].any()
        for axis in range(rank):
            low, high = self._interval(members, z[:, :axis])
            if is_on and not axis:
                z[:, 0] = high
                masses *= low < high
                continue
            below = ndtr(low) if low.max() > -np.inf else 0.0
            inside = np.maximum(ndtr(high) - below, 0.0)
            masses *= inside
            if axis < rank - 1 or with_moments or has_left:
                crowded = axis - is_on < sampled <= _MOST_CROWDED
                u, weights = lattice.coordinates(grade, axis - is_on, offsets[..., axis], crowded)
                z[:, axis] = ndtri(np.clip(below + u * inside, 1e-300, 1 - 1e-16))
                masses *= weights
        basis = self._basis[members, :rank]
        if not has_left:
            return masses, ((z @ masses[..., None]).mT @ basis)[:, 0] if with_moments else masses
        shape = (basis.shape[2], z.shape[2])
        seeds = ([purpose, shifts.start, label] for label in self._labels[members])
        draws = np.array([np.random.default_rng(seed).standard_normal(shape) for seed in seeds])
        draws += basis.mT @ (z - basis @ draws)
        left = np.flatnonzero(self._is_left[members].any(axis=0))
        limits = np.where(self._is_left[members][:, left], self._limits[left], np.inf)
        masses *= (self._normals[left] @ draws <= limits[..., None]).all(axis=1)
        return masses, (draws @ masses[..., None])[..., 0]

    def _interval(self, members: Ints, z: Floats) -> tuple[Floats, Floats]:
        """What the faces that end on the next axis leave of it, given the axes so far."""
        axis, ends_here = z.shape[1], self._last[members] == z.shape[1]
        slopes, is_beyond = self._factor[members, axis], not axis and self._side is Side.BEYOND
        is_upper = slopes > 0
        if is_beyond:
            is_upper[np.arange(len(members)), self._own[members]] = False
        sides = []
        for chosen, far in ((ends_here & ~is_upper, -np.inf), (ends_here & is_upper, np.inf)):
            faces = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
            cells = np.arange(len(members))[:, None], faces
            slope = np.where(chosen[cells], slopes[cells], 1.0)
            ends = np.where(chosen[cells], self._limits[faces] / slope, far)[..., None]
            if axis and faces.size:
                ends = ends - (self._factor[members[:, None], :axis, faces] / slope[..., None]) @ z
            sides.append(ends.min(axis=1, initial=far) if far > 0 else ends.max(1, initial=far))
        return sides[0], sides[1]
