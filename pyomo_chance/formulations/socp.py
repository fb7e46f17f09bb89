"""The cone form of rows that are affine in normal data, or in data with known moments:

mean(x) + k std(x) <= 0, with k the normal quantile, or sqrt((1 - risk) / risk) by the
one-sided Chebyshev bound. Exact for one row. Several share the risk equally (safe).
"""

import math

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Matrix, stacked
from pyomo_chance.formulations.base import Formulation, Lowering
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.probability.gaussian import STANDARD, GaussianRows
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Cone


def conic_misfit(chance: LawChance) -> str | None:
    rows = chance.rows
    if not rows.is_affine_in_data:
        return f"{chance.name} is nonlinear in the random data, so no cone describes it"
    if rows.gaussian is None or len(rows.gaussian.weights) > 1:
        return f"{chance.name} has data that are neither Normal nor Moments"
    if chance.risk == 0:
        return f"{chance.name} asks for a probability of one, which no cone gives"
    if chance.risk > 0.5 and not rows.has_moments:
        return f"{chance.name} has a probability below one half, where its set is not convex"
    return None


def _conic_data(problem: Problem) -> str | None:
    for chance in problem.chances:
        return f"{chance.name} is given by scenarios, not by Normal or Moments data"
    return next(filter(None, map(conic_misfit, problem.laws)), None)


def _compact(spread: Matrix) -> Matrix:
    """A map with the same norm, and as few rows as that takes."""
    spread.eliminate_zeros()
    spread = spread[np.diff(spread.indptr) > 0]
    columns = np.unique(spread.indices)
    if spread.shape[0] > len(columns):
        triangle = sparse.coo_array(np.linalg.qr(spread[:, columns].toarray(), mode="r"))
        entries = (triangle.data, (triangle.row, columns[triangle.col]))
        spread = sparse.csr_array(entries, shape=(len(columns), spread.shape[1]))
    return spread


def write_socp(extension: Extension, chance: LawChance, lowering: Lowering) -> None:
    maps = [(mean, _compact(spread)) for ((mean, spread),) in GaussianRows(chance).maps]
    random_rows = sum(spread.shape[0] > 0 for _, spread in maps)
    risk = chance.risk / max(random_rows, 1)
    if random_rows > 1:
        lowering.warn(
            f"{chance.name} is a joint constraint, so ccp.socp splits its risk by Bonferroni: "
            f"each of its {random_rows} random rows may fail with probability {risk:.4g}. That "
            "is safe, but not exact."
        )
    k = math.sqrt((1 - risk) / risk) if chance.rows.has_moments else -STANDARD.inv_cdf(risk)
    width = chance.rows.width + 1
    linear = []
    for mean, spread in maps:
        if not spread.shape[0] or not k:
            linear.append(mean)
        elif spread.shape[0] > 1:
            cone = stacked([-mean, k * spread], width)
            extension.cones.append(Cone(cone[:, :-1], cone[:, [-1]].toarray().ravel()))
        elif spread[:, :-1].nnz:  # the norm of one number is the larger of it and its negative
            linear += [mean + k * spread, mean - k * spread]
        else:
            linear.append(mean + k * abs(spread))
    matrix = stacked(linear, width)
    extension.add_rows("rows", matrix[:, :-1], upper=-matrix[:, [-1]].toarray().ravel())


SOCP = Formulation(
    name="ccp.socp",
    summary="A second-order cone for each row that is affine in Normal or Moments data.",
    kind="safe",
    write=write_socp,
    needs=(_conic_data, needs.affine_rows),
    uses_scenarios=False,
)
