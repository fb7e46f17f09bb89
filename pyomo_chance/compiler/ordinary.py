"""Walks the objective and the ordinary rows, in which nothing may be random."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression

from pyomo_chance.compiler.algebra import CONSTANT, Form, is_constant, is_plain
from pyomo_chance.compiler.chances import random_params
from pyomo_chance.compiler.walker import Walker
from pyomo_chance.errors import ChanceError
from pyomo_chance.modeling.graph import has_operands

_LOWER_OF_DIFFERENCE = {EqualityExpression: 0.0, InequalityExpression: None}


class WalkedRow(NamedTuple):
    constraint: Any
    form: Form
    lower: float
    upper: float


class _LazyName:
    """Pyomo takes microseconds for a name, and only an error needs it."""

    def __init__(self, component: Any) -> None:
        self._component = component

    def __str__(self) -> str:
        return str(self._component.name)


def deterministic_form(component: Any, expression: Any, walker: Walker, less: Any = 0) -> Form:
    """Of expression - less."""
    form = walker.difference(expression, less, _LazyName(component))
    if not is_plain(form) and (random := random_params([form], walker.algebra)):
        raise ChanceError(
            f"{component.name} uses {random[0]}, which is random and has no value. Put the row "
            "in a ChanceConstraint, or wrap the term in expectation(...)."
        )
    return form


def walk_row(row: Any, walker: Walker) -> WalkedRow:
    relation: Any = row.expr if row.__class__ is ConstraintData else None
    kind = relation.__class__
    if kind in _LOWER_OF_DIFFERENCE and all(map(is_potentially_variable, relation.args)):
        # As Pyomo would state it, without the cost of building the difference.
        (body, less), lower, upper = relation.args, _LOWER_OF_DIFFERENCE[kind], 0.0
    else:
        (lower, body, upper), less = row.to_bounded_expression(), 0
    form = deterministic_form(row, body, walker, less)
    constant = form.pop(CONSTANT, 0.0)
    lower = -math.inf if lower is None else _side(row, lower, walker) - constant
    upper = math.inf if upper is None else _side(row, upper, walker) - constant
    return WalkedRow(row, form, lower, upper)


def _side(row: Any, side: Any, walker: Walker) -> float:
    # Pyomo would evaluate what is shared in it again and again.
    if has_operands(side) and not side.is_potentially_variable():
        with suppress(ChanceError):  # Pyomo may know a function that we do not
            if is_constant(form := walker.unchecked_form(side)):
                side = form.get(CONSTANT, 0.0)
    try:
        value = float(pyo.value(side) if callable(side) else side)
    except ChanceError as error:
        raise ChanceError(f"{row.name}: {error}") from None
    if math.isnan(value):
        raise ChanceError(f"{row.name} has a bound that is not a number.")
    return value
