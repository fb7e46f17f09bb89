"""A sparse linear system of any shape and rank."""

import heapq
from collections import defaultdict

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Ints, Matrix, row_maxima, scaled_columns
from pyomo_chance.compiler.algebra import as_forms
from pyomo_chance.compiler.recourse.forms import product

CANCELLED = 1e-9  # what is left of a difference, as a share of its terms
_BLOCK_ENTRIES = 2_000_000


class TooDense(Exception):
    pass


def column_scales(matrix: Matrix) -> np.ndarray:
    turned = sparse.csr_array(matrix.T)
    largest = row_maxima(turned, np.abs(turned.data))
    return 1 / np.where(largest > 0, largest, 1.0)


def pivots(matrix: Matrix) -> tuple[Ints, Ints]:
    """The rows and columns of a largest regular part, which SciPy's LU cannot find.

    Gaussian elimination on the shortest row, at a large entry whose column is short.
    """
    rows = as_forms(scaled_columns(matrix, column_scales(matrix)), np.arange(matrix.shape[1]))
    users: dict[int, set[int]] = defaultdict(set)
    for i, row in enumerate(rows):
        for j in row:
            users[j].add(i)
    queue, found = sorted((len(row), i) for i, row in enumerate(rows)), []
    while queue:
        length, i = heapq.heappop(queue)
        if not length or length != len(row := rows[i]):
            continue
        least, rows[i] = 0.1 * max(map(abs, row.values())), {}
        j = min((k for k in row if abs(row[k]) >= least), key=lambda k: len(users[k]))
        for k in row:
            users[k].discard(i)
        pivot = row.pop(j)
        for other in users.pop(j):
            target = rows[other]
            factor = target.pop(j) / pivot
            for k, value in row.items():
                old = target.pop(k, 0.0)
                if abs(new := old - factor * value) > CANCELLED * abs(old):
                    target[k] = new
                    users[k].add(other)
                else:
                    users[k].discard(other)
            heapq.heappush(queue, (len(target), other))
        found.append((i, j))
    chosen = np.array(found, dtype=np.intp).reshape(-1, 2)
    return np.sort(chosen[:, 0]), np.sort(chosen[:, 1])


class System:
    """matrix @ y = sides, on the regular part. The other unknowns are zero."""

    def __init__(self, matrix: Matrix) -> None:
        from scipy.sparse.linalg import splu

        self.matrix = matrix
        self.rows, self.columns = pivots(matrix)
        self._square = sparse.csc_array(matrix[self.rows][:, self.columns])
        self._lu = splu(self._square) if len(self.rows) else None

    def solve(self, sides: Matrix, most: float = np.inf) -> Matrix:
        """For each column of sides. Raises TooDense at more than `most` entries."""
        sides = sparse.csc_array(sparse.csr_array(sides)[self.rows])
        sides.eliminate_zeros()
        occupied = np.flatnonzero(np.diff(sides.indptr))
        step = max(1, _BLOCK_ENTRIES // max(len(self.rows), 1))
        parts = [(np.zeros(0), occupied[:0], occupied[:0])]
        for start in range(0, len(occupied), step):
            assert self._lu is not None
            block = sides[:, occupied[start : start + step]].toarray()
            y = self._lu.solve(block)
            correction = self._lu.solve(block - self._square @ y)
            y += correction
            # An entry that refining moves by a good part of itself is the rounding of a zero.
            i, k = np.nonzero(np.abs(y) > 10 * np.abs(correction))
            parts.append((y[i, k], self.columns[i], occupied[start + k]))
            if (most := most - len(i)) < 0:
                raise TooDense
        values, *cells = map(np.concatenate, zip(*parts))
        return sparse.csr_array((values, cells), shape=(self.matrix.shape[1], sides.shape[1]))

    def unmet(self, y: Matrix, sides: Matrix) -> Matrix:
        """What the solution y leaves of the sides, in the rows to spare."""
        is_spare = np.ones(self.matrix.shape[0])
        is_spare[self.rows] = 0.0
        both = sparse.diags_array(is_spare) @ sparse.hstack([self.matrix, -sides], format="csr")
        return product(both, sparse.vstack([y, sparse.eye_array(y.shape[1])]), CANCELLED)

    def undetermined(self) -> Ints:
        """The unknowns that move when those outside the regular part do."""
        moves = np.random.default_rng(0).uniform(1, 2, self.matrix.shape[1])
        moves *= column_scales(self.matrix)
        moves[self.columns] = 0.0
        pushed = product(self.matrix, sparse.csr_array(moves[:, None]))
        return np.union1d(np.flatnonzero(moves), self.solve(pushed).nonzero()[0])
