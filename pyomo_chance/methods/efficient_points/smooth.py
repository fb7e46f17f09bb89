"""The oracle for a log-concave distribution function F: min u.z subject to log F(z) >= log p."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, sums_by
from pyomo_chance.backends.registry import Backends
from pyomo_chance.methods.efficient_points.oracle import Oracle
from pyomo_chance.problem.nonlinear import FunctionRows
from pyomo_chance.problem.program import Program

# No coordinate goes beyond a quantile so high that, together, they leave this share of the risk.
_NEGLIGIBLE = 1e-7
_NEWTON_STEPS = 20


class Standardized(ABC):
    """Y[r] = centre[r] + scale[r] * X[coordinate[r]], where X is about one wide.

    Rows that move together share a coordinate. A row with nothing random in it has scale 0.
    """

    centre: Floats
    scale: Floats
    coordinate: Ints
    size: int

    @abstractmethod
    def quantiles(self, tails: Floats) -> Floats:
        """For each coordinate, the least z with P(X > z) <= tail."""

    @abstractmethod
    def log_cdf(self, z: Floats) -> tuple[float, Floats]:
        """log P(X <= z), which is concave, and its gradient."""

    def rows_at(self, z: Floats) -> Floats:
        random, rows = self.scale > 0, self.centre.copy()
        rows[random] += self.scale[random] * z[self.coordinate[random]]
        return rows


class SmoothOracle(Oracle):
    is_convex = True

    def __init__(self, law: Standardized, risk: float, backends: Backends) -> None:
        self._law, self._risk, self._backends = law, risk, backends
        self._low = law.quantiles(np.full(law.size, risk))
        self.floor, self.spread = law.rows_at(self._low), np.zeros(len(law.scale))
        if law.size > 1 and risk > 0:
            self._high = law.quantiles(np.full(law.size, _NEGLIGIBLE * risk / law.size))
            self.spread = law.scale

    def _cheapest(self, weights: Floats, slack: float) -> tuple[Floats, float]:
        law, random = self._law, self._law.scale > 0
        weights = sums_by(law.coordinate[random], weights[random], law.size)
        priced = weights > 1e-9 * weights.max()
        # Boole's inequality puts this point in Z. A coordinate without a price stays at the top.
        start = np.minimum(law.quantiles(self._risk * weights / weights.sum()), self._high)
        start = np.where(priced, start, self._high)
        z, value, slopes = self._onto_boundary(start, priced)
        bound = self._bound(weights, z, value, slopes)
        if priced.sum() > 1 and weights @ (z - self._low) - bound > slack:
            z, value, slopes = self._onto_boundary(self._minimize(weights, z, priced), priced)
            bound = max(bound, self._bound(weights, z, value, slopes))
        return law.rows_at(z), bound

    def _margin(self, z: Floats) -> tuple[float, Floats]:
        """log F - log p in units of -log p, with its gradient."""
        self._backends.clock.check()
        unit = -math.log1p(-self._risk)
        value, slopes = self._law.log_cdf(z)
        return value / unit + 1, slopes / unit

    def _minimize(self, weights: Floats, start: Floats, priced: Mask) -> Floats:
        """The Lagrangian's curvature in a coordinate grows with its weight, hence the scaling."""
        stretch = 1 / np.sqrt(weights[priced] / weights.max())

        def point(step: Floats) -> Floats:
            z = start.copy()
            z[priced] += stretch * step
            return z

        def margin(step: Floats) -> tuple[float, Floats]:
            value, slopes = self._margin(point(step))
            return value, slopes[priced] * stretch

        ends = ((end - start)[priced] / stretch for end in (self._low, self._high))
        rows = FunctionRows(margin, np.zeros(1), np.full(1, np.inf))
        program = replace(Program.box(weights[priced] * stretch, *ends), nonlinear=(rows,))
        step = self._backends.open(program).solve(np.zeros(len(stretch)), gap=1e-6).x
        return start if step is None else point(step)

    def _onto_boundary(self, z: Floats, priced: Mask) -> tuple[Floats, float, Floats]:
        """Moves the priced coordinates together until F = p, so that the point is efficient."""
        value, slopes = self._margin(z)
        for _ in range(_NEWTON_STEPS):
            moving = priced & (z > self._low if value > 0 else z < self._high)
            rate = slopes[moving].sum()
            if abs(value) <= 1e-8 or not moving.any():
                break
            shift = np.clip(-value / rate, -1.0, 1.0) if rate > 0 else -np.sign(value)
            z = np.clip(z + shift * moving, self._low, self._high)
            value, slopes = self._margin(z)
        return z, value, slopes

    def _bound(self, weights: Floats, z: Floats, value: float, slopes: Floats) -> float:
        """The least cost on the far side of the tangent at z, a continuous knapsack. It is valid
        wherever z lies, and exact at the optimum."""
        needed = slopes @ (z - self._low) - value - 2 * _NEGLIGIBLE / (1 - self._risk)
        rates = weights[slopes > 0] / slopes[slopes > 0]
        savings = np.minimum(weights - rates[:, None] * slopes, 0.0) @ (self._high - self._low)
        return float((rates * needed + savings).max(initial=0.0))
