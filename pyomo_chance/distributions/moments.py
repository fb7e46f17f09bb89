"""Expected values under a law, in closed form or by quadrature. Never by sampling."""

import math
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.distributions.laws import (
    GaussianLaw,
    IndependentLaw,
    Law,
    MomentLaw,
    SampledLaw,
)


def product_moment(law: Law, entries: list[int]) -> float:
    """E of the product of these entries, with repeats. NaN where the law does not tell."""
    if isinstance(law, MomentLaw):
        return product_moment(law.normal, entries) if len(entries) <= 2 else math.nan
    if isinstance(law, GaussianLaw):
        moments = []
        for mean, factor in zip(law.means, law.factors):
            rows = factor[entries] if len(entries) > 1 else np.zeros((1, 1))
            covariance = rows @ rows.T
            covariance = covariance.toarray() if hasattr(covariance, "toarray") else covariance
            moments.append(_normal_moment(mean[entries], covariance, list(range(len(entries)))))
        return float(law.weights @ moments)
    if isinstance(law, IndependentLaw):
        powers = zip(*np.unique(entries, return_counts=True))
        return math.prod(_power_moment(law.marginal(entry), int(k)) for entry, k in powers)
    if isinstance(law, SampledLaw) and law.mean is not None and len(entries) == 1:
        return float(law.mean[entries[0]])
    return math.nan


def _power_moment(marginal: Any, order: int) -> float:
    """SciPy integrates moments that it has no formula for, even where they do not exist."""
    if order > 1 and not np.isfinite(marginal.var()):
        return math.nan
    return _quietly(marginal.mean if order == 1 else lambda: marginal.moment(order))


def _normal_moment(mean: Floats, covariance: Floats, left: list[int]) -> float:
    """Stein's identity: E[a f] = E[a] E[f] + the sum of Cov(a, b) E[df/db]."""
    if not left:
        return 1.0
    first, *rest = left
    moment = mean[first] * _normal_moment(mean, covariance, rest)
    for other in rest:
        remaining = [k for k in rest if k != other]
        moment += covariance[first, other] * _normal_moment(mean, covariance, remaining)
    return float(moment)


def integral(law: Law, entry: int, function: Callable[[Any], Any]) -> float:
    """E of a function of one entry. NaN where it is unknown, or the quadrature fails."""
    if isinstance(law, IndependentLaw) and law.is_discrete:
        marginal = law.marginal(entry)
        return _quietly(lambda: marginal.expect(function, maxcount=10**6, tolerance=1e-14))
    if isinstance(law, IndependentLaw):
        return _quadrature(law.marginal(entry), function)
    if not isinstance(law, GaussianLaw):
        return math.nan
    from scipy.stats import norm

    total = 0.0
    for weight, mean, factor in zip(law.weights, law.means[:, entry], law.factors):
        std = math.sqrt((factor[[entry]] ** 2).sum())
        total += weight * (_quadrature(norm(mean, std), function) if std else function(mean))
    return float(total)


def _quadrature(marginal: Any, function: Callable[[Any], Any]) -> float:
    """Piece by piece between quantiles, in units of the spread, so that no mass is missed."""
    from scipy.integrate import quad

    median, spread = marginal.median(), marginal.ppf(0.75) - marginal.ppf(0.25)
    knots = (marginal.ppf([0, 1e-6, 0.01, 0.25, 0.5, 0.75, 0.99, 1 - 1e-6, 1]) - median) / spread

    def integrand(t: float) -> float:
        density = marginal.pdf(median + spread * t) * spread
        return float(function(median + spread * t) * density) if density > 1e-290 else 0.0

    tolerance = 1e-12 * max(abs(integrand(t)) for t in knots[2:-2] + 1e-3 * np.diff(knots)[2:-1])
    pieces = pairwise(knots)
    return _quietly(
        lambda: sum(quad(integrand, a, b, epsabs=tolerance, limit=200)[0] for a, b in pieces)
    )


def _quietly(compute: Callable[[], Any]) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return float(compute())
        except Warning:
            return math.nan
