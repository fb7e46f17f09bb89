"""Rows and costs as the simplex method takes them: scaled, with margins, and without ties."""

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.kernels.layout import ROW, Rows

# Of the sum of the terms' sizes: more than a sum of this many terms is off by.
_ROUNDING = 1e-13
# Costs are shifted by about this share, so that the simplex method meets no ties.
PERTURBATION = 1e-11


def row_scales(largest: Floats, limits: Floats) -> Floats:
    """Each row's largest coefficient, or else the size of its limit, or else 1."""
    return np.where(largest > 0, largest, np.where(limits != 0, np.abs(limits), 1.0))


def unit_rows(matrix: Floats, limits: Floats) -> Floats:
    """Scaled lines [coefficients, limit]."""
    scales = row_scales(np.abs(matrix).max(axis=1), limits)
    return np.column_stack([matrix, limits]) / scales[:, None]


def margin(coefficients: Floats, reach: Floats, sizes: Floats | float = 0.0) -> Floats:
    """For rounding in coefficients.x, where |x| <= reach, plus terms of these sizes."""
    return _ROUNDING * (np.abs(coefficients) @ reach + sizes)


def packed_rows(coefficients: Floats, limits: Floats, reach: Floats, sizes: Floats) -> Rows:
    """`sizes` are those of what the limits were summed from."""
    rows = np.zeros(len(limits), ROW)
    rows["coefficients"][:, : len(reach)], rows["limit"] = coefficients, limits
    rows["margin"] = margin(coefficients, reach, sizes)
    return rows


def perturbed(cost: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The new costs, and the most that they add. Each adds most at its bound nearer to zero."""
    least = np.abs(cost).min(axis=-1, where=cost != 0, initial=1.0, keepdims=True)
    from_lower = np.abs(lower) <= np.abs(upper)
    anchor = np.where(from_lower, lower, upper)
    spread = np.random.default_rng(0).uniform(0.5, 1.0, cost.shape[-1])
    change = PERTURBATION * spread * np.maximum(np.abs(cost), least)
    change *= np.where(from_lower, -1.0, 1.0) / np.maximum(1.0, np.abs(anchor))
    return cost + change, (change * anchor).sum(axis=-1)
