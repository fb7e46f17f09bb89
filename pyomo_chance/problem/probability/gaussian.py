"""The exact probability of rows under a normal or mixture law, as smooth functions of x."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, sums_by
from pyomo_chance.expressions.derivatives import values_and_jacobian
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.probability.formulas import moments, narrow_law
from pyomo_chance.problem.probability.integration import can_hold
from pyomo_chance.problem.probability.joint_normal import Polytope
from pyomo_chance.problem.rows.factored import ONE

STANDARD = NormalDist()
Cells = Sequence[tuple[int, int]]  # each a component and a row


@dataclass(frozen=True)
class GaussianRows:
    """For a constraint whose rows are affine in Gaussian data. Gradients are in x."""

    chance: LawChance

    @property
    def weights(self) -> Floats:
        assert self.chance.rows.gaussian is not None
        return self.chance.rows.gaussian.weights

    @cached_property
    def maps(self) -> list[list[tuple[Matrix, Matrix]]]:
        """By row and component, linear maps of [x, pieces, 1]: the row's mean, and its loadings
        on standard normals."""
        rows = self.chance.rows
        law = rows.gaussian
        assert law is not None
        components = [
            (sparse.csr_array(np.append(mean, 1.0)[None]), sparse.csr_array(factor.T))
            for mean, factor in zip(law.means, law.factors)
        ]
        row_maps = map(rows.row_map, range(rows.height))
        return [[(mean @ b, factor @ b[:-1]) for mean, factor in components] for b in row_maps]

    @cached_property
    def random(self) -> Ints:
        """The rows that are not certain. The others simply have to hold."""
        terms = self.chance.rows.terms
        return np.unique(terms.row[terms.feature != ONE])

    @property
    def certain(self) -> Ints:
        return np.setdiff1d(np.arange(self.chance.rows.height), self.random)

    @property
    def is_separable(self) -> bool:
        """Whether no random number multiplies a variable."""
        terms = self.chance.rows.terms
        return bool(np.all((terms.feature == ONE) | (terms.column == ONE)))

    def _lifted(self, x: Floats) -> tuple[Floats, Matrix | None]:
        """[x, pieces, 1], and the pieces' Jacobian."""
        rows = self.chance.rows
        values, jacobian = values_and_jacobian(rows.pieces, x) if rows.pieces else ((), None)
        return np.concatenate([x, values, [1.0]]), jacobian

    def _in_x(self, slopes: Floats, jacobian: Matrix | None) -> Floats:
        width = self.chance.rows.width
        return slopes[:width] if jacobian is None else slopes[:width] + slopes[width:-1] @ jacobian

    def quantile(self, x: Floats, row: int, weights: Floats, risk: float) -> tuple[float, Floats]:
        """The value q that the row exceeds with probability `risk`, under these weights.

        q <= 0 is Hu, Sun and Zhu's (8) in the row's own units. Its gradient is that of the
        probability, divided by the probability's slope in q, so it never fades in the tails.
        """
        point, jacobian = self._lifted(x[: self.chance.rows.width])
        parts = [part for part, weight in zip(self.maps[row], weights) if weight > 0]
        weights = weights[weights > 0]
        means = np.array([(mean @ point)[0] for mean, _ in parts])
        loadings = [spread @ point for _, spread in parts]
        stds = np.array([np.linalg.norm(loading) for loading in loadings])
        stds = np.maximum(stds, 1e-12 * max(np.abs(means).max(), stds.max()) + 1e-150)
        if not np.isfinite(means + stds).all():
            return math.nan, np.zeros(self.chance.rows.width)
        q = mixture_quantile(weights, means, stds, risk)
        z = np.clip((q - means) / stds, -1e6, 1e6)
        shares = weights / stds * np.exp((np.min(z * z) - z * z) / 2)
        slopes = np.zeros(len(point))
        for (mean, spread), loading, share, pull in zip(parts, loadings, shares, z / stds):
            slopes += share * (mean.toarray()[0] + pull * (loading @ spread))
        return q, self._in_x(slopes / shares.sum(), jacobian)

    def _polytopes(
        self, x: Floats, without: Cells = ()
    ) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        """For each component that can hold: the rows that can fail, their spread and limits."""
        rows, law = self.chance.rows, narrow_law(self.chance.rows)
        for k in range(len(law.weights)):
            means, spread, certain = moments(rows, law.means[k], law.factors[k], x[: rows.width])
            certain[[row for component, row in without if component == k]] = True
            live = self.random[~certain[self.random]]
            if can_hold(means[live], spread[live]):
                yield k, live, spread[live], -means[live]

    def smooth_pieces(self, x: Floats) -> Iterator[Cells]:
        """Parallel rows that tie at x make a kink. Near it, the probability is the least of those
        without all but one row of each tie. These are the rows to leave out."""
        ties = []
        for k, live, spread, limits in self._polytopes(x):
            polytope, levels = Polytope(spread, limits), limits / np.linalg.norm(spread, axis=1)
            faces = polytope.face_of_row
            is_tied = (levels < polytope.limits[faces] + 1e-3) & (levels < 6)
            for face in np.flatnonzero(np.bincount(faces[is_tied]) > 1):
                ties.append([(k, int(row)) for row in live[is_tied & (faces == face)]])
        for kept in itertools.product(*ties):
            yield [cell for tie in ties for cell in tie if cell not in kept]

    def probability(self, x: Floats, grade: int, without: Cells = ()) -> tuple[float, Floats]:
        """That the random rows hold, by the rule of that grade."""
        point, jacobian = self._lifted(x[: self.chance.rows.width])
        if not np.isfinite(point).all():
            return math.nan, np.zeros(self.chance.rows.width)
        total, slopes = 0.0, np.zeros(len(point))
        for k, live, spread, limits in self._polytopes(x, without):
            polytope = Polytope(spread, limits)
            found = polytope.slopes(grade, not self.is_separable)
            stds = np.linalg.norm(spread[polytope.leaders], axis=1)
            outwards = (found.gradient * polytope.limits)[:, None] * polytope.normals
            rates = -found.gradient / stds, (found.turns - outwards) / stds[:, None]
            total += self.weights[k] * polytope.probability(grade)[0]
            slopes += self.weights[k] * self.chained(k, live[polytope.leaders], *rates)
        return total, self._in_x(slopes, jacobian)

    def chained(self, component: int, rows: Ints, by_mean: Floats, by_spread: Floats) -> Floats:
        """Derivatives in some rows' means and loadings, as one in [x, pieces, 1]."""
        own, law = self.chance.rows, narrow_law(self.chance.rows)
        terms, width = own.terms, own.width + len(own.pieces) + 1
        by_feature = np.zeros((terms.feature_count + 1, terms.height))
        by_feature[:, rows] = np.outer(np.append(law.means[component], 1.0), by_mean)
        by_feature[:-1, rows] += law.factors[component] @ by_spread.T
        slopes = terms.coefficient * by_feature[terms.feature, terms.row]
        return sums_by(terms.column % width, slopes, width)


def has_formula(law: LawChance) -> bool:
    """Whether it is affine in normal or mixture data, at a level that those can meet."""
    is_gaussian = law.rows.is_normal or law.rows.gaussian is not None
    return is_gaussian and not law.rows.has_moments and law.risk > 0


def is_joint(law: LawChance) -> bool:
    return len(GaussianRows(law).random) > 1


def lines_above_phi(low: float, high: float, points: Iterable[float]) -> list[tuple[float, float]]:
    """Slopes and offsets, valid over [low, high] whatever Phi's curvature there: of its secant,
    and of its tangents at these points."""
    from scipy.special import ndtr

    if high - low < 1e-9:
        return []
    slopes = [float(ndtr(high) - ndtr(low)) / (high - low), *map(STANDARD.pdf, points)]
    lines = []
    for slope in (slope for slope in slopes if slope > 1e-9):
        touch = math.sqrt(max(-2 * math.log(slope * math.sqrt(2 * math.pi)), 0.0))
        ends = np.array([low, high, min(max(touch, low), high)])
        lines.append((slope, float((ndtr(ends) - slope * ends).max())))
    return lines


def mixture_quantile(weights: Floats, means: Floats, stds: Floats, risk: float) -> float:
    own = means - STANDARD.inv_cdf(risk) * stds
    low, high = own.min(), own.max()
    parts = list(zip(weights.tolist(), means.tolist(), (math.sqrt(2) * stds).tolist()))

    def excess(q: float) -> float:
        return sum(w * math.erfc((q - mean) / scale) for w, mean, scale in parts) / 2 - risk

    if excess(low) <= 0 or excess(high) >= 0:
        return float(low if excess(low) <= 0 else high)
    from scipy.optimize import brentq

    return float(brentq(excess, low, high, xtol=1e-14 * (high - low), maxiter=500))
