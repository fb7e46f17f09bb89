"""Ahmed, Luedtke, Song and Xie's big-M-free form (21) (exact). For S = {x : D x <= d}:

x = u[s] + w[s],  u[s] in (1 - dropped[s]) (S and scenario s),  w[s] in dropped[s] S.

w is written as x - u. Copies are made only of the variables that S ties to the rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Mask, Matrix, entry_rows, from_entries, stacked
from pyomo_chance.formulations.base import Formulation, Lowering, add_indicators, on_columns
from pyomo_chance.problem import needs
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.size import require_formulation_fits
from pyomo_chance.tightening.hull_region import hull_region, linked_columns


@dataclass(frozen=True)
class Copies:
    """Where the columns of the hull stand."""

    dropped: Ints
    columns: Ints  # the variables that are copied
    kept_part: Ints  # u: a row a scenario, a column for each of `columns`

    def on_kept_part(self, matrix: Matrix, scenarios: Ints, width: int) -> Matrix:
        """Row k of the matrix over x, moved to the u of scenarios[k]."""
        rows, copied = entry_rows(matrix), np.searchsorted(self.columns, matrix.indices)
        places = self.kept_part[scenarios[rows], copied]
        return from_entries(rows, places, matrix.data, (matrix.shape[0], width))


def write_hull(extension: Extension, chance: ScenarioChance, lowering: Lowering) -> None:
    require_hull_fits("ccp.hull", chance, lowering)
    region = hull_region(lowering.problem, chance, lowering.backends, "ccp.hull", lowering.warn)
    write_disjunctions(extension, chance, region)


def require_hull_fits(
    name: str, chance: ScenarioChance, lowering: Lowering, also_copy: Ints | None = None
) -> None:
    nonzeros = chance.affine.nonzeros
    if nonzeros <= lowering.size_limit:
        nonzeros = hull_nonzeros(chance, lowering.problem.base, also_copy)
    require_formulation_fits(chance.name, name, nonzeros, lowering.size_limit)


def hull_nonzeros(chance: ScenarioChance, region: Program, also_copy: Ints | None = None) -> int:
    """`also_copy` are the columns of the objective, in the forms that have rows for it."""
    rows, columns = chance.affine, _copied_columns(chance, region, also_copy)
    matrix = _description(region, columns)[0]
    on_objective = 0 if also_copy is None else 3 * len(also_copy)
    each = rows.height + 3 * matrix.nnz + 2 * matrix.shape[0] + on_objective
    return int(rows.nonzeros + rows.count * each)


def write_disjunctions(
    extension: Extension, chance: ScenarioChance, region: Program, also_copy: Ints | None = None
) -> Copies:
    rows = chance.affine
    columns = _copied_columns(chance, region, also_copy)
    dropped = add_indicators(extension, chance)
    kept_part = extension.add_columns("kept_part", rows.count * len(columns))
    copies = Copies(dropped, columns, kept_part.reshape(rows.count, len(columns)))
    width = extension.width

    scenarios, positions = rows.all_pairs()
    matrix, constants = rows.select(scenarios, positions)
    held = copies.on_kept_part(matrix, scenarios, width)
    held -= on_columns(dropped[scenarios], constants, width)
    extension.add_rows("rows", held, upper=-constants)

    matrix, limits, is_equality = _description(region, columns)
    scenarios = np.repeat(np.arange(rows.count), len(limits))
    matrix = stacked([matrix[np.tile(np.arange(len(limits)), rows.count)]], width)
    limits, is_equality = np.tile(limits, rows.count), np.tile(is_equality, rows.count)
    inside = copies.on_kept_part(matrix, scenarios, width)
    inside += on_columns(dropped[scenarios], limits, width)
    extension.add_rows("kept_inside", inside, np.where(is_equality, limits, -np.inf), limits)
    extension.add_rows("dropped_inside", matrix - inside, np.where(is_equality, 0.0, -np.inf), 0.0)
    return copies


def _copied_columns(chance: ScenarioChance, region: Program, extra: Ints | None) -> Ints:
    used = [np.unique(matrix.indices) for matrix, _ in chance.affine.in_chunks()]
    return linked_columns(region, np.concatenate(used if extra is None else [extra, *used]))


def _description(region: Program, columns: Ints) -> tuple[Matrix, Floats, Mask]:
    """The rows and bounds on these columns as matrix @ x <= limits, and which are equalities."""
    touching = np.diff(region.matrix[:, columns].indptr) > 0
    identity = sparse.eye_array(region.width, format="csr")[columns]
    matrix = stacked([region.matrix[touching], identity], region.width)
    lower = np.append(region.row_lower[touching], region.lower[columns])
    upper = np.append(region.row_upper[touching], region.upper[columns])
    above, below = upper < np.inf, (lower > -np.inf) & (lower != upper)
    is_equality = np.append((lower == upper)[above], np.zeros(below.sum(), bool))
    one_sided = stacked([matrix[above], -matrix[below]], region.width)
    return one_sided, np.append(upper[above], -lower[below]), is_equality


HULL = Formulation(
    name="ccp.hull",
    summary="A copy of the variables for each scenario, and no M.",
    kind="exact",
    write=write_hull,
    needs=(needs.samplable, needs.affine_rows),
)
