"""The exact probability of rows under a normal or mixture law, as smooth functions of x."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, stacked
from pyomo_chance.expressions.derivatives import values_and_jacobian
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.probability.joint_normal import normal_cdf_and_gradient
from pyomo_chance.problem.rows.factored import ONE

STANDARD = NormalDist()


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
        q = _mixture_quantile(weights, means, stds, risk)
        z = np.clip((q - means) / stds, -1e6, 1e6)
        shares = weights / stds * np.exp((np.min(z * z) - z * z) / 2)
        slopes = np.zeros(len(point))
        for (mean, spread), loading, share, pull in zip(parts, loadings, shares, z / stds):
            slopes += share * (mean.toarray()[0] + pull * (loading @ spread))
        return q, self._in_x(slopes / shares.sum(), jacobian)

    @cached_property
    def _separable(self) -> list[tuple[Matrix, Floats]]:
        """By component: the random rows' means as a map, and their constant loadings."""
        width = self.maps[0][0][0].shape[1]
        return [
            (
                stacked([mean for mean, _ in parts], width),
                np.array([spread[:, [-1]].toarray()[:, 0] for _, spread in parts]),
            )
            for parts in zip(*(self.maps[row] for row in self.random))
        ]

    @property
    def has_steady_row(self) -> bool:
        """Whether a separable row has no variance in some component, where P then jumps."""
        return not all(spread.any(axis=1).all() for _, spread in self._separable)

    def probability(self, x: Floats) -> tuple[float, Floats]:
        """That all random rows hold, for separable ones."""
        point, jacobian = self._lifted(x[: self.chance.rows.width])
        if not np.isfinite(point).all():
            return math.nan, np.zeros(self.chance.rows.width)
        total, slopes = 0.0, np.zeros(len(point))
        for weight, (means, spread) in zip(self.weights, self._separable):
            value, gradient = normal_cdf_and_gradient(spread, -(means @ point))
            total += weight * value
            slopes -= weight * (gradient @ means)
        return total, self._in_x(slopes, jacobian)


def _mixture_quantile(weights: Floats, means: Floats, stds: Floats, risk: float) -> float:
    own = means - STANDARD.inv_cdf(risk) * stds
    low, high = own.min(), own.max()
    parts = list(zip(weights.tolist(), means.tolist(), (math.sqrt(2) * stds).tolist()))

    def excess(q: float) -> float:
        return sum(w * math.erfc((q - mean) / scale) for w, mean, scale in parts) / 2 - risk

    if excess(low) <= 0 or excess(high) >= 0:
        return float(low if excess(low) <= 0 else high)
    from scipy.optimize import brentq

    return float(brentq(excess, low, high, xtol=1e-14 * (high - low), maxiter=500))
