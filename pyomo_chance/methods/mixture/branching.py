"""Where to split a box: at what the relaxation's point gains most from."""

import math

import numpy as np
from scipy.special import ndtr

from pyomo_chance.arrays import Floats, Mask
from pyomo_chance.methods.mixture.relaxation import Box, Component, Relaxation

# A column, the upper bound of the first part, and the lower bound of the second.
Split = tuple[int, float, float]
_NARROW = 1e-7


def choose_split(
    relaxation: Relaxation, box: Box, point: Floats | None, integer: Mask, risk: float
) -> Split | None:
    """None if no split can help."""
    if point is None:
        return _widest_level(relaxation, box)
    errors = [error for c in relaxation.components for error in _errors(relaxation, c, box, point)]
    error, split = max(errors, key=lambda entry: entry[0], default=(0.0, None))
    x = point[: relaxation.width]
    fractions = np.where(integer, np.abs(x - np.round(x)), 0.0)
    if fractions.max(initial=0.0) > 1e-6 and error < 0.02 * risk:
        column = int(fractions.argmax())
        return column, math.floor(x[column]), math.ceil(x[column])
    if split is None or error <= 1e-10:
        return None
    column, at, _ = split
    return (
        (column, math.floor(at), math.floor(at) + 1)
        if column < len(x) and integer[column]
        else split
    )


def _errors(
    relaxation: Relaxation, c: Component, box: Box, point: Floats
) -> list[tuple[float, Split]]:
    """The probability that the point owes to the width of z, and to an s above the true one."""
    x = np.append(point[: relaxation.width], 1.0)
    mean, std = c.mean @ x, max(float(np.linalg.norm(c.spread @ x)), 1e-12)
    is_capped = mean > 0 and box.lower[c.z] > -np.inf
    granted = ndtr(-mean / (max(point[c.s], std) if is_capped else std))
    errors = []
    if (split := _level_split(c, box)) is not None:
        errors.append((c.weight * (point[c.y] - granted), split))
    if is_capped and (split := _cap_split(relaxation, c, box, point)) is not None:
        errors.append((c.weight * (granted - ndtr(-mean / std)), split))
    return errors


def _level_split(c: Component, box: Box) -> Split | None:
    low, high = box.lower[c.z], box.upper[c.z]
    if high - low < _NARROW or high < -7:
        return None
    if low < 0 < high:  # the upper part is then convex
        return c.z, 0.0, 0.0
    at = high - 1 if low == -np.inf else min((low + high) / 2, max(low, 0) * 1.5 + 1)
    return c.z, at, at


def _cap_split(relaxation: Relaxation, c: Component, box: Box, point: Floats) -> Split | None:
    free, diagonal, _ = relaxation.curvature(c, box)
    columns = np.append(free, c.w)
    low, high, at = box.lower[columns], box.upper[columns], point[columns]
    if not np.isfinite(high - low).all():
        return None
    excess = np.append(diagonal, 1.0) * (at - low) * (high - at)
    k = int(excess.argmax())
    if high[k] - low[k] < _NARROW * max(1.0, abs(at[k])):
        return None
    middle = 0.75 * at[k] + 0.125 * (low[k] + high[k])
    return int(columns[k]), middle, middle


def _widest_level(relaxation: Relaxation, box: Box) -> Split | None:
    def mass(c: Component) -> float:
        return c.weight * float(ndtr(box.upper[c.z]) - ndtr(box.lower[c.z]))

    widest = max(relaxation.components, key=mass, default=None)
    return None if widest is None or mass(widest) < 1e-3 else _level_split(widest, box)
