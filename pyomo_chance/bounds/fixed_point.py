"""The limit of the iterations (24) and (26), which raise a level until it no longer rises.

A step rises above its level exactly when the level is below the limit, and then it ends at a
valid bound. So any level may be tried. The paper tries the last bound, which converges linearly
and slowly; here the levels are extrapolated from the last two steps.
"""

import math
from collections.abc import Callable

_MOST_STEPS = 100
_DAMPING = 0.95


def climb(
    step: Callable[[float], float],
    lower: float,
    report: Callable[[float], None],
    tolerance: float,
    noise: float,
    enough: float = math.inf,
) -> float:
    """From the valid bound `lower` to within `tolerance` of the limit, or to `enough`.

    A rise below `noise` does not count.
    """
    upper, level, last = math.inf, lower, None
    for _ in range(_MOST_STEPS):
        rise = step(level) - level
        if rise > noise:
            lower, guess = max(lower, level + rise), level + rise
            report(lower)
            if last is not None:
                ratio = rise / (last[1] - rise) if last[1] > rise else math.inf
                guess = level + min(_DAMPING * ratio, 100.0) * (level - last[0])
            last, guess = (level, rise), min(guess, lower + 0.8 * (upper - lower))
        else:
            upper = level
            guess = (lower + upper) / 2
        if lower >= enough or upper - lower <= 1.5 * tolerance:
            break
        level = max(guess, lower + tolerance)
    return lower
