"""The inverse of a basis: the square block of its tight rows and basic columns.

`work.inverse` has a row for each basic column and a column for each tight row.
"""

from pyomo_chance.kernels.layout import Lp, Rows, Work


def invert(work: Work, rows: Rows, lp: Lp) -> None:
    """By Gauss and Jordan, reordering the tight rows. A singular basis is emptied."""
    inverse, size, tight, columns = work.inverse, lp.size, lp.rows, lp.columns
    for i in range(size):
        coefficients = rows[tight[i]].coefficients
        for k in range(size):
            inverse[i, k] = coefficients[columns[k]]
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(inverse[i, k]) > abs(inverse[best, k]):
                best = i
        if abs(inverse[best, k]) < 1e-12:
            lp.size = 0
            return
        tight[best], tight[k] = tight[k], tight[best]
        for j in range(size):
            inverse[best, j], inverse[k, j] = inverse[k, j], inverse[best, j]
        scale, inverse[k, k] = 1 / inverse[k, k], 1.0
        for j in range(size):
            inverse[k, j] *= scale
        for i in range(size):
            if i != k:
                factor, inverse[i, k] = inverse[i, k], 0.0
                for j in range(size):
                    inverse[i, j] -= factor * inverse[k, j]


def exchange(work: Work, rows: Rows, lp: Lp) -> None:
    """One pivot. A new tight row first joins with its slack as a basic column, which then leaves;
    a row that goes slack first enters as such a column, and is then struck out with it."""
    inverse, size, out, column = work.inverse, lp.size, work.leaving_column, work.ratios
    tight, columns, direction = lp.rows, lp.columns, work.direction
    if out < 0:
        for i in range(size):
            inverse[size, i], inverse[i, size] = direction[i], 0.0
        inverse[size, size], tight[size] = 1.0, work.entering_row
        out, size = size, size + 1
    entering, slack = work.entering_column, work.leaving_row
    for i in range(size):
        direction[i] = (
            rows[tight[i]].coefficients[entering] if entering >= 0 else 1.0 * (i == slack)
        )
    for k in range(size):
        total = 0.0
        for i in range(size):
            total += inverse[k, i] * direction[i]
        column[k] = total
    for i in range(size):
        direction[i] = inverse[out, i] / column[out]
    for k in range(size):
        factor = column[k]
        for i in range(size):
            inverse[k, i] -= factor * direction[i]
    for i in range(size):
        inverse[out, i] = direction[i]
    columns[out] = entering
    if entering < 0:
        for i in range(size):
            inverse[out, i] = inverse[size - 1, i]
        size -= 1
        for k in range(size):
            inverse[k, slack] = inverse[k, size]
        columns[out], tight[slack] = columns[size], tight[size]
    lp.size = size


def copy_basis(work: Work, source: Lp, target: Lp) -> None:
    target.size = source.size
    for i in range(source.size):
        target.rows[i], target.columns[i] = source.rows[i], source.columns[i]
    for j in range(work.width):
        target.x[j] = source.x[j]
