"""Splits a weighted sum of expressions into its linear, quadratic and remaining parts."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Matrix, from_entries
from pyomo_chance.expressions.tree import UNIT, Node


@dataclass(frozen=True)
class Quadratic:
    """constant + linear.x + x'(hessian)x / 2 + rest"""

    constant: float
    linear: Floats
    hessian: Matrix | None
    rest: dict[Node, float]


def split_quadratic(terms: dict[Node, float], width: int) -> Quadratic:
    """Each quadratic term is weight * left(x) * right(x), for affine left and right."""
    weights: list[float] = []
    factors = _Factors(width), _Factors(width)
    rest = {}
    for term, weight in terms.items():
        pair = _affine_factors(term)
        if pair is None:
            rest[term] = weight
            continue
        weights.append(weight)
        for side, node in zip(factors, pair):
            side.append(node)
    left, right = (side.matrix() for side in factors)
    product = left.T @ (sparse.diags_array(np.array(weights)) @ right) if weights else left.T @ left
    symmetric = sparse.csr_array(product + product.T)
    symmetric.eliminate_zeros()
    last, hessian = symmetric[[width]].toarray()[0], symmetric[:width, :width]
    return Quadratic(last[-1] / 2, last[:-1], hessian if hessian.nnz else None, rest)


def is_semidefinite(hessian: Matrix) -> bool:
    """Tested on each connected block, scaled to a unit diagonal."""
    diagonal = hessian.diagonal()
    used = np.diff(hessian.indptr) > 0
    if np.any(diagonal[used] <= 0):
        return False
    if hessian.nnz == used.sum():
        return True
    groups = np.zeros(len(diagonal), int)
    if used.sum() > 2000:
        from scipy.sparse.csgraph import connected_components

        groups = connected_components(hessian, directed=False)[1]
    coupled = np.diff(hessian.indptr) > 1
    for group in np.unique(groups[coupled]):
        members = np.flatnonzero(coupled & (groups == group))
        scale = diagonal[members] ** -0.5
        block = hessian[members][:, members].toarray() * np.outer(scale, scale)
        try:
            np.linalg.cholesky(block + 1e-9 * np.eye(len(members)))
        except np.linalg.LinAlgError:
            return False
    return True


def _is_affine(node: Node) -> bool:
    if node.op == "sum":
        return all(arg.op == "variable" for arg in node.args)
    return node is UNIT or node.op == "variable"


def _affine_factors(node: Node) -> tuple[Node, ...] | None:
    if node.op == "product":
        factors = node.args
    elif node.op == "power" and node.args[1].op == "constant" and node.args[1].value == 2:
        factors = (node.args[0], node.args[0])
    else:
        factors = (node, UNIT)
    return factors if all(map(_is_affine, factors)) else None


class _Factors:
    """Affine expressions as the rows of a matrix, whose last column is the constant."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._counts: list[int] = []
        self._columns: list[int] = []
        self._weights: list[float] = []

    def append(self, node: Node) -> None:
        if node.op == "sum":
            self._counts.append(len(node.args) + 1)
            self._columns += [*(arg.value for arg in node.args), self._width]
            self._weights += [*node.value[0], node.value[1]]
        else:
            self._counts.append(1)
            self._columns.append(self._width if node is UNIT else node.value)
            self._weights.append(1.0)

    def matrix(self) -> Matrix:
        rows = np.repeat(np.arange(len(self._counts)), self._counts)
        shape = (len(self._counts), self._width + 1)
        return from_entries(rows, np.array(self._columns), np.array(self._weights), shape)
