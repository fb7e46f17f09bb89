"""Writes a model's RecourseVars out in ordinary Pyomo components, for ccp.recourse."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.gdp import Disjunct

from pyomo_chance.compiler.chances import WalkedChance
from pyomo_chance.compiler.contents import Contents
from pyomo_chance.compiler.ordinary import deterministic_form, walk_row
from pyomo_chance.compiler.recourse.forms import as_pyomo
from pyomo_chance.compiler.recourse.kinds import Kinds
from pyomo_chance.compiler.recourse.lowering import Lowered
from pyomo_chance.compiler.recourse.second_stage import Sampling, WrittenChance
from pyomo_chance.compiler.walker import Walker
from pyomo_chance.compiler.writer import add_nonlinear
from pyomo_chance.errors import ChanceError, logger
from pyomo_chance.modeling.chance_constraint import Declaration, chance_constraints
from pyomo_chance.modeling.guard import ChangeGuard, Guard, named_expressions
from pyomo_chance.modeling.recourse_var import first_recourse, recourse_vars
from pyomo_chance.modeling.relations import Row
from pyomo_chance.problem.rows.nonlinear import ExpressionRows


@contextmanager
def rewritten(model: Any, sampling: Sampling) -> Iterator[None]:
    """An error, here or within the `with`, leaves the model as it was."""
    variables = [v for v in recourse_vars(model) if v._block.untransformed.active]
    with ExitStack() as undo:
        if variables:
            with PauseGC():
                _rewrite(model, variables, sampling, undo)
        yield
        undo.pop_all()


def _expressions(part: Any) -> list[Any]:
    if part.ctype is pyo.SOSConstraint:
        return list(part.get_variables())
    return part._declaration.expressions() if hasattr(part, "_declaration") else [part.expr]


def _rewrite(model: Any, variables: list[Any], sampling: Sampling, undo: ExitStack) -> None:
    contents, walker = Contents(model), Walker(fixed_are_constants=False)
    rows, objectives, chances = (
        [part for part in parts if first_recourse(_expressions(part)) is not None]
        for parts in (contents.rows(), contents.active(pyo.Objective), contents.pending)
    )
    _require_unconditional(model, [*rows, *chances])
    objective = contents.objective() if objectives else None
    cost = {} if objective is None else deterministic_form(objective, objective.expr, walker)
    walked = [WalkedChance.of(c, c._declaration, c.name, walker) for c in chances]
    own = [part for row in rows for part in walk_row(row, walker)]
    lowered = Lowered(Kinds(walker, walked, own, cost, sampling.size_limit), sampling)

    block = pyo.Block(concrete=True)
    for variable in lowered.kinds.new.components:
        block.add_component(variable.name.strip("'\""), variable)
    nodes = tuple(walker.algebra.node(row.form) for row in lowered.rows)
    sides = (np.array([row[k] for row in lowered.rows]) for k in (2, 3))
    add_nonlinear(block, "rows", ExpressionRows(nodes, *sides), walker.variables)
    if objective is not None:
        block.objective = pyo.Objective(
            expr=as_pyomo([lowered.cost], walker)[0], sense=objective.sense
        )
    read = [e for part in (*rows, *objectives, *chances) for e in _expressions(part)]
    read += [v.source.expression for v in lowered.kinds.expectations]
    if named := named_expressions(read):
        block.unchanged = ChangeGuard(named)
    block._replaced = [*rows, *objectives]
    declarations = [_declaration(chance, walker) for chance in lowered.chances]

    model.add_component(unique_component_name(model, "ccp_recourse"), block)
    undo.callback(model.del_component, block)
    for part in (*block._replaced, *(v._block.untransformed for v in variables)):
        part.deactivate()
        undo.callback(part.activate)
    for chance, declaration in zip(chances, declarations):
        undo.callback(chance.__dict__.update, _declaration=chance._declaration, _original=None)
        chance._original, chance._declaration = chance._declaration, declaration
    for variable in recourse_vars(model):
        undo.callback(setattr, variable, "_solution", variable._solution)
    lowered.publish(model)
    _warn(lowered, walker, sampling)


def _declaration(chance: WalkedChance, walker: Walker) -> Declaration:
    bodies, given, height = (
        as_pyomo(chance.forms, walker),
        chance.declaration,
        len(chance.relations),
    )
    rows = [
        [
            Row(body, 0.0, relation)
            for body, relation in zip(bodies[k : k + height], chance.relations)
        ]
        for k in range(0, len(bodies), height)
    ]
    if not isinstance(chance, WrittenChance):
        return Declaration(rows, given.level, given.scenarios, given.weights)
    outcomes = chance.outcomes
    labels = range(outcomes.count) if outcomes.labels is None else outcomes.labels
    weights = None if outcomes.are_equal else outcomes.probabilities.tolist()
    return Declaration(rows, given.level, list(labels), weights)


def _require_unconditional(model: Any, taken: list[Any]) -> None:
    """A solver would take a RecourseVar that is left anywhere else for a plain variable."""
    blocks, known = (pyo.Block, Disjunct), set(map(id, taken))
    kinds = pyo.Constraint, pyo.SOSConstraint
    rows = model.component_data_objects(kinds, active=True, descend_into=blocks)
    for part in (*rows, *chance_constraints(model, blocks)):
        if id(part) in known or isinstance(part, Guard) or getattr(part, "_original", None):
            continue
        if (found := first_recourse(_expressions(part))) is not None:
            raise ChanceError(
                f"{part.name} uses {found.name} inside a Disjunct or a special ordered set, where "
                "it cannot be written out. State that choice with binaries, as gdp.bigm does."
            )


def _warn(lowered: Lowered, walker: Walker, sampling: Sampling) -> None:
    warnings = list(lowered.warnings)
    if lowered.stage is not None and lowered.draws is not None:
        warnings.append(
            f"{lowered.stage.name} is free, so ccp.recourse drew {sampling.samples:,} samples with "
            f"seed {sampling.seed} for {', '.join(lowered.stage.laws)}. The result holds for that "
            "sample; check it with evaluate(model)."
        )
    if read := [param.name for param in list(walker.mutable_params.values())[:5]]:
        warnings.append(
            f"ccp.recourse read the mutable Params {', '.join(read)} once. Later changes to them "
            "will not reach the result: transform a fresh clone, or use a ccp solver."
        )
    for warning in warnings:
        logger.warning(warning)
