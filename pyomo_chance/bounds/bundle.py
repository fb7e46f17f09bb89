"""The proximal cutting-plane method that finds a scenario's multipliers in the integer duals.

At a point (x, d) they should maximize (1 - d) zeta + d theta - multipliers.x, with Ahmed et al.'s
subproblems (11) and (10). Each solution of those is a cutting plane for that function. With a
quadratic penalty on the step, the model's maximum is a projection on the cone of the solutions.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.arrays import Floats


@dataclass(frozen=True)
class Step:
    multipliers: Floats
    hope: float  # the model's value there, which is the distance from the cone


class Bundle:
    """A line for each solution: the point, then 1 if it keeps the scenario, then 1 if it need not.
    A ray has two zeros."""

    def __init__(self, width: int) -> None:
        self.lines = np.zeros((0, width + 2))
        self.in_use = self.lines

    def add(self, point: Floats, is_kept: bool, is_ray: bool = False) -> bool:
        """Says whether it is new."""
        line = np.append(point, [is_kept and not is_ray, not (is_kept or is_ray)])
        if np.isnan(line).any() or (self.lines == line).all(axis=1).any():
            return False
        self.lines = np.vstack([self.lines, line])
        return True

    def step(self, x: Floats, dropped: float) -> Step:
        from scipy.optimize import nnls

        width = len(x)
        cone = self.lines.copy()
        cone[:, :width] -= cone[:, width:].sum(axis=1, keepdims=True) * x
        # A point that keeps the scenario also serves where it is dropped.
        cone = np.vstack([cone, np.append(np.zeros(width), [-1.0, 1.0])])
        target = np.append(np.zeros(width), [1 - dropped, dropped])
        try:
            weights = nnls(cone.T, target, maxiter=30 * len(cone))[0]
        except RuntimeError:  # giving up a cut is always valid
            return Step(0 * x, 0.0)
        residual = target - weights @ cone
        is_used = weights[:-1] > 1e-9
        self.in_use = self.lines[is_used]
        if len(self.lines) > 3 * (width + 2):
            is_used[-width:] = True
            self.lines = self.lines[is_used]
        distance = float(np.linalg.norm(residual))
        return Step(-residual[:width] / max(distance, 1e-300), distance)

    def restrict(self, cost: Floats, limit: float) -> None:
        """To the solutions of the subproblems with cost.x <= limit."""
        is_point = self.lines[:, -2:].any(axis=1)
        self.lines = self.lines[self.lines[:, :-2] @ cost <= np.where(is_point, limit, 0.0)]
