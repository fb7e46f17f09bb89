"""The expected product of two forms, from means and covariances and without multiplying out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Matrix, from_entries
from pyomo_chance.compiler.algebra import (
    DATA,
    PIECES,
    Algebra,
    Form,
    as_arrays,
    as_forms,
    constant,
    total,
)
from pyomo_chance.distributions.laws import Law
from pyomo_chance.distributions.moments import deviations, means


def with_means(form: Form, algebra: Algebra, laws: Mapping[str, Law]) -> Form:
    """The means of entries put in, where they are known and stand apart from other data."""
    chosen = {key: entry for key in form if (entry := _entry(key, algebra))}
    found = dict(zip(chosen, means(laws, list(chosen.values())).tolist()))
    result: Form = {}
    for key, weight in form.items():
        if key in found and found[key] == found[key]:
            key, weight = key % DATA, weight * found[key]
        result[key] = result.get(key, 0.0) + weight
    return result


def expected_product(a: Form, b: Form, algebra: Algebra, laws: Mapping[str, Law]) -> Form | None:
    """The product of their means, plus their covariance. None unless both are affine in data
    that have these moments."""
    pair = [a] if a is b else [a, b]
    centres = [with_means(form, algebra, laws) for form in pair]
    if any(_has_data(key, algebra) for centre in centres for key in centre if key >= PIECES):
        return None
    side, keys, weights = as_arrays(pair)
    side, keys, weights = side[keys >= DATA], keys[keys >= DATA], weights[keys >= DATA]
    features, row = np.unique(keys // DATA, return_inverse=True)
    bases, column = np.unique(keys % DATA, return_inverse=True)
    width, entries = len(bases), [algebra.features[k].value for k in features.tolist()]
    if width <= 1:
        loadings = np.zeros((len(entries), len(pair)))
        loadings[row, side] = weights
    else:
        shape = len(entries), len(pair) * width
        loadings = from_entries(row, side * width + column, weights, shape)
    spread = deviations(laws, entries, loadings)
    if spread is None:
        return None
    if not bases.any():
        covariance = constant(float(spread[:, 0] @ spread[:, -1]))
    else:
        spread = sparse.csr_array(spread)
        covariance = _covariance(spread[:, :width], spread[:, -width:], bases, algebra)
    return total([algebra.multiply(centres[0], centres[-1]), covariance])


def _covariance(left: Matrix, right: Matrix, bases: Any, algebra: Algebra) -> Form:
    """The sum of the products of their rows: as that, or multiplied out where that is shorter."""
    counts = np.diff(left.indptr), np.diff(right.indptr)
    if min(counts[0].astype(float) @ counts[1], len(bases) ** 2) <= left.nnz + right.nnz:
        left, right = sparse.eye_array(len(bases), format="csr"), sparse.csr_array(left.T @ right)
        pairs = (
            (own, {key: weight})
            for own, others in zip(as_forms(left, bases), as_forms(right, bases))
            for key, weight in others.items()
        )
        return total(algebra.multiply(*pair) for pair in pairs)
    return total(map(algebra.multiply, as_forms(left, bases), as_forms(right, bases)))


def _entry(key: int, algebra: Algebra) -> tuple[str, int] | None:
    feature = algebra.features[key // DATA]
    if feature.op != "data" or (key % DATA >= PIECES and _has_data(key % DATA, algebra)):
        return None
    return feature.value


def _has_data(key: int, algebra: Algebra) -> bool:
    return key >= DATA or algebra.basis(key).has_data
