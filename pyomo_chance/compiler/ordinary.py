"""Walks the objective and the ordinary rows. Only a row with a RecourseVar may hold data."""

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
from pyomo_chance.modeling.random_param import RandomParamData
from pyomo_chance.modeling.recourse_var import RecourseVarData, leaves_of

_LOWER_OF_DIFFERENCE = {EqualityExpression: 0.0, InequalityExpression: None}


class WalkedRow(NamedTuple):
    constraint: Any
    form: Form
    lower: float
    upper: float

    def without_constant(self) -> "WalkedRow":
        if CONSTANT not in self.form:
            return self
        form = self.form.copy()
        shift = form.pop(CONSTANT)
        return WalkedRow(self.constraint, form, self.lower - shift, self.upper - shift)


class _LazyName:
    """Pyomo takes microseconds for a name, and only an error needs it."""

    def __init__(self, component: Any) -> None:
        self._component = component

    def __str__(self) -> str:
        return str(self._component.name)


class _HasData(ChanceError):
    pass


def _has_data(component: Any, name: str) -> _HasData:
    return _HasData(
        f"{component.name} uses {name}, which is random and has no value. Put the row in a "
        "ChanceConstraint, or wrap the term in expectation(...). If a variable in it follows the "
        "data, as a stock does, declare that one as a RecourseVar."
    )


def deterministic_form(component: Any, expression: Any, walker: Walker, less: Any = 0) -> Form:
    """Of expression - less."""
    form = walker.difference(expression, less, _LazyName(component))
    if not is_plain(form) and (random := random_params([form], walker.algebra)):
        raise _has_data(component, random[0])
    return form


def walk_row(row: Any, walker: Walker) -> tuple[WalkedRow, ...]:
    """One row; or two, for a range with a random end."""
    try:
        return (_steady_row(row, walker),)
    except _HasData:
        lower, body, upper = row.to_bounded_expression()
        found = next((v for v in leaves_of([body]) if isinstance(v, RecourseVarData)), None)
        if found is None:
            raise
    walker.column(found)  # it may be fixed, and so not in the form
    sides = (
        [(upper, 0.0, 0.0)] if row.equality else [(lower, 0.0, math.inf), (upper, -math.inf, 0.0)]
    )
    return tuple(
        WalkedRow(row, walker.difference(body, side, _LazyName(row)), *ends)
        for side, *ends in sides
        if side is not None and not (isinstance(side, float) and math.isinf(side))
    )


def _steady_row(row: Any, walker: Walker) -> WalkedRow:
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
    if isinstance(side, RandomParamData) or (
        has_operands(side) and not side.is_potentially_variable()
    ):
        form: Form = {}
        with suppress(ChanceError):  # Pyomo may know a function that we do not
            if is_constant(form := walker.unchecked_form(side)):
                side = form.get(CONSTANT, 0.0)
        if random := random_params([form], walker.algebra):
            raise _has_data(row, random[0])
    try:
        value = float(pyo.value(side) if callable(side) else side)
    except ChanceError as error:
        raise ChanceError(f"{row.name}: {error}") from None
    if math.isnan(value):
        raise ChanceError(f"{row.name} has a bound that is not a number.")
    return value
