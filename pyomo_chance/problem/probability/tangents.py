"""A constraint under a law, as linear rows that hold near a point."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.probability.formulas import exact_probability
from pyomo_chance.problem.probability.gaussian import GaussianRows
from pyomo_chance.problem.rows.factored import ONE
from pyomo_chance.problem.rows.random import RandomRows

_STEP = 1e-6
_GRADE = 2


def tangent_rows(law: LawChance, x: Floats) -> tuple[Floats, Floats, Floats]:
    """slopes @ (y - x) <= room, and how fast each room grows with the limit of each of its rows.

    That is left at zero for the probability of more than two rows.
    """
    rows, found = law.rows, []
    if rows.gaussian is not None:  # each row alone, which matters where one has no variance
        normal = GaussianRows(law)
        for row, share in enumerate(np.eye(rows.height)):
            value, slope = normal.quantile(x, row, normal.weights, law.risk)
            found.append((slope, max(-value, 0.0), share))
    if rows.gaussian is None or len(normal.random) > 1:
        probability = _probability(rows, x)
        if rows.gaussian is None:
            steps = _STEP * np.eye(len(x))
            slope = np.array([_probability(rows, x + h) - probability for h in steps]) / _STEP
        else:
            slope = normal.probability(x, _GRADE)[1]
        share = np.zeros(rows.height)
        for row in range(rows.height if rows.height <= 2 else 0):
            share[row] = (_probability(_loosened(rows, row), x) - probability) / _STEP
        found.append((-slope, max(probability - 1 + law.risk, 0.0), share))
    slopes, room, shares = map(np.array, zip(*found))
    return slopes, room, shares


def _probability(rows: RandomRows, x: Floats) -> float:
    estimate = exact_probability(rows, x)
    assert estimate is not None
    return estimate.probability


def _loosened(rows: RandomRows, row: int) -> RandomRows:
    terms = rows.terms
    new = {"row": row, "feature": ONE, "column": ONE, "coefficient": -_STEP}
    parts: dict[str, Any] = {
        name: np.insert(getattr(terms, name), terms.starts[row], new[name]) for name in new
    }
    return replace(rows, terms=replace(terms, **parts))
