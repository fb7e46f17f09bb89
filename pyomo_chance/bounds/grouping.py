"""Scenario grouping, (5) of Ahmed et al.: a relaxation with fewer, larger scenarios.

A group fails if any of its scenarios does, and counts with the least of their probabilities.
"""

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Ints
from pyomo_chance.errors import ChanceError
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.rows.scenario import StackedRows


def default_group_count(budget: Budget) -> int:
    """The paper's choice: the least divisor of N above risk * N. If that is far above, or there is
    none but N, groups may differ in size."""
    total = len(budget.probabilities)
    failing = max(budget.count, math.ceil(budget.risk * total - 1e-9))
    divisor = next((k for k in range(failing + 1, total) if total % k == 0), total)
    is_near = divisor < total and divisor <= 4 * (failing + 1)
    return divisor if is_near else min(total, 2 * failing + 1)


def partition(chance: ScenarioChance, groups: Any) -> list[Ints]:
    """From None, a number of groups, or lists of the scenarios' positions."""
    total = chance.rows.count
    if groups is None:
        groups = default_group_count(chance.budget)
    if isinstance(groups, Integral) and not isinstance(groups, bool) and int(groups) >= 1:
        # Scenarios of like probability go together, since a group counts with its least.
        order = np.argsort(-chance.budget.probabilities, kind="stable")
        return np.array_split(order, min(int(groups), total))
    if isinstance(groups, Iterable) and not isinstance(groups, str):
        parts = [list(part) if isinstance(part, Iterable) else [] for part in groups]
        members = [member for part in parts for member in part]
        is_whole = all(parts) and all(isinstance(member, Integral) for member in members)
        if is_whole and sorted(members) == list(range(total)):
            return [np.array(part, dtype=np.intp) for part in parts]
    raise ChanceError(
        f"groups for {chance.name} must be a whole number of at least 1, or lists that together "
        f"hold each scenario's position from 0 to {total - 1} once."
    )


def grouped(chance: ScenarioChance, parts: list[Ints]) -> ScenarioChance:
    rows, size = chance.affine, max(map(len, parts))
    if size == 1:
        return chance
    least = np.array([chance.budget.probabilities[part].min() for part in parts])
    budget = Budget(least, chance.risk).among(np.arange(len(parts)))
    if budget is None:  # all groups may fail at once
        return no_chance(rows.width)
    members = np.concatenate([np.resize(part, size) for part in parts])  # small ones repeat
    pairs = np.repeat(members, rows.height), np.tile(np.arange(rows.height), len(members))
    return ScenarioChance(chance.name, StackedRows(*rows.select(*pairs), len(parts)), budget)


def no_chance(width: int) -> ScenarioChance:
    """One scenario that always holds, so that a method for scenarios sees the rest of a model."""
    rows = StackedRows(sparse.csr_array((1, width)), -np.ones(1), 1)
    return ScenarioChance("no chance constraint", rows, Budget(np.ones(1), 0.0))
