"""Compiles a Pyomo model into a Problem."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_chance.compiler.algebra import CONSTANT, Form, is_affine
from pyomo_chance.compiler.chances import (
    WalkedChance,
    all_rows,
    linear_rows,
    places_and_owners,
    random_params,
    split_rows,
)
from pyomo_chance.compiler.readable import require_readable
from pyomo_chance.compiler.scaling import scaled_model
from pyomo_chance.compiler.walker import Walker
from pyomo_chance.distributions.laws import Law
from pyomo_chance.errors import ChanceError
from pyomo_chance.expressions.quadratic import is_semidefinite, split_quadratic
from pyomo_chance.expressions.tree import weighted_sum
from pyomo_chance.modeling.chance_constraint import ChanceConstraintData, chance_constraints
from pyomo_chance.modeling.guard import Guard
from pyomo_chance.problem.chance import Chance, LawChance, ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.nonlinear import ExpressionRows


@dataclass(frozen=True)
class CompiledModel:
    problem: Problem
    variables: list[Any]  # by column
    constraints: list[ChanceConstraintData]
    objective: Any  # None if the model has none, or it was not read
    chance_width: int  # all variables of the chance constraints are among this many
    rows: Sequence[Any] = ()  # the Constraint behind each linear row, then each nonlinear one
    mutable_params: Sequence[str] = ()  # those that a transformation reads once

    def chances_in_order(self) -> list[Chance]:
        """As `constraints` lists them."""
        by_name = {chance.name: chance for chance in self.problem.all_chances}
        return [by_name[constraint.name] for constraint in self.constraints]


@dataclass(frozen=True)
class _WalkedRow:
    constraint: Any
    form: Form
    lower: float
    upper: float


def compile_for_solving(model: Any, keep_proportions: bool = False) -> CompiledModel:
    """All of the model, with fixed variables as constants. What cannot be read is an error.

    With `keep_proportions`, the rows of a chance constraint share a unit however they differ.
    """
    require_concrete(model)
    require_readable(model)
    walker = Walker(fixed_are_constants=True)
    objective = _objective_of(model)
    cost = {} if objective is None else _deterministic_form(objective, objective.expr, walker)
    rows = [_walk_row(row, walker) for row in _ordinary_rows(model)]
    pending = [c for c in chance_constraints(model) if c.transformation_block is None]
    chances = [WalkedChance.of(constraint, walker) for constraint in pending]
    return _assemble(
        walker, chances, rows, objective, cost, len(walker.variables), keep_proportions
    )


def compile_for_lowering(
    model: Any,
    constraints: Sequence[ChanceConstraintData],
    with_objective: bool,
    keep_proportions: bool,
) -> CompiledModel:
    """These chance constraints within a relaxation of the model: its bounds and linear rows.

    Fixed variables count as free, since the user may release them later.
    """
    walker = Walker(fixed_are_constants=False)
    chances = [WalkedChance.of(constraint, walker) for constraint in constraints]
    chance_width = len(walker.variables)
    objective = _objective_of(model) if with_objective else None
    cost = {} if objective is None else _deterministic_form(objective, objective.expr, walker)
    mutable = [param.name for param in walker.mutable_params.values()]
    linear = [row for row in _readable(_ordinary_rows(model), walker) if is_affine(row.form)]
    compiled = _assemble(walker, chances, linear, objective, cost, chance_width, keep_proportions)
    return replace(compiled, mutable_params=mutable)


def compile_for_evaluation(
    model: Any, constraints: Sequence[ChanceConstraintData], laws: Mapping[str, Law]
) -> CompiledModel:
    """These chance constraints, with `laws` in the place of those parameters' own.

    The user's ordinary rows are read too, since they bear on the variables' units.
    """
    walker = Walker(fixed_are_constants=True)
    chances = [WalkedChance.of(constraint, walker) for constraint in constraints]
    chance_width = len(walker.variables)
    made = {id(constraint.transformation_block) for constraint in chance_constraints(model)}
    rows = (row for row in _ordinary_rows(model) if id(row.parent_block()) not in made)
    walked = _readable(rows, walker)
    walker.laws |= laws
    return _assemble(walker, chances, walked, None, {}, chance_width)


def _readable(rows: Iterable[Any], walker: Walker) -> list[_WalkedRow]:
    walked = []
    for row in rows:
        with suppress(ValueError):  # not ours to judge: the row is left to the user's solver
            walked.append(_walk_row(row, walker))
    return walked


def require_concrete(model: Any) -> None:
    if not hasattr(model, "block_data_objects"):
        raise ChanceError(f"Expected a Pyomo model, not a {type(model).__name__}.")
    if not model.is_constructed():
        raise ChanceError("This is an AbstractModel. Call create_instance() and pass the result.")


def _ordinary_rows(model: Any) -> list[Any]:
    rows = model.component_data_objects(pyo.Constraint, active=True, descend_into=pyo.Block)
    return [row for row in rows if not isinstance(row, Guard)]


def _objective_of(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ChanceError(f"The model has several active objectives: {names}. Keep one.")
    return objectives[0] if objectives else None


class _LazyName:
    """Pyomo takes microseconds for a name, and only an error needs it."""

    def __init__(self, component: Any) -> None:
        self._component = component

    def __str__(self) -> str:
        return str(self._component.name)


def _deterministic_form(component: Any, expression: Any, walker: Walker) -> Form:
    form = walker.form(expression, _LazyName(component))
    if random := random_params([form]):
        raise ChanceError(
            f"{component.name} uses {random[0]}, which is random and has no value. Put the row "
            "in a ChanceConstraint, or wrap the term in expectation(...)."
        )
    return form


def _walk_row(row: Any, walker: Walker) -> _WalkedRow:
    lower, body, upper = row.to_bounded_expression()
    form = dict(_deterministic_form(row, body, walker))
    constant = form.pop(CONSTANT, 0.0)
    lower, upper = _side(row, lower, -math.inf), _side(row, upper, math.inf)
    return _WalkedRow(row, form, lower - constant, upper - constant)


def _side(component: Any, side: Any, default: float) -> float:
    try:
        value = default if side is None else float(pyo.value(side) if callable(side) else side)
    except ChanceError as error:
        raise ChanceError(f"{component.name}: {error}") from None
    if math.isnan(value):
        raise ChanceError(f"{component.name} has a bound that is not a number.")
    return value


def _assemble(
    walker: Walker,
    walked: list[WalkedChance],
    rows: list[_WalkedRow],
    objective: Any,
    cost: Form,
    chance_width: int,
    keep_proportions: bool = False,
) -> CompiledModel:
    variables, width = walker.variables, len(walker.variables)
    sign = -1.0 if objective is not None and objective.sense == pyo.maximize else 1.0
    program = _with_objective(
        _box(variables, chance_width), {key: sign * w for key, w in cost.items()}
    )
    linear = [row for row in rows if is_affine(row.form)]
    program = program.with_rows(
        linear_rows([row.form for row in linear], width)[0], *_sides(linear)
    )
    if curved := [row for row in rows if not is_affine(row.form)]:
        expressions = tuple(walker.algebra.node(row.form) for row in curved)
        program = replace(program, nonlinear=(ExpressionRows(expressions, *_sides(curved)),))
    places, owners = places_and_owners(walked)
    scaled = scaled_model(program, all_rows(walked, walker), places, owners, keep_proportions)
    parts = zip(walked, split_rows(scaled.rows, walked))
    chances = [chance.compiled(rows, walker.algebra) for chance, rows in parts]
    starts = np.searchsorted(owners, np.arange(len(walked) + 1)).tolist()
    problem = Problem(
        scaled.base,
        tuple(chance for chance in chances if isinstance(chance, ScenarioChance)),
        tuple(chance for chance in chances if isinstance(chance, LawChance)),
        sign * scaled.objective_unit,
        tuple(variable.name for variable in variables),
        scaled.units,
        {c.name: scaled.row_units[starts[k] : starts[k + 1]] for k, c in enumerate(walked)},
        base_row_units=scaled.base_row_units,
    )
    constraints = [chance.constraint for chance in walked]
    ordinary = [row.constraint for row in (*linear, *curved)]
    return CompiledModel(problem, variables, constraints, objective, chance_width, ordinary)


def _sides(rows: list[_WalkedRow]) -> tuple[Any, Any]:
    return np.array([row.lower for row in rows]), np.array([row.upper for row in rows])


def _box(variables: list[Any], needed: int) -> Program:
    lower, upper, integer = [], [], []
    for variable in variables:
        integer.append(variable.is_integer())
        if not (integer[-1] or variable.is_continuous()) and len(integer) <= needed:
            raise ChanceError(
                f"{variable.name} has the domain {variable.domain}. Use a range of reals or "
                "integers."
            )
        low, high = variable.bounds
        low, high = _side(variable, low, -math.inf), _side(variable, high, math.inf)
        if variable.fixed and variable.value is not None:  # Pyomo lets it lie outside the bounds
            low, high = min(low, variable.value), max(high, variable.value)
        lower.append(np.ceil(low - 1e-9) if integer[-1] else low)
        upper.append(np.floor(high + 1e-9) if integer[-1] else high)
    box = Program.box(np.zeros(len(variables)), lower, upper)
    return replace(box, integer=np.array(integer, dtype=bool))


def _with_objective(program: Program, cost: Form) -> Program:
    parts = split_quadratic({basis: weight for (_, basis), weight in cost.items()}, program.width)
    rest = weighted_sum(list(parts.rest), list(parts.rest.values()))
    return replace(
        program,
        cost=parts.linear,
        offset=float(parts.constant),
        hessian=parts.hessian,
        convex_hessian=parts.hessian is None or is_semidefinite(parts.hessian),
        nonlinear_cost=rest if parts.rest else None,
    )
