"""An extension of the scaled problem, as rows in the user's own variables."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Matrix, entry_rows, row_maxima, scaled_rows
from pyomo_chance.problem.extension import Extension, Rows

# A solver's tolerances are near 1e-7, so it cannot tell numbers apart that differ by more.
_RESOLVED = 1e7
# Solvers drop small coefficients, so a row is scaled up until those that matter reach this.
_SMALLEST, _LARGEST = 1e-3, 1e9
_NEGLIGIBLE = 1e-4  # of the scaled row's largest coefficient


def in_user_units(extension: Extension, units: Floats) -> Extension:
    """For its linear rows and cones. The rows stay near one, and so do its own columns."""
    rows = {}
    for name, group in extension.rows.items():
        least, most = _range(group.matrix, units)
        lift = np.minimum(_SMALLEST / least, _LARGEST / most)
        scales = np.exp2(np.ceil(np.log2(np.maximum(lift, 1.0))))
        matrix = scaled_rows(_unscaled(group.matrix, units), scales)
        rows[name] = Rows(matrix, group.lower * scales, group.upper * scales)
    cones = [  # a solver's tolerance applies to squares, so they stay well above it
        replace(cone, matrix=_unscaled(cone.matrix, units))
        for group in extension.cones
        for cone in group.scaled(10 * group.scales).each()
    ]
    return replace(extension, rows=rows, cones=cones)


def unresolved_row(extension: Extension, units: Floats) -> tuple[str, int, float] | None:
    """The component whose numbers span most, a column of it, and the span, if that is too much."""
    matrices = {f"{name}[{{}}]": group.matrix for name, group in extension.rows.items()}
    cones = (cone for group in extension.cones for cone in group.each())
    matrices |= {f"cone_{k}": cone.matrix for k, cone in enumerate(cones)}
    worst = None
    for name, matrix in matrices.items():
        factors = _factors(matrix, units)
        spans = np.maximum(factors, 1 / factors) * _matters(matrix)
        if spans.max(initial=0.0) > (worst[2] if worst else _RESOLVED):
            k = spans.argmax()
            worst = name.format(entry_rows(matrix)[k]), int(matrix.indices[k]), float(spans[k])
    return worst


def _factors(matrix: Matrix, units: Floats) -> Floats:
    """For each entry. The extension's own columns come after the user's, and keep their scale."""
    factors, is_users = np.ones(matrix.nnz), matrix.indices < len(units)
    factors[is_users] = 1 / units[matrix.indices[is_users]]
    return factors


def _unscaled(matrix: Matrix, units: Floats) -> Matrix:
    parts = matrix.data * _factors(matrix, units), matrix.indices, matrix.indptr
    return sparse.csr_array(parts, shape=matrix.shape)


def _matters(matrix: Matrix) -> Floats:
    sizes = np.abs(matrix.data)
    return sizes >= _NEGLIGIBLE * np.minimum(row_maxima(matrix, sizes), 1.0)[entry_rows(matrix)]


def _range(matrix: Matrix, units: Floats) -> tuple[Floats, Floats]:
    """Each row's least and greatest coefficient that matters. Its side counts as one."""
    sizes = np.where(_matters(matrix), np.abs(matrix.data) * _factors(matrix, units), 1.0)
    least = 1 / np.maximum(row_maxima(matrix, 1 / np.where(sizes > 0, sizes, 1.0)), 1.0)
    return least, np.maximum(row_maxima(matrix, sizes), 1.0)
