"""The mean and the deviation of rows that are affine in normal data, as linear maps of x."""

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints, Matrix, entry_rows, from_entries
from pyomo_chance.problem.rows.factored import ONE
from pyomo_chance.problem.rows.random import RandomRows


def moment_maps(rows: RandomRows, component: int = 0) -> tuple[Matrix, Matrix, Ints]:
    """Maps of [x, pieces, 1]: the means, and lines whose norm is the deviation of their row.

    Also the row of each line. A row gets as few lines as that takes.
    """
    law, terms, width = rows.gaussian, rows.terms, rows.width + len(rows.pieces) + 1
    assert law is not None
    column = terms.column % width
    weights = terms.coefficient * np.append(law.means[component], 1.0)[terms.feature]
    mean = from_entries(terms.row, column, weights, (rows.height, width))

    # A slot is a column of a row. Each has its loadings on the standard normals.
    random = terms.feature != ONE
    slots, slot = _numbered(terms.row[random] * width + column[random])
    shape = (len(slots), terms.feature_count)
    on_features = from_entries(slot, terms.feature[random], terms.coefficient[random], shape)
    loadings = on_features @ sparse.csr_array(law.factors[component])
    loadings.eliminate_zeros()
    row, line, slot, value = _triangular(loadings, slots // width, rows.height)
    lines, line = _numbered(row * (line.max(initial=0) + 1) + line)
    source = np.zeros(len(lines), np.intp)
    source[line] = row
    return mean, from_entries(line, slots[slot] % width, value, (len(lines), width)), source


def _numbered(keys: Ints) -> tuple[Ints, Ints]:
    """Asking for the index gets a stable sort, which is quick on keys that are nearly in order."""
    distinct, _, number = np.unique(keys, return_index=True, return_inverse=True)
    return distinct, number


def _triangular(
    loadings: Matrix, row_of_slot: Ints, height: int
) -> tuple[Ints, Ints, Ints, Floats]:
    """Entries by row, line and slot. A row with more normals than slots has their QR factor."""
    slot = entry_rows(loadings)
    row, normals = row_of_slot[slot], loadings.shape[1]
    cells, cell = _numbered(row * normals + loadings.indices)
    depths = np.bincount(cells // max(normals, 1), minlength=height)
    widths = np.bincount(row_of_slot, minlength=height)
    line, first_slot = cell - (np.cumsum(depths) - depths)[row], np.cumsum(widths) - widths
    # Rows of about one shape are factored together.
    shape = np.where(depths > widths, 64 * widths + np.frexp(depths)[1], 0)
    plain = shape[row] == 0
    parts = [(row[plain], line[plain], slot[plain], loadings.data[plain])]
    for kind in np.unique(shape[shape > 0]):
        members, chosen = np.flatnonzero(shape == kind), shape[row] == kind
        tables = np.zeros((len(members), depths[members].max(), kind // 64))
        place = np.searchsorted(members, row[chosen])
        tables[place, line[chosen], (slot - first_slot[row])[chosen]] = loadings.data[chosen]
        factors = np.linalg.qr(tables, mode="r")
        is_real = np.abs(factors) > 1e-13 * np.abs(factors).max(axis=1, keepdims=True)
        place, own_line, own_slot = np.nonzero(is_real)
        parts.append(
            (members[place], own_line, first_slot[members[place]] + own_slot, factors[is_real])
        )
    row, line, slot, value = map(np.concatenate, zip(*parts))
    return row, line, slot, value
