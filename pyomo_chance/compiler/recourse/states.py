"""Eliminates the variables y that linear equalities determine, and keeps the result sparse.

With f running over the functions of the data, the equalities read

    A y + B0 x + b0 + sum of f (Bf x + bf) = 0.

A few of the Bf, the leaders g, give all others: Bf = sum of C[f, g] Bg. Then

    y = y0 + sum of f (sum of C[f, g] yg + zf),

where y0 and each yg are new columns under a copy of the equalities, A yg + Bg x + bg = 0, and the
numbers zf solve A zf + bf - sum of C[f, g] bg = 0. The copies include the equalities to spare.
"""

from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import (
    Floats,
    Ints,
    Matrix,
    from_entries,
    row_maxima,
    scaled_columns,
    scaled_rows,
)
from pyomo_chance.compiler.algebra import DATA, PIECES, Algebra, Form, as_arrays, as_forms
from pyomo_chance.compiler.recourse.elimination import System, column_scales
from pyomo_chance.compiler.recourse.forms import NewColumns, as_matrix, product
from pyomo_chance.expressions.tree import values_of

# Hears of an equality that cannot hold, and of the feature whose terms do not add up.
Contradiction = Callable[[int, int], NoReturn]


def determined(forms: Sequence[Form], unknown: Ints) -> tuple[System, Ints, Ints]:
    """The system of those equalities that hold nothing undetermined, their numbers, and its
    columns among the unknown."""
    row, keys, weights = as_arrays(forms)
    own = np.isin(keys, unknown + 1)
    shape = len(forms), len(unknown)
    matrix = from_entries(row[own], np.searchsorted(unknown, keys[own] - 1), weights[own], shape)
    rows = np.arange(len(forms))
    while len(loose := (system := System(matrix)).undetermined()):
        kept = np.flatnonzero(np.diff(matrix[:, loose].indptr) == 0)
        rest = np.setdiff1d(np.arange(len(unknown)), loose)
        matrix, rows, unknown = matrix[kept][:, rest], rows[kept], unknown[rest]
    return system, rows, unknown


class States:
    """`forms` are the equalities, as form = 0. Each y0 takes over the column of its y."""

    def __init__(
        self,
        system: System,
        forms: Sequence[Form],
        columns: Ints,
        new: NewColumns,
        size_limit: int,
        contradiction: Contradiction,
    ) -> None:
        self._system, self._columns, self._contradiction = system, columns, contradiction
        height = len(forms)
        row, keys, weight = as_arrays(forms)
        known = ~np.isin(keys, columns + 1)
        row, weight, (feature, basis) = row[known], weight[known], np.divmod(keys[known], DATA)
        self._require_solvable(*(part[feature == 0] for part in (row, basis, weight)))

        features, place = np.unique(np.append(0, feature), return_inverse=True)
        place, count = place[1:], len(features)
        mixed, pure = (feature > 0) & (basis > 0), (feature > 0) & (basis == 0)
        cells = row[mixed] * DATA + basis[mixed]
        slopes = sparse.csr_array(as_matrix(place[mixed], cells, weight[mixed], count)[0].T)
        ways = System(slopes)
        leaders = ways.columns
        is_led = np.isin(np.arange(count), leaders, invert=True)
        led = ways.solve(scaled_columns(slopes, is_led.astype(float)))
        shares = (led + sparse.eye_array(count, format="csr"))[leaders]  # C, a row a leader

        data = from_entries(row[pure], place[pure], -weight[pure], (height, count))
        both = sparse.hstack([data, -data[:, leaders]], format="csr")
        sides = product(both, sparse.vstack([sparse.eye_array(count), shares]))
        numbers = system.solve(sides, size_limit)
        for i, f in zip(*system.unmet(numbers, sides).nonzero()):
            contradiction(i, features[f])

        # Copy 0 is y0's. Another holds only the states that its terms reach.
        copied = np.isin(place, np.append(0, leaders))
        copy = np.searchsorted(np.append(0, leaders), place[copied])
        self._terms = row[copied], copy, basis[copied], weight[copied]
        self._shape = height, len(leaders) + 1
        pushes = from_entries(row[copied], copy, 1.0, self._shape)[:, 1:]
        pushes.data = np.random.default_rng(0).uniform(1, 2, pushes.nnz)
        sizes = row_maxima(system.matrix, np.abs(system.matrix.data))
        state, leader = system.solve(scaled_rows(pushes, sizes), size_limit).nonzero()
        own = new.add("state", len(columns) + len(state), columns.tolist())
        self._cells = np.append(np.arange(len(columns)), state), np.append(0 * columns, leader + 1)
        self.keys = own

        users = sparse.csr_array(system.matrix.T)[self._cells[0]].tocoo()
        places = np.append(
            self._cells[1][users.row] * height + users.col, copy * height + row[copied]
        )
        used, places = np.unique(np.append(np.arange(height), places), return_inverse=True)
        terms = np.append(own[users.row], basis[copied]), np.append(users.data, weight[copied])
        # The first are y0's, one for each equality.
        self.equalities = as_forms(*as_matrix(places[height:], *terms, len(used)))

        moving, steady = shares[leader].tocoo(), numbers.tocoo()
        parts = [
            (np.arange(len(columns)), columns + 1, np.ones(len(columns))),
            (
                state[moving.row],
                features[moving.col] * DATA + own[len(columns) + moving.row],
                moving.data,
            ),
            (steady.row, features[steady.col] * DATA, steady.data),
        ]
        row, keys, weight = map(np.concatenate, zip(*parts))
        self.forms = dict(
            zip(columns.tolist(), as_forms(*as_matrix(row, keys, weight, len(columns))))
        )

    def _require_solvable(self, row: Ints, basis: Ints, weight: Floats) -> None:
        """An equality to spare that no decision moves must hold as it is."""
        terms, bases = as_matrix(row, basis, weight, self._system.matrix.shape[0])
        anywhere = np.random.default_rng(0).uniform(1, 2, len(bases)) * column_scales(terms)
        points = sparse.csr_array(np.column_stack([bases == 0, anywhere * (bases > 0)]))
        sides = product(terms, points)
        unmet = self._system.unmet(self._system.solve(sides), sides).toarray()
        for i in np.flatnonzero((unmet[:, 0] != 0) & (unmet[:, 1] == 0)):
            self._contradiction(int(i), 0)

    def values(self, x: Floats, algebra: Algebra) -> Floats:
        """Of the new columns, as `keys` lists them, given the others'."""
        row, copy, basis, weight = self._terms
        is_piece = basis >= PIECES
        point = np.append(1.0, x)[np.where(is_piece, 0, basis)]
        point[is_piece] = values_of(map(algebra.basis, basis[is_piece].tolist()), x, {})
        sides: Matrix = from_entries(row, copy, -weight * point, self._shape)
        return self._system.solve(sides)[self._cells] if len(self.keys) else np.zeros(0)
