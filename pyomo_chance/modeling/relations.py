"""What a rule returns, as a list of rows `smaller <= larger`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.expr.relational_expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    TrivialRelationalExpression,
)

from pyomo_chance.errors import ChanceError
from pyomo_chance.modeling.graph import as_text


@dataclass
class Row:
    smaller: Any
    larger: Any
    relation: int  # its place in the user's list; an equality or a range gives two rows

    def __str__(self) -> str:
        return f"{as_text(self.smaller)}  <=  {as_text(self.larger)}"


ALWAYS = Row(0.0, 1.0, 0)


def rows_of(given: Any, name: str) -> list[Row]:
    if given.__class__ is InequalityExpression and not given.strict:  # nearly all are
        smaller, larger = given.args
        is_open = _is_open(smaller, -math.inf) or _is_open(larger, math.inf)
        return [] if is_open else [Row(smaller, larger, 0)]
    is_joint = isinstance(given, Iterable) and not (
        _is_range(given) or isinstance(given, str | Mapping) or hasattr(given, "ctype")
    )
    if isinstance(given, np.ndarray):
        given = given.flat
    return [
        Row(smaller, larger, number)
        for number, relation in enumerate(given if is_joint else [given])
        for smaller, larger in _sides(relation, name)
        if not (_is_open(smaller, -math.inf) or _is_open(larger, math.inf))
    ]


def _is_range(given: Any) -> bool:
    """(lower, body, upper) or (body, value), as opposed to a tuple of relations."""
    relational = (EqualityExpression, InequalityExpression, RangedExpression, tuple, bool)
    is_short_tuple = isinstance(given, tuple) and len(given) in (2, 3)
    return is_short_tuple and not any(isinstance(part, relational) for part in given)


def _is_open(side: Any, infinity: float) -> bool:
    return side is None or (isinstance(side, float) and side == infinity)


def _sides(relation: Any, name: str) -> list[tuple[Any, Any]]:
    if relation is Constraint.Skip:
        return []
    if isinstance(relation, bool | np.bool_):  # a scenario's data alone may settle a row
        return [(0.0, 1.0) if relation else (1.0, 0.0)]
    if isinstance(relation, InequalityExpression | RangedExpression | TrivialRelationalExpression):
        strict = getattr(relation, "strict", False)
        if any(strict) if isinstance(strict, tuple) else strict:
            raise ChanceError(f"{name}: {as_text(relation)} is a strict inequality. Use <= or >=.")
        parts = relation.args
    elif isinstance(relation, EqualityExpression) or (_is_range(relation) and len(relation) == 2):
        left, right = getattr(relation, "args", relation)
        parts = (right, left, right)
    elif _is_range(relation):
        parts = relation
    else:
        shown = "None (is a return missing?)" if relation is None else as_text(relation)[:80]
        raise ChanceError(
            f"{name} needs a relation (<=, >=, == or a tuple (lower, body, upper)) or a list "
            f"of them, but got {shown}."
        )
    return [(parts[k], parts[k + 1]) for k in range(len(parts) - 1)]
