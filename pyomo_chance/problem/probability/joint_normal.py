"""P(spread @ z <= limits) for standard normal z, of any rank, with its derivatives and errors.

A likely event is found from its complement, as the sum over the faces of the chance that one is
the first to fail. Those terms are small, and so are their errors. Rules come in grades, each
with about four times the points of the last, and repeat exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, sums_by
from pyomo_chance.problem.probability.separation import FLAT, Check, Integrals, Side, density

# An integral's error is taken to be at most so many of its standard errors.
STANDARD_ERRORS = 5.0
_NEGLIGIBLE = 1e-10  # of the likeliest failure. Such a face counts as independent of the rest.
# Of correlated faces, only so many of the likeliest are integrated. The others add to the error.
MOST_LINKED = 600


@dataclass(frozen=True)
class Slopes:
    """Henrion and Moeller: a limit's derivative is the density there, times the probability of
    the other faces given that this one is at its limit. That probability is the face's share."""

    shares: Floats
    gradient: Floats
    errors: Floats  # of the gradient. They are independent, so they add in squares.
    turns: Floats  # the derivatives in each face's normal, across itself, if they were asked for


class Polytope:
    """Rows must not be zero. Those that point the same way make one face, with a unit normal."""

    def __init__(self, spread: Floats, limits: Floats, check: Check = lambda: None) -> None:
        from scipy.special import ndtr

        self._check, norms = check, np.linalg.norm(spread, axis=1)
        self._labels, self.face_of_row = twins(spread / norms[:, None])
        self.normals = spread[self._labels] / norms[self._labels, None]
        levels = np.clip(limits / norms, -40.0, 40.0)
        order = np.argsort(levels, kind="stable")
        # The row that sets each face's limit.
        self.leaders = order[np.unique(self.face_of_row[order], return_index=True)[1]]
        self.limits = levels[self.leaders]
        self.tails = ndtr(-self.limits)
        near = np.flatnonzero(self.tails > max(_NEGLIGIBLE * self.tails.max(initial=0.0), 1e-17))
        near = near[np.argsort(self.limits[near], kind="stable")]
        self._block = np.arange(len(self.limits))  # faces of different blocks are independent
        self._block[near] = near[_components(self.normals[near] @ self.normals[near].T)]
        linked = near[np.bincount(self._block)[self._block[near]] > 1]
        self._linked, self._left_out = linked[:MOST_LINKED], linked[MOST_LINKED:]
        self._block[self._left_out] = self._left_out
        self._found: dict[int, tuple[Floats, Floats]] = {}
        self._known_slopes: dict[tuple[int, bool], Slopes] = {}

    def work(self, grade: int) -> float:
        """For the probability. Its slopes take up to twice that."""
        return sum(part.work(grade) for _, part in self._parts)

    def probability(self, grade: int) -> tuple[float, float]:
        """And its error, which is zero where it is a product of one-dimensional terms."""
        holding, errors = self._by_block(grade)
        error = np.linalg.norm(errors * _product_of_others(holding))
        return float(holding.prod()), float(
            STANDARD_ERRORS * error + self.tails[self._left_out].sum()
        )

    def slopes(self, grade: int, with_turns: bool = False) -> Slopes:
        if (grade, with_turns) not in self._known_slopes:
            self._known_slopes[grade, with_turns] = self._slopes(grade, with_turns)
        return self._known_slopes[grade, with_turns]

    def _slopes(self, grade: int, with_turns: bool) -> Slopes:
        holding, block_errors = self._by_block(grade)
        shares, errors = np.ones(len(self.limits)), np.zeros(len(self.limits))
        turns = np.zeros(self.normals.shape)
        if len(linked := self._linked):
            found = self._facets.integrate(grade, self._check, with_turns)
            shares[linked], errors[linked] = found.values, found.errors
            if with_turns:
                along = (found.values * self.limits[linked])[:, None] * self.normals[linked]
                turns[linked] = along - found.moments @ self._frame[1]
        elsewhere = _product_of_others(holding)[self._block]
        # The other blocks' errors are common to many faces, so they do not cancel among them.
        relative = np.square(block_errors / (np.maximum(holding, block_errors) + 1e-300))
        common = np.sqrt(np.maximum(relative.sum() - relative[self._block], 0.0) * len(shares))
        errors = STANDARD_ERRORS * np.hypot(errors, shares * common)
        if len(self._left_out):  # nothing is known of any share then
            errors = np.full(len(shares), np.sqrt(len(shares)))
        scale = elsewhere * density(self.limits)
        if with_turns:  # a face that turns towards an independent one also moves against it
            turns = scale[:, None] * (turns + shares[:, None] * self._pull(scale * shares, holding))
        return Slopes(shares * elsewhere, scale * shares, scale * errors, turns)

    def _pull(self, gradient: Floats, holding: Floats) -> Floats:
        """For each face, minus the mean of z within all the other blocks."""
        pulls = np.zeros(self.normals.shape)
        np.add.at(pulls, self._block, gradient[:, None] * self.normals)
        return (pulls.sum(axis=0) - pulls[self._block]) / max(holding.prod(), 1e-300)

    def edges(self, linked_only: bool = False) -> Floats:
        """Roughly the mixed derivatives in two limits, as a step needs them: on each face, the
        density of draws for which the nearest other face is at its limit."""
        near = np.flatnonzero(self.tails > 1e-6 * self.tails.max(initial=0.0))
        near = np.intersect1d(near, self._linked) if linked_only else near
        near = near[np.argsort(self.limits[near], kind="stable")[:MOST_LINKED]]
        normals, limits, width = self.normals[near], self.limits[near], 0.25
        count = int(np.clip(2e7 // max(len(near), 1) ** 2, 128, 2048))
        draws = np.random.default_rng(0).standard_normal((normals.shape[1], count))
        excess, correlation = normals @ draws - limits[:, None], normals @ normals.T
        edges = np.zeros((len(self.limits),) * 2)
        for j, rho in enumerate(correlation):
            self._check()
            stds = np.sqrt(np.maximum(1 - rho * rho, FLAT))
            given = (excess - np.outer(rho, excess[j])) / stds[:, None]
            given[j] = -40.0
            kernel = density(given.max(axis=0) / width) / (width * count)
            nearest = sums_by(given.argmax(axis=0), kernel, len(near))
            edges[near[j], near] = density(limits[j]) * nearest / stds
        return (edges + edges.T) / 2 * (not linked_only or self._block[:, None] == self._block)

    def _by_block(self, grade: int) -> tuple[Floats, Floats]:
        """The probability that each block holds, and its standard error, at its first face."""
        if grade not in self._found:
            count = len(self.limits)
            holding, variances = 1 - self.tails, np.zeros(count)
            holding[self._linked] = 1.0
            for (own, part), sign in zip(self._parts, (-1.0, 1.0)):
                found, blocks = part.integrate(grade, self._check), self._block[self._linked[own]]
                holding[blocks] = sign < 0
                holding += sign * sums_by(blocks, found.values, count)
                variances += sums_by(blocks, np.square(found.errors), count)
            self._found[grade] = np.clip(holding, 0.0, 1.0), np.sqrt(variances)
        return self._found[grade]

    @cached_property
    def _frame(self) -> tuple[Floats, Floats]:
        """The linked faces in as few axes as they need, and those axes."""
        normals = self.normals[self._linked]
        if normals.shape[1] <= len(normals):
            return normals, np.eye(normals.shape[1])
        axes, triangle = np.linalg.qr(normals.T)
        return triangle.T, axes.T

    @cached_property
    def _parts(self) -> list[tuple[Ints, Integrals]]:
        """The failures of likely blocks, and then the unlikely blocks as they are."""
        if not len(linked := self._linked):
            return []
        block, order = self._block[linked], np.arange(len(linked))
        expected = sums_by(block, self.tails[linked], len(self.limits))[block]
        is_likely = (self.tails[block] < 0.7) & (expected < 5)
        failing, whole = order[is_likely], order[~is_likely & (block == linked)]
        before = order < failing[:, None]
        parts = [(failing, self._integrals(failing, Side.BEYOND, before))]
        return [*parts, (whole, self._integrals(whole, Side.INSIDE))] if len(whole) else parts

    @cached_property
    def _facets(self) -> Integrals:
        return self._integrals(np.arange(len(self._linked)), Side.ON)

    def _integrals(self, own: Ints, side: Side, among: Mask | bool = True) -> Integrals:
        linked = self._linked
        others = (self._block[linked[own], None] == self._block[linked]) & among
        labels = self._labels[linked[own]]
        return Integrals(self._frame[0], self.limits[linked], own, others, side, labels)


def twins(normals: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal unit rows, and each row's set."""
    order = np.argsort(normals @ np.cos(np.square(np.arange(1.0, 1 + normals.shape[1]))))
    is_new = np.square(np.diff(normals[order], axis=0, prepend=np.inf)).sum(axis=1) > FLAT
    first = np.empty(len(order), np.intp)
    if len(order):
        first[order] = np.minimum.reduceat(order, np.flatnonzero(is_new))[np.cumsum(is_new) - 1]
    return np.unique(first, return_inverse=True)


def tangent_allowance(errors: Floats, down: Floats, up: Floats) -> tuple[Floats, float]:
    """Slopes and a constant that lie above the error of gradient @ step, for any one step between
    -down and up. A root lies below its tangent, and a square below its secant."""
    down = np.maximum(down, 0.1)
    up = np.maximum(up, down)
    constant = float(np.sqrt(np.square(errors) @ (down * up)))
    return np.square(errors) * (up - down) / (2 * constant or 1.0), constant


def _components(correlation: Floats) -> Ints:
    """For each row, the first that is correlated with it, directly or through others."""
    linked, first = np.abs(correlation) > 1e-13, np.arange(len(correlation))
    while len(first) and np.any((lowest := np.where(linked, first, len(first)).min(1)) < first):
        first = lowest[lowest]
    return first


def _product_of_others(values: Floats) -> Floats:
    before, after = np.cumprod(np.append(1.0, values)), np.cumprod(np.append(1.0, values[::-1]))
    return before[:-1] * after[-2::-1]
