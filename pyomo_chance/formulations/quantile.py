"""One row with one random term (exact): a(x) + xi b(x) <= 0 holds often enough exactly when it
holds at the upper quantile of xi where b >= 0, and at the lower one where b <= 0."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats
from pyomo_chance.formulations.base import add_scenario_rows
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.chance import Chance, LawChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.probability.formulas import independent_marginals
from pyomo_chance.problem.rows.factored import ONE, FactoredRows
from pyomo_chance.problem.rows.random import RandomRows
from pyomo_chance.problem.rows.scenario import ScenarioRows
from pyomo_chance.problem.rows.smooth import SmoothRows


def rows_at_quantiles(chance: Chance) -> ScenarioRows | None:
    """The row at each quantile that matters; None if the constraint is not of this kind."""
    rows = chance.rows if isinstance(chance, LawChance) else chance.origin
    if rows is None or rows.height != 1 or len(rows.features) != 1:
        return None
    quantile = _quantile_function(chance, rows)
    if quantile is None or any(piece.has_data for piece in rows.pieces):
        return None
    terms, random = rows.terms, rows.terms.feature != ONE
    if np.all(terms.column[random] == ONE):
        values = [quantile(terms.coefficient[random].sum() > 0)]
    else:
        values = [quantile(False), quantile(True)]
    # With the two in the wrong order, as below one half, the set is not convex.
    if not np.isfinite(values).all() or values[0] > values[-1]:
        return None
    table = np.array(values)[:, None]
    if rows.pieces:
        return SmoothRows(terms, table, rows.pieces, {}, rows.width)
    return FactoredRows(terms, table, rows.width)


def write_quantile(extension: Extension, rows: ScenarioRows) -> None:
    nothing = sparse.csr_array((rows.count, extension.width))
    add_scenario_rows(extension, rows, rows.all_pairs(), nothing)


def _quantile_function(chance: Chance, rows: RandomRows) -> Callable[[bool], float] | None:
    """It takes whether the upper quantile is wanted."""
    if isinstance(chance, LawChance):
        marginals = independent_marginals(rows)
        return None if not marginals else lambda upper: _of_law(marginals[0], chance.risk, upper)
    assert isinstance(chance.rows, FactoredRows | SmoothRows)
    values: Floats = chance.rows.features[:, 0]
    budget = chance.budget
    return lambda upper: float(budget.quantile(values) if upper else -budget.quantile(-values))


def _of_law(marginal: Any, risk: float, upper: bool) -> float:
    if risk == 0:
        return float(marginal.support()[upper])
    if not hasattr(marginal.dist, "pmf"):
        return float(marginal.isf(risk) if upper else marginal.ppf(risk))
    # An atom may sit exactly on the level, which the budget's allowance for rounding settles.
    limit = Budget(np.ones(1), risk).limit
    return float(marginal.ppf(1 - limit if upper else limit))
