"""Array types, and the few array helpers that every layer needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]
Matrix = Any  # scipy.sparse.csr_array, which has no type hints


def filled(values: Any, count: int) -> Floats:
    """A fresh float vector from a scalar or a vector."""
    return np.array(np.broadcast_to(values, count), dtype=float)


def from_entries(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> Matrix:
    """A sparse matrix from entries that broadcast together. Repeated entries add up."""
    rows, columns, values = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
    position = (rows.astype(np.intp), columns.astype(np.intp))
    matrix = sparse.csr_array((values.astype(float), position), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def widened(matrix: Any, width: int) -> Matrix:
    """The same rows, with empty columns added on the right."""
    if not isinstance(matrix, sparse.csr_array):
        matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else np.atleast_2d(matrix))
    if matrix.shape[1] == width:
        return matrix
    parts = (matrix.data, matrix.indices, matrix.indptr)
    return sparse.csr_array(parts, shape=(matrix.shape[0], width))


def stacked(matrices: Sequence[Any], width: int) -> Matrix:
    """Rows of any width up to `width`, one matrix below the other."""
    if not matrices:
        return sparse.csr_array((0, width))
    if len(matrices) == 1:
        return widened(matrices[0], width)
    # By hand, since SciPy's checks take longer than an NLP solver's small Jacobians do.
    blocks = [m if isinstance(m, sparse.csr_array) else widened(m, width) for m in matrices]
    indptr = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)]).cumsum()
    data = np.concatenate([block.data for block in blocks])
    indices = np.concatenate([block.indices for block in blocks])
    return sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, width))


def entry_rows(matrix: Matrix) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_maxima(matrix: Matrix, entries: Floats) -> Floats:
    """Each row's largest of `entries`, which stand in for the stored values; 0 in an empty row."""
    maxima = np.zeros(matrix.shape[0])
    occupied = np.diff(matrix.indptr) > 0
    if occupied.any():
        maxima[occupied] = np.maximum.reduceat(entries, matrix.indptr[:-1][occupied])
    return maxima


def sums_by(groups: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values in each of `count` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def any_in_row(flags: Mask) -> Mask:
    return np.asarray(flags.any(axis=1))


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of range(start, start + count) over all pairs."""
    offsets = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(starts - offsets, counts)


def scaled_rows(matrix: Matrix, scales: Floats) -> Matrix:
    data = matrix.data * np.repeat(scales, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def scaled_columns(matrix: Matrix, scales: Floats) -> Matrix:
    data = matrix.data * scales[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
