"""Powers of two that bring rows and objectives to a size near one, without rounding error."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Matrix, entry_rows, row_maxima, scaled_rows
from pyomo_chance.problem.program import Program

_ROUNDING = 1e-14


def row_scales(matrix: Matrix) -> Floats:
    sizes = np.abs(matrix.data)
    largest = row_maxima(matrix, sizes)
    is_real = sizes > _ROUNDING * largest[entry_rows(matrix)]
    with np.errstate(divide="ignore", over="ignore"):
        return _scale(1 / row_maxima(matrix, np.where(is_real, 1 / sizes, 0.0)), largest)


def rescaled(program: Program, cost_scale: float, scales: Floats) -> Program:
    """A copy that shares no vector with the original."""
    return replace(
        program,
        cost=program.cost * cost_scale,
        offset=program.offset * cost_scale,
        hessian=None if program.hessian is None else program.hessian * cost_scale,
        lower=program.lower.copy(),
        upper=program.upper.copy(),
        matrix=scaled_rows(program.matrix, scales),
        row_lower=program.row_lower * scales,
        row_upper=program.row_upper * scales,
    )


def objective_scale(program: Program) -> float:
    sizes = program.cost_sizes[program.cost_sizes > 0]
    if program.nonlinear_cost is not None or not len(sizes):
        return 1.0
    return float(_scale(sizes.min(), sizes.max()))


def middle_scale(smallest: Any, largest: Any) -> Floats:
    """Entries that are next to nothing do not count."""
    middle = np.sqrt(np.clip(smallest, 1e-8 * largest, largest)) * np.sqrt(largest)
    return np.ldexp(1.0, 1 - np.frexp(np.where(middle > 0, middle, 1.0))[1])


def _scale(smallest: Any, largest: Any) -> Floats:
    """A compiled problem's ordinary numbers are near one. A penalty or a big M beside them must
    not push them down to a solver's tolerance."""
    kept = np.clip(np.maximum(smallest, 1e-12 * largest), 1.0, np.maximum(largest, 1.0))
    return np.maximum(middle_scale(smallest, largest), np.ldexp(1.0, 1 - np.frexp(kept)[1]))
